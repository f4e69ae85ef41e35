"""Functions with a forward mode alone, or a reverse rule that is told what moves, as diffrax has both."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import losses, sets, solvers
from optjax.problems.base import captured
from tests.support.tools import assert_close, mostly_thorough, no_compilation

TARGET = np.array([1.5, 2.0, 3.0])


def exp(x):
    """By its series, in a loop that reverse mode cannot pass."""
    add = lambda carry: (carry[0] + carry[1] * x / carry[2], carry[1] * x / carry[2], carry[2] + 1)
    return jax.lax.while_loop(lambda carry: carry[2] < 30, add, (jnp.ones_like(x), jnp.ones_like(x), 1))[0]


class Misfit(optjax.Function):
    target: jax.Array

    def __call__(self, x):
        return jnp.sum((exp(x) - self.target) ** 2)


PROBLEMS = {
    "a loss": lambda y: optjax.Composite(lambda x: jnp.sum((exp(x) - y) ** 2)),
    "a class": lambda y: optjax.Composite(Misfit(y), sets.Box(-5, 5)),
    "a fit": lambda y: optjax.Composite(losses.Residuals(lambda x: exp(x) - y)),
    "a sum": lambda y: optjax.Composite(
        losses.FiniteSum(lambda x, row: (exp(x)[row[0]] - row[1]) ** 2, (np.arange(3), y))
    ),
    "a link": lambda y: optjax.Composite(losses.LinearModel(np.eye(3), y, link=exp)),
    "a root": lambda y: optjax.Root(lambda x: exp(x + jnp.log(y)) - y**2),
}


@pytest.mark.parametrize("name", mostly_thorough(PROBLEMS, "a loss"))
def test_forward_mode_is_enough_to_solve_and_to_take_a_gradient(name):
    def total(y):
        solution = optjax.solve(PROBLEMS[name](y), jnp.zeros(3))
        return solution.x.sum(), solution

    slopes, solution = jax.jit(jax.grad(total, has_aux=True))(TARGET)
    assert solution.converged
    assert_close([solution.x, slopes], [np.log(TARGET), 1 / TARGET], 1e-5)


@pytest.mark.thorough
def test_a_failure_in_forward_mode_is_reported_as_any_other():
    with pytest.warns(optjax.ConvergenceWarning, match="its gradient is NaN"):
        optjax.minimize(lambda x: jnp.sqrt(exp(x) - 1), 0.0, solver=solvers.FISTA())


def test_a_rule_that_is_told_what_moves_is_current_and_stays_usable():
    def with_rule(factor):
        square = eqx.filter_custom_vjp(lambda pair: pair[0] ** 2 * pair[1])

        @square.def_fwd
        def forward(moves, pair):
            assert not moves[1], "as diffrax refuses some of its arguments"
            return square(pair), None

        square.def_bwd(lambda _, cotangent, moves, pair: (factor * pair[0] * cotangent, None))
        return jax.jit(lambda x, weight: square((x, weight)))

    def first_step(square):
        options = {"solver": solvers.ProximalGradient(0.25), "tol": 0, "max_steps": 1}
        return optjax.minimize(lambda x: square(x, 1.0), 1.0, **options).x

    true = with_rule(2.0)
    assert jax.grad(true)(1.0, 1.0) == 2
    assert first_step(true) == 0.5 and first_step(with_rule(1.0)) == 0.75
    with no_compilation():
        again = first_step(with_rule(2.0))
    assert again == 0.5
    assert jax.grad(true)(1.0, 1.0) == 2


def decay(rate, adjoint):
    """The residuals of a fit. Its functions are new at each call, as they are in most programs."""
    times = jnp.linspace(0, 2, 8)

    def misfit(k):
        term, at = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.SaveAt(ts=times)
        ys = diffrax.diffeqsolve(term, diffrax.Euler(), 0, 2, 0.01, 1.0, k, saveat=at, adjoint=adjoint).ys
        return ys - jnp.exp(-rate * times)

    return misfit


@pytest.mark.thorough
@pytest.mark.parametrize(
    "adjoint", [diffrax.RecursiveCheckpointAdjoint(), diffrax.ForwardMode()], ids=["default", "forward"]
)
def test_diffrax_is_captured_once_with_its_gradient(adjoint, float32):
    """The manual's page on curve fits has a whole solve, which takes minutes to compile."""
    loss = lambda rate: optjax.Composite(losses.Residuals(decay(rate, adjoint)))
    (first, _, _), (second, _, _) = (captured(loss(rate), None, jnp.ones(()))[0] for rate in (0.7, 0.4))
    slope = jax.jit(lambda problem, k: jax.grad(problem.f)(k))
    assert slope(first, 0.69) < 0 < slope(first, 0.71)
    with no_compilation():
        below, above = slope(second, 0.39), slope(second, 0.41)
    assert below < 0 < above
