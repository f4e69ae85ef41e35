"""What every solver must do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import solvers
from tests.support.solver_list import MEETING, NESTED_START, SOLVERS, joined
from tests.support.tools import assert_close, assert_derivatives, no_compilation, promise

STEPS = 6
MAIN = [entry for entry in SOLVERS if not entry.variant]


def over(entries):
    return pytest.mark.parametrize("entry", entries, ids=lambda entry: entry.name)


def key_for(entry):
    return jax.random.key(0) if entry.random else None


def solve(entry, problem, x0=None, **options):
    return optjax.solve(problem, x0, solver=entry.solver(), key=key_for(entry), **{"tol": entry.tol} | options)


def scanned(entry, solver, problem, x0=None):
    start = solver.init(problem, x0, key=key_for(entry))
    return jax.lax.scan(lambda state, _: (solver.update(problem, state), None), start, length=STEPS)[0]


def outline(state):
    return jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype, jax.typeof(leaf).weak_type), state)


def test_every_public_solver_is_listed():
    listed = {type(entry.solver()).__name__ for entry in MAIN}
    assert listed == set(solvers.__all__) - {"Solver", "steps"}


@over(SOLVERS)
def test_eager_scanned_and_driven_runs_agree(entry):
    problem, solver = entry.kind.vector(0.1), entry.solver()
    state = solver.init(problem, key=key_for(entry))
    state = solver.update(problem, state)
    update = jax.jit(type(solver).update)
    for _ in range(STEPS - 1):
        state = update(solver, problem, state)
    assert_close(jax.jit(lambda s, p: scanned(entry, s, p).x)(solver, problem), state.x, 1e-9)
    driven = solve(entry, problem, tol=0, max_steps=STEPS)
    assert driven.steps == STEPS
    assert_close(driven.state.x, state.x, 1e-9)


@over(SOLVERS)
def test_converges_without_compiling_twice(entry, dtype):
    solve(entry, entry.kind.vector(0.1))
    problem = entry.kind.vector(0.2)
    with no_compilation():
        solution = solve(entry, problem)
    assert solution.converged
    assert {leaf.dtype for leaf in jax.tree.leaves((solution.x, solution.value))} == {dtype}
    with jax.enable_x64(True):
        best = float(optjax.solve(entry.kind.vector(0.2), tol=1e-10).value)
    floor = promise(dtype) ** 2 * (entry.kind is MEETING)  # its value is a squared distance
    assert abs(float(solution.value) - best) <= (entry.tol or promise(dtype)) * abs(best) + floor


@over(SOLVERS)
@pytest.mark.parametrize("x_dtype", ["float32", "float64"])
def test_state_keeps_its_dtypes_even_with_wider_data(entry, x_dtype):
    problem, solver = entry.kind.vector(0.1), entry.solver()
    x0 = jax.tree.map(lambda leaf: leaf.astype(x_dtype), problem._start(None))
    start = jax.eval_shape(lambda: solver.init(problem, x0, key=key_for(entry)))
    assert jax.tree.leaves(outline(jax.eval_shape(solver.update, problem, start))) == jax.tree.leaves(outline(start))
    assert outline(jax.eval_shape(lambda: solve(entry, problem, x0).x)) == outline(x0)


@over([entry for entry in SOLVERS if entry.hyper])
def test_vmap_over_each_hyperparameter(entry):
    run = lambda hyper: scanned(entry, entry.solver(**hyper), entry.kind.vector(0.1)).x
    base = {name: values[0] for name, values in entry.hyper.items()}
    lanes = [base] + [base | {name: values[1]} for name, values in entry.hyper.items()]
    swept = jax.jit(jax.vmap(run))(jax.tree.map(lambda *values: jnp.array(values), *lanes))
    single = jax.jit(run)
    for index, lane in enumerate(lanes):
        assert_close(jax.tree.map(lambda leaf, i=index: leaf[i], swept), single(lane), 1e-9)


@over(MAIN)
def test_vmap_over_problems(entry):
    parameters = [0.1, 0.3]
    swept = jax.vmap(lambda t: solve(entry, entry.kind.vector(t)))(jnp.array(parameters))
    assert swept.converged.all()
    for value, t in zip(swept.value, parameters, strict=True):
        assert_close(value, solve(entry, entry.kind.vector(t)).value, entry.tol or 1e-6)


@over([entry for entry in MAIN if entry.tol is None])
def test_implicit_derivatives(entry):
    assert_derivatives(lambda t: solve(entry, entry.kind.vector(t), tol=1e-11).x, 0.1, h=1e-4, tol=1e-4)


@over(SOLVERS)
def test_updates_are_differentiable(entry):
    assert_derivatives(lambda t: scanned(entry, entry.solver(), entry.kind.vector(t)).x, 0.1, tol=1e-4)


@over([entry for entry in MAIN if entry.kind.nested])
def test_nested_pytrees(entry):
    nested = solve(entry, entry.kind.nested(0.1), NESTED_START)
    assert jax.tree.structure(nested.x) == jax.tree.structure(NESTED_START)
    vector = entry.kind.vector(0.1)
    assert_close(vector.value(joined(nested.x)), solve(entry, vector).value, entry.tol or 1e-6)


@over([entry for entry in SOLVERS if entry.kind.complex])
def test_complex_parameters(entry):
    problem = entry.kind.complex(0.1)
    solution = solve(entry, problem)
    assert solution.converged and solution.x.dtype == np.complex128
    assert_close(solution.value, optjax.solve(problem, tol=1e-10).value, entry.tol or 1e-6)


@over(SOLVERS)
def test_lowers_for_accelerators(entry, float32):
    def fit(t):
        return solve(entry, entry.kind.vector(t)).value

    exported = jax.export.export(jax.jit(jax.value_and_grad(fit)), platforms=["cuda", "tpu"])(jnp.float32(0.1))
    text = exported.mlir_module()
    assert exported.platforms == ("cuda", "tpu") and "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
