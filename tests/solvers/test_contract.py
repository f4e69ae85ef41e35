"""What every solver must do.

Implicit derivatives come from the problem and not from the solver, so they are checked in numbers once
for each kind of problem, and for every solver by lowering them.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import solvers, testing
from tests.support.solver_list import MEETING, NESTED_START, RELEASE_1, SOLVERS, joined
from tests.support.tools import assert_close, assert_derivatives, no_compilation, over, promise

STEPS = 6
MAIN = [entry for entry in SOLVERS if not entry.variant]
ONE_OF_EACH_KIND = list({entry.kind.vector: entry for entry in reversed(MAIN) if entry.tol is None}.values())


def named(*names):
    assert set(names) <= {entry.name for entry in MAIN}
    return lambda entry: entry.name in names


def key_for(entry):
    return jax.random.key(0) if entry.random else None


def solve(entry, problem, x0=None, **options):
    return optjax.solve(problem, x0, solver=entry.solver(), key=key_for(entry), **{"tol": entry.tol} | options)


def scanned(entry, solver, problem, x0=None, steps=STEPS):
    start = solver.init(problem, x0, key=key_for(entry))
    return jax.lax.scan(lambda state, _: (solver.update(problem, state), None), start, length=steps)[0].x


@functools.cache
def optimum(make, t):
    """From the default solver, which other tests hold against CVXPY and scikit-learn."""
    with jax.enable_x64(True):
        return float(optjax.solve(make(t), tol=1e-10).value)


def assert_optimal(entry, value, best, dtype="float64"):
    floor = promise(dtype) ** 2 * (entry.kind is MEETING)  # its value is a squared distance
    floor += promise(dtype) * entry.kind.vanishes
    assert abs(float(value) - best) <= (entry.tol or promise(dtype)) * abs(best) + floor


def outline(state):
    return jax.tree.leaves(jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype, jax.typeof(leaf).weak_type), state))


def test_every_public_solver_is_listed():
    listed = {type(entry.solver()).__name__ for entry in MAIN}
    assert listed == set(solvers.__all__) - {"Solver", "Need", "Traits", "steps"}


# By default each of the others solves the example in its docstring.
MOST_USED = "ProximalGradient", "FISTA", "LBFGS", "PANOC", "WorkingSet", "Anderson", "SAGA", "ADMM"


@over(SOLVERS, by_default=named(*MOST_USED))
def test_float32_keeps_the_public_contract_and_compiles_once(entry, float32):
    testing.check_solver(entry.solver(), entry.kind.vector(0.1), key=key_for(entry), tol=entry.tol)
    problem = entry.kind.vector(0.2)
    with no_compilation():
        solution, driven = solve(entry, problem), solve(entry, problem, tol=0, max_steps=2)
    assert solution.converged and solution.x.dtype == solution.value.dtype == np.float32
    assert_optimal(entry, solution.value, optimum(entry.kind.vector, 0.2), "float32")
    assert driven.steps == 2


@over(MAIN, by_default=named("ProximalGradient", "ADMM", "SAGA"))
def test_float64_converges_under_jit_and_vmap(entry):
    swept = jax.jit(jax.vmap(lambda t: solve(entry, entry.kind.vector(t))))(jnp.array([0.1, 0.2]))
    assert swept.converged.all() and swept.x.dtype == np.float64
    for value, t in zip(swept.value, (0.1, 0.2), strict=True):
        assert_optimal(entry, value, optimum(entry.kind.vector, t))


@over(SOLVERS)
def test_state_keeps_its_dtypes_even_with_wider_data(entry):
    problem, solver = entry.kind.vector(0.1), entry.solver()
    x0 = problem.initial_point(None).astype("float32")
    start = jax.eval_shape(lambda: solver.init(problem, x0, key=key_for(entry)))
    assert outline(jax.eval_shape(solver.update, problem, start)) == outline(start)
    assert outline(start.x) == outline(x0)


@over([entry for entry in SOLVERS if entry.hyper], by_default=named("FISTA", "SGD", "DouglasRachford"))
def test_vmap_over_each_hyperparameter(entry):
    run = lambda hyper: scanned(entry, entry.solver(**hyper), entry.kind.vector(0.1))
    base = {name: values[0] for name, values in entry.hyper.items()}
    lanes = [base] + [base | {name: values[1]} for name, values in entry.hyper.items()]
    stacked = jax.tree.map(lambda *values: jnp.array(values), *lanes)
    swept, one_by_one = jax.jit(lambda hypers: (jax.vmap(run)(hypers), jax.lax.map(run, hypers)))(stacked)
    assert_close(swept, one_by_one, 1e-8)
    assert all(np.any(lane != swept[0]) for lane in swept[1:])


@over(ONE_OF_EACH_KIND, by_default=named("ProximalGradient", "Anderson"))
def test_implicit_derivatives(entry):
    assert_derivatives(lambda t: solve(entry, entry.kind.vector(t), tol=1e-11).x, 0.1, h=1e-4, tol=1e-4)


@over([entry for entry in MAIN if not entry.unrolls])
def test_other_solvers_refuse_to_unroll(entry):
    with pytest.raises(TypeError, match='needs diff="implicit".*FISTA'):
        solve(entry, entry.kind.vector(0.1), diff="unroll")


@over([entry for entry in MAIN if entry.unrolls], by_default=named("PrimalDual"))
def test_a_scan_of_updates_is_differentiable(entry):
    run = lambda t: scanned(entry, entry.solver(), entry.kind.vector(t))
    assert_derivatives(run, 0.1, tol=1e-4, modes=["reverse"])
    assert jax.eval_shape(jax.jacfwd(run), 0.1).shape == (8,)


def settled(entry, problem, x0=None):
    return jax.jit(lambda: scanned(entry, entry.solver(), problem, x0, steps=400))()


@over([entry for entry in MAIN if entry.kind.nested], by_default=named("FISTA", "LBFGS", "SGD"))
def test_nested_pytrees(entry):
    x = settled(entry, entry.kind.nested(0.1), NESTED_START)
    assert jax.tree.structure(x) == jax.tree.structure(NESTED_START)
    assert_optimal(entry, entry.kind.vector(0.1).value(joined(x)), optimum(entry.kind.vector, 0.1))


@over([entry for entry in MAIN if entry.kind.complex], by_default=named("ProximalGradient"))
def test_complex_parameters(entry):
    problem = entry.kind.complex(0.1)
    x = settled(entry, problem)
    assert x.dtype == np.complex128
    assert_optimal(entry, problem.value(x), optimum(entry.kind.complex, 0.1))


@over(MAIN, by_default=lambda entry: entry in ONE_OF_EACH_KIND and (entry in RELEASE_1 or entry.name == "Anderson"))
def test_a_solve_and_its_gradient_lower_for_accelerators(entry, float32):
    fit = lambda t: solve(entry, entry.kind.vector(t)).x.sum()
    exported = jax.export.export(jax.jit(jax.value_and_grad(fit)), platforms=["cuda", "tpu"])(jnp.float32(0.1))
    text = exported.mlir_module()
    assert exported.platforms == ("cuda", "tpu") and "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
