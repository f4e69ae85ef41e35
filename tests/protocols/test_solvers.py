"""A user's step rule, solver and problem type plug in by public names."""

import inspect
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import optjax
from optjax import Composite, losses, prox, sets, solvers
from optjax.problems import composite
from optjax.solvers import steps
from tests.support.own_pieces import Halving
from tests.support.solver_list import LASSO, SOLVERS, A, Y
from tests.support.tools import assert_close, assert_derivatives, mostly_thorough, over

takes_step = lambda entry: not entry.variant and "step" in inspect.signature(type(entry.solver()).__init__).parameters


def with_step(entry, step):
    return type(entry.solver())(step, **{"dual_step": 0.5} if entry.name == "PrimalDual" else {})


@jax.jit
def after(solver, problem, count):
    start = solver.init(problem, key=jax.random.key(0))
    return jax.lax.fori_loop(0, count, lambda _, state: solver.update(problem, state), start)


class Refusing(steps.StepRule):
    """Rejects two trials, and then keeps a quarter of its first size."""

    def init(self, problem, point):
        return steps.StepState(0.08)

    def update(self, problem, state, start, trial):
        return state.size < 0.03, state._replace(size=jnp.where(state.size < 0.03, state.size, state.size / 2))


@over(SOLVERS, takes_step, by_default=lambda entry: entry.name in ("ProximalGradient", "DavisYin"))
def test_every_solver_with_a_step_follows_a_rule(entry):
    problem, solver = entry.kind.vector(0.1), with_step(entry, Refusing())
    start, refused, ruled = (after(solver, problem, count) for count in (0, 2, 4))
    assert ruled.steps == 4 and np.any(ruled.x != start.x)
    # These two keep any step that goes down, whatever the rule says.
    assert np.all(refused.x == start.x) != (entry.name in ("FISTA", "SpaRSA"))
    if not entry.random and entry.name not in ("FISTA", "SpaRSA"):  # random draws follow the count
        assert_close(ruled.x, after(with_step(entry, 0.02), problem, 2).x, 1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize("make", [solvers.ProximalGradient, solvers.SAGA, solvers.CoordinateDescent])
def test_a_ruled_solve_converges_and_resumes_from_a_pickle(make, float32):
    problem, solver = LASSO.vector(0.1), make(Halving(40.0))
    solution = optjax.testing.check_solver(solver, problem, key=jax.random.key(0))
    assert optjax.solve(problem, solver=solver, state=pickle.loads(pickle.dumps(solution.state))).converged


def test_a_rule_must_keep_its_size_in_a_named_field():
    class Bare(steps.StepRule):
        def init(self, problem, point):
            return jnp.float32(0.1)

    with pytest.raises(TypeError, match="Bare.init must return a steps.StepState"):
        solvers.FISTA(Bare()).init(LASSO.vector(0.1))


class Iterate(optjax.Module):
    x: jax.Array


class Relaxation(solvers.Solver, resumes=Iterate):
    traits = solvers.Traits(
        (solvers.Need("a load", lambda problem: hasattr(problem, "load"), "Add one"),), max_steps=77
    )

    def init(self, problem, x0, *, key=None):
        return Iterate(x0)

    def update(self, problem, state):
        return Iterate(state.x - problem.optimality_residual(state.x) / problem.units)


class Balance(optjax.Problem):
    load: jax.Array
    units: float = 1.0

    def optimality_residual(self, x):
        return self.units * (x + jnp.tanh(x[::-1]) / 2 - self.load)

    def value(self, x):
        return jnp.sum(x**2)


def test_a_problem_of_its_own_converges_in_any_units_and_has_derivatives():
    load, solve = (
        np.array([1.0, -0.3]),
        lambda problem, **k: optjax.solve(problem, np.zeros(2), solver=Relaxation(), **k),
    )
    root = scipy.optimize.fsolve(lambda x: x + np.tanh(x[::-1]) / 2 - load, load, xtol=1e-13)
    for units in (1e-12, 1e12):
        assert_close(solve(Balance(load, units)).x, root, 1e-6)
    assert_derivatives(lambda load: (lambda s: (s.x, s.value))(solve(Balance(load), tol=1e-12)), load)


def test_traits_and_the_link_to_a_state_reach_the_driver():
    resumed = jax.eval_shape(lambda: optjax.solve(Balance(jnp.ones(2)), state=Iterate(jnp.zeros(2)), history=True))
    assert resumed.method == "Relaxation" and resumed.history.value.shape == (77,)
    with pytest.raises(TypeError, match="Relaxation needs a load, but got Composite.*Add one"):
        optjax.solve(LASSO.vector(0.1), solver=Relaxation())
    with pytest.raises(TypeError, match="no default solver fits Balance"):
        optjax.solve(Balance(jnp.ones(2)), jnp.zeros(2))


@pytest.mark.parametrize("g", [prox.L1(0.1), prox.L1(0.1) + prox.Linf(0.1)], ids=["working set", "splitting"])
def test_a_solve_and_its_derivative_analyse_the_problem_once(g, monkeypatch):
    calls = []
    for name in ("split", "as_penalised"):
        counted = lambda *args, name=name, fn=getattr(composite, name): calls.append(name) or fn(*args)  # noqa: B008
        monkeypatch.setattr(composite, name, counted)
    f = losses.LeastSquares(A[:17], Y[:17], intercept=True)
    jax.eval_shape(jax.grad(lambda c: optjax.solve(Composite(c * f, prox.PerLeaf((g, None)))).x[0].sum()), 1.0)
    assert sorted(calls) == ["as_penalised", "split"]


def test_the_subgradient_method_takes_what_no_other_can():
    class Kink(optjax.Function):
        smooth = False

        def __call__(self, x):
            return jnp.sum(jnp.abs(x - 1))

    with pytest.raises(TypeError, match="Only solvers.Subgradient"):
        optjax.minimize(Kink(), jnp.zeros(2))
    solver, problem = solvers.Subgradient(0.25), Composite(Kink())
    assert_close(solver.update(problem, solver.init(problem, jnp.zeros(2))).x, [0.25, 0.25], 1e-12)


class Lenient(Composite):
    def stopping_test(self, start):
        usual = super().stopping_test(start)
        return lambda *args: usual(*args)._replace(residual=jnp.full((), 1e-9))


JUDGED = {
    "WorkingSet": (prox.L1(0.1), None),
    "no penalty": (None, None),
    "a polyhedron": (sets.Polyhedron(np.ones((1, 8)), [9.0]), None),
    "DirectLeastSquares": (None, solvers.DirectLeastSquares()),
    "InteriorPoint": (sets.Box(-1, 1), solvers.InteriorPoint()),
    "FrankWolfe": (sets.Simplex(), solvers.FrankWolfe()),
    "OMP": (sets.Sparse(2), solvers.OMP()),
}


@pytest.mark.parametrize("name", mostly_thorough(JUDGED, "FrankWolfe"))
def test_no_solver_passes_over_a_problems_own_stopping_test(name):
    g, solver = JUDGED[name]
    assert optjax.solve(Lenient(losses.LeastSquares(A, Y), g), solver=solver).residual == 1e-9
