"""The checks of test_sharding.py under `shard_map` and `set_mesh`. Run as `python -m tests.support.on_meshes NAME`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import optjax
from optjax import linops, losses, models, optim, prox, sets, solvers, theory, tuning
from tests.support.on_devices import FEATURES, RIDGE, A, Y, assert_right, by_rows, exchanged, ridge


def on_each(fn):
    """`fn` of one number on each device."""
    specs = {"in_specs": jax.P("rows"), "out_specs": jax.P("rows")}
    return jax.jit(jax.shard_map(lambda t: jnp.asarray(fn(t[0]))[None], mesh=by_rows(AxisType.Explicit).mesh, **specs))


def lanes():
    return jax.device_put(np.array([0.1, 0.2, 0.4, 0.8]), by_rows(AxisType.Explicit))


def manual_sweep():
    """The devices take different numbers of steps, and exchange nothing."""
    hessians = [A.T @ A / len(Y) + lam * np.eye(FEATURES) for lam in lanes()]
    points = [np.linalg.solve(hessian, Y @ A / len(Y)) for hessian in hessians]
    expected = [(x[0], -np.linalg.solve(hessian, x)[0]) for hessian, x in zip(hessians, points, strict=True)]
    own = lambda lam: optjax.minimize(lambda x: jnp.mean((A @ x - Y) ** 2) + lam * x @ x, np.zeros(FEATURES), tol=1e-9)
    for fit in lambda lam: ridge(A, Y, solvers.FISTA(), lam), own:
        program = on_each(jax.value_and_grad(lambda lam, fit=fit: fit(lam).x[0])).lower(lanes()).compile()
        np.testing.assert_allclose(program(lanes()), expected, atol=1e-4)
        assert not exchanged(program)
    # From outside, the derivatives for what the devices share add up.
    total = lambda scale: on_each(lambda lam: ridge(A, scale * Y, solvers.FISTA(), lam).x[0])(lanes()).sum()
    with jax.set_mesh(lanes().sharding.mesh):
        np.testing.assert_allclose(jax.grad(total)(1.0), sum(x[0] for x in points), atol=1e-4)


class _Summed(optjax.Function):
    centre: jax.Array
    is_quadratic = True  # with no ability at all it would be taken as a callable

    def __call__(self, x):
        return jax.lax.psum((x - self.centre) ** 2, "rows")


def manual_rows():
    """Each device has some rows of one problem."""

    def fit(A, y):
        loss = lambda x: jax.lax.pmean(jnp.mean((A @ x - y) ** 2), "rows") / 2
        return optjax.minimize(loss, np.zeros(FEATURES), prox.SquaredL2(0.1))

    sharding = by_rows(AxisType.Explicit)
    spread = jax.shard_map(fit, mesh=sharding.mesh, in_specs=jax.P("rows"), out_specs=jax.P())
    assert_right(jax.jit(spread)(*jax.device_put((A, Y), sharding)))
    with pytest.raises(ValueError, match="communicates along the mesh axes"):
        on_each(lambda t: optjax.minimize(lambda x: jax.lax.psum((x - t) ** 2, "rows"), t).x)(lanes())
    with pytest.raises(ValueError, match="must be a callable"):
        on_each(lambda t: optjax.minimize(_Summed(t), 0.0).x)(lanes())


def manual_everywhere():
    from tests.support.function_list import FUNCTIONS
    from tests.support.solver_list import SOLVERS
    from tests.support.tools import sum_of_abilities

    def function(entry, t):
        return sum_of_abilities(entry.make(t), t * jnp.ones(entry.shape), t)

    def loop(entry, t):
        problem, solver = entry.kind.vector(t), entry.solver()
        start = solver.init(problem, key=jax.random.key(0))
        return jax.lax.fori_loop(0, 3, lambda _, state: solver.update(problem, state), start).x

    lasso, tx = lambda t: lambda lam: models.lasso(A, t * Y, lam), optim.prox_sgd(0.1, sets.L1Ball(1.0))
    curve = lambda t: optjax.minimize(losses.Residuals(lambda x: jax.nn.softplus(x * Y) - t), 1.0).x
    calls = [
        *(jax.grad(lambda t, entry=entry: function(entry, t)) for entry in FUNCTIONS),
        *(lambda t, entry=entry: loop(entry, t) for entry in SOLVERS if not entry.variant),
        jax.grad(jax.grad(curve)),
        jax.grad(lambda t: optjax.solve(optjax.Root(lambda x: x**3 * Y[:2] - t), np.ones(2)).x[0]),
        lambda t: tx.update(t * Y, tx.init(Y), t * Y)[0],
        lambda t: tuning.path(lasso(t), [1.0, 0.1]).x[0],
        lambda t: tuning.cross_validate(lasso(t), [1.0, 0.1]).scores,
        lambda t: tuning.tune(lasso(t), lambda x: x[0].sum(), 0.1).scores,
        lambda t: tuning.lars(A, t * Y).coefs,
        lambda t: tuning.lambda_max(lasso(t)(1.0)),
        lambda t: theory.estimate_constants(losses.LeastSquares(t * A, Y))[0],
        lambda t: linops.norm(t * A) + linops.top_singular_pair(t * A)[0] + linops.power_method(t * A.T @ A)[0],
    ]
    for index, call in enumerate(calls):
        assert "psum" not in str(jax.make_jaxpr(on_each(call))(lanes())), index


def set_mesh():
    rows, y = jax.device_put((A, Y), sharding := by_rows(AxisType.Explicit))
    lasso = optjax.solve(models.lasso(A, Y, 0.1)).x[0]
    with jax.set_mesh(sharding.mesh):
        own = lambda lam: optjax.minimize(lambda x: jnp.mean((rows @ x - y) ** 2) + lam * x @ x, np.zeros(FEATURES))
        assert_right(own(0.1))
        slope = -np.linalg.solve(A.T @ A / len(Y) + 0.1 * np.eye(FEATURES), RIDGE)[0]
        np.testing.assert_allclose(jax.grad(lambda lam: own(lam).x[0])(0.1), slope, atol=1e-4)
        assert_right(ridge(rows, y, None))
        model = models.lasso(rows, y, 0.1)
        np.testing.assert_allclose((solution := optjax.solve(model)).x[0], lasso, atol=1e-5)
        assert model.predict(solution, rows).shape == Y.shape
        assert optjax.solve(models.logistic_regression(rows, y > 0, prox.L1(0.01))).converged
        np.testing.assert_allclose(
            tuning.path(lambda lam: models.lasso(rows, y, lam), [1, 0.1]).x[0][1], lasso, atol=1e-5
        )


def explicit_everywhere():
    lasso, classes = lambda A, y: lambda lam: models.lasso(A, y, lam), np.arange(len(Y)) % 3
    fit = lambda model, A: model.predict(optjax.solve(model), A)
    step = lambda tx: lambda A, y: tx.update(A, tx.init(A), A, batch_index=0)[0]
    calls = [
        lambda A, y: fit(models.logistic_regression(A, classes, prox.L1(0.1)), A),
        lambda A, y: fit(models.kernel_svm(A, Y > 0), A),
        lambda A, y: tuning.cross_validate(lasso(A, y), [1.0, 0.1]).scores,
        lambda A, y: (tuning.lars(A, y), tuning.lambda_max(lasso(A, y)(1.0)), linops.norm(A)),
        lambda A, y: theory.estimate_constants(losses.LeastSquares(A, y)),
        lambda A, y: solvers.FISTA().update(problem := lasso(A, y)(0.1), solvers.FISTA().init(problem)),
        *map(step, [optim.prox_sgd(0.1, prox.Nuclear()), optim.project(sets.L1Ball())]),
        *map(step, [optim.multiplicative_weights(0.1), optim.saga(0.1, num_batches=2)]),
    ]
    data = jax.device_put((A, Y), sharding := by_rows(AxisType.Explicit))
    with jax.set_mesh(sharding.mesh):
        shapes = [jax.tree.leaves(jax.eval_shape(call, *data)) for call in calls]
    for call, found in zip(calls, shapes, strict=True):
        assert [leaf.shape for leaf in found] == [leaf.shape for leaf in jax.tree.leaves(jax.eval_shape(call, A, Y))]


def unseen_sharding():
    """With `in_shardings`, the traced arrays do not show their mesh."""
    wide = np.random.default_rng(0).standard_normal((8192, 160))
    fit = lambda A, y: optjax.solve(models.lasso(A, y, 0.1)).x[0]
    found = jax.jit(fit, in_shardings=(by_rows(), by_rows()))(wide, wide[:, 3] + 1)
    np.testing.assert_allclose(found, (1 - 0.1 / wide[:, 3].var()) * np.eye(160)[3], atol=1e-5)


def idle_devices():
    problem = models.lasso(np.ones((20000, 200)), np.ones(20000), 0.01)
    memory = jax.jit(lambda problem: optjax.solve(problem).x).lower(problem).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 20000 * 200 * 8


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    globals()[sys.argv[1]]()
    print("ok")
