"""The checks of test_sharding.py. Run as `python -m tests.support.on_devices NAME`."""

import math
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding

import optjax
from optjax import losses, prox, solvers

SAMPLES, FEATURES = 4096, 12
_rng = np.random.default_rng(0)
A = _rng.standard_normal((SAMPLES, FEATURES))
Y = A[:, :3].sum(1) + _rng.standard_normal(SAMPLES)
RIDGE = np.linalg.solve(A.T @ A / SAMPLES + 0.1 * np.eye(FEATURES), A.T @ Y / SAMPLES)


def by_rows(axis_type=AxisType.Auto):
    return NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",), axis_types=(axis_type,)), jax.P("rows"))


def ridge(A, y, solver, lam=0.1):
    return optjax.minimize(losses.LeastSquares(A, y), None, prox.SquaredL2(lam), solver=solver, key=jax.random.key(0))


def assert_right(solution):
    assert solution.converged
    np.testing.assert_allclose(solution.x, RIDGE, atol=1e-4)


def exchanged(program):
    """The number of entries in each array that a collective of a compiled program moves."""
    results = re.findall(
        r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(?:-start)?\(",
        program.as_text(),
    )
    shapes = [shape for result in results for shape in re.findall(r"\[([\d,]*)\]", result)]
    return [math.prod(int(side) for side in shape.split(",") if side) for shape in shapes]


def rows():
    data = jax.device_put((A, Y), by_rows())
    for solver in (solvers.FISTA(), solvers.LBFGS(), solvers.SVRG(batch_size=8)):
        program = jax.jit(lambda A, y, solver=solver: ridge(A, y, solver)).lower(*data).compile()
        assert_right(program(*data))
        # SVRG's batches are exchanged too, and it tries three to find its step.
        assert 0 < max(exchanged(program)) <= FEATURES * (3 * 8 if isinstance(solver, solvers.SVRG) else 1), solver


def whitened():
    """Enough rows for LBFGS to sample some, which are all that travels."""
    tall = np.cumsum(np.random.default_rng(0).standard_normal((2**15, 16)), axis=1)
    y = np.sin(tall[:, 0]) + tall[:, 9]
    expected = np.linalg.solve(tall.T @ tall / len(y) + 0.2 * np.eye(16), y @ tall / len(y))
    fit = lambda A, y: optjax.minimize(lambda x: ((A @ x - y) ** 2).mean() + 0.2 * x @ x, np.zeros(16))
    data = jax.device_put((tall, y), by_rows())
    program = jax.jit(fit).lower(*data).compile()
    solution = program(*data)
    assert solution.converged and solution.steps < 20 and max(exchanged(program)) <= tall.size / 8
    np.testing.assert_allclose(solution.x, expected, atol=1e-3)
    data = jax.device_put((tall, y), by_rows(AxisType.Explicit))
    np.testing.assert_allclose(ridge(*data, solvers.LBFGS(), 0.2).x, expected, atol=1e-3)


def working_set():
    """More columns than a tile holds, so that they are chosen and gathered."""
    wide = np.random.default_rng(0).standard_normal((2048, 200))
    y = wide[:, 0] - wide[:, 199] + 3
    data = jax.device_put((wide, y), by_rows())
    program = jax.jit(lambda A, y: optjax.solve(optjax.models.lasso(A, y, 0.1))).lower(*data).compile()
    solution, centred = program(*data), wide[:, [0, 199]] - wide[:, [0, 199]].mean(0)
    assert solution.converged and solution.method == "WorkingSet"
    expected = np.linalg.solve(centred.T @ centred, centred.T @ y - 2048 * np.array([0.1, -0.1]))
    np.testing.assert_allclose(np.asarray(solution.x[0])[[0, 199]], expected, atol=1e-5)
    assert 0 < max(exchanged(program)) <= 128**2  # one tile of the Gram matrix


def timestamps():
    """A column that float32 can hardly tell from the intercept, or from another column, is not taken for it."""
    clocked, twinned = A.astype("f"), A.astype("f")
    twinned[:, 5] = A[:, 4] + 5e-7 * A[:, 5]
    clocked[:, 5] = 1.7e9 + 128 * np.round(5 * A[:, 5])
    fit = jax.jit(lambda A, y: optjax.solve(optjax.models.logistic_regression(A, y > 0)))
    best, *solutions = (fit(*jax.device_put((data, Y + 2 * A[:, 5]), by_rows())) for data in (A, clocked, twinned))
    assert best.converged and all(not found.converged or found.value < 1.01 * best.value for found in solutions)


def constraints():
    """Nor is a constraint that it can hardly tell from another."""
    twinned = A.copy()
    twinned[:, 5] = A[:, 4] + 2e-6 * A[:, 5]
    nearest = lambda E, y: optjax.Constrained(prox.Translated(prox.SquaredL2(), y), eq=(E.T, np.zeros(FEATURES, "f")))
    fit = jax.jit(lambda E, y: optjax.solve(nearest(E, y)))
    target = (Y + 2 * A[:, 5]).astype("f")
    best, found = (fit(*jax.device_put((data.astype("f"), target), by_rows())) for data in (A, twinned))
    assert best.converged and (not found.converged or found.value > 0.99 * best.value)


def explicit_axes():
    sharding = by_rows(AxisType.Explicit)
    data = jax.device_put((A, Y), sharding)
    assert_right(ridge(*data, solvers.FISTA()))
    with jax.set_mesh(sharding.mesh):
        fit = lambda A, y: optjax.minimize(losses.Logistic(A, y > 0), None, prox.L1(0.01), solver=solvers.FISTA())
        program = jax.jit(fit).lower(*data).compile()
        assert program(*data).converged
        # The result is replicated, so the two vectors of predictions in its state are gathered at the end.
        assert [size for size in exchanged(program) if size > FEATURES] == [SAMPLES] * 2


def consensus():
    parts = zip(np.split(A, 4), np.split(Y, 4), jax.devices(), strict=True)
    blocks = [losses.LeastSquares(*jax.device_put((a, y), device)) for a, y, device in parts]
    problem = optjax.Consensus(blocks, prox.SquaredL2(0.4))
    program = jax.jit(lambda problem: optjax.solve(problem, solver=solvers.ADMM())).lower(problem).compile()
    solution = program(problem)
    assert_right(solution)
    assert 0 < max(exchanged(program)) <= FEATURES
    assert [shard.data.shape for shard in solution.state.local.addressable_shards] == [(1, FEATURES)] * 4


def sweep():
    lams = jax.device_put(np.full(8, 0.1), by_rows())
    solution = jax.jit(jax.vmap(lambda lam: ridge(A, Y, solvers.FISTA(), lam)))(lams)
    np.testing.assert_allclose(solution.x, np.tile(RIDGE, (8, 1)), atol=1e-4)
    assert [shard.data.shape for shard in solution.x.addressable_shards] == [(2, FEATURES)] * 4


def batched_sweep():
    rates, t = np.linspace(0.5, 2, 1024), np.linspace(0, 3, 8)
    fit = lambda y: optjax.minimize(losses.Residuals(lambda b: jnp.exp(-b * t) - y), 1.0).x
    found = jax.jit(jax.vmap(fit))(jax.device_put(np.exp(-np.outer(rates, t)), by_rows()))
    np.testing.assert_allclose(found, rates, atol=1e-6)
    assert [shard.data.shape for shard in found.addressable_shards] == [(256,)] * 4


def processes(port, rank):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    mine = (np.split(array, 2)[int(rank)] for array in (A, Y))
    assert_right(ridge(*(jax.make_array_from_process_local_data(by_rows(), half) for half in mine), solvers.FISTA()))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 1 if sys.argv[1] == "processes" else 4)
    globals()[sys.argv[1]](*sys.argv[2:])
    print("ok")
