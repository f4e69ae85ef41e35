"""Derivatives where the solution is not unique. The reference is NumPy's pseudo-inverse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import losses, models, prox, sets, solvers
from tests.support.tools import assert_close, mostly_thorough, regression

A, Y = regression()


def both_modes(fn, at):
    return jax.jit(lambda at: (jax.jacfwd(fn)(at), jax.jacrev(fn)(at)))(jnp.asarray(at))


def dependent_columns():
    """Of length 1, so that every solver measures a move as the pseudo-inverse does."""
    columns = np.column_stack([A[:, :5], A[:, 0], A[:, 1] - 2 * A[:, 2]])
    return columns / np.linalg.norm(columns, axis=0)


FITS = {
    "direct": lambda X, y: optjax.minimize(losses.LeastSquares(X, y)),
    "iterative": lambda X, y: optjax.minimize(losses.LeastSquares(X, y), solver=solvers.LBFGS()),
    "within bounds": lambda X, y: optjax.minimize(losses.LeastSquares(X, y), None, sets.Box(-1e3, 1e3)),
    "split": lambda X, y: optjax.solve(
        optjax.Constrained(losses.Huber(X, y, 1e3), ineq=(np.ones((1, 7)), [1e3])), solver=solvers.PrimalDual()
    ),
}


@pytest.mark.parametrize("name", mostly_thorough(FITS, "direct", "iterative"))
def test_dependent_columns_share_a_change(name, dtype):
    X = dependent_columns()
    for jacobian in both_modes(lambda y: FITS[name](X.astype(dtype), y).x, Y):
        assert_close(jacobian, np.linalg.pinv(X), 1e-3 if dtype == "float32" else 1e-7)


@pytest.mark.thorough
def test_what_depends_however_little_on_the_choice_of_solution(dtype):
    X = dependent_columns()
    flat, steep = np.linalg.svd(X)[2][[-1, 0]]
    slope = jax.jit(jax.grad(lambda y, weights: weights @ FITS["iterative"](X.astype(dtype), y).x))
    for share in np.geomspace(1e-12, 1e3, 16):
        weights = (steep + share * flat) / (1 + share)
        np.testing.assert_allclose(
            slope(Y, weights), weights @ np.linalg.pinv(X), atol=1e-3 if dtype == "float32" else 1e-7
        )


@pytest.mark.parametrize("form", mostly_thorough(["callable", "residuals"], "callable"))
def test_a_fit_with_more_parameters_than_samples(form, dtype):
    X = A[:5].astype(dtype)
    forms = {"callable": lambda fn: lambda x: jnp.sum(fn(x) ** 2), "residuals": losses.Residuals}
    for jacobian in both_modes(lambda y: optjax.minimize(forms[form](lambda x: X @ x - y), jnp.zeros(8)).x, Y[:5]):
        assert_close(jacobian, np.linalg.pinv(X), 1e-4)


def test_a_soft_direction_is_not_taken_for_a_flat_one(float32):
    def slope(y, X):
        f = losses.LeastSquares(X, y, intercept=True)
        return optjax.minimize(f, solver=solvers.LBFGS(), max_steps=500).x[0][0]

    influence = jax.jit(jax.grad(slope))
    for offset in 1e3, 1e4:
        X = (A[:, :3] + [offset, 0, 0]).astype("f")
        assert_close(influence(Y, X), np.linalg.pinv(np.column_stack([X, np.ones(30)]))[0], 1e-2)


@pytest.mark.thorough
def test_twin_columns_of_a_lasso_move_as_one(dtype):
    single = lambda lam: optjax.solve(models.lasso(A, Y, lam)).x[0]
    twins = lambda lam: optjax.solve(models.lasso(np.column_stack([A, A[:, 0]]), Y, lam)).x[0]
    expected = jax.jit(jax.jacfwd(single))(0.1)
    for slopes in both_modes(twins, 0.1):
        assert_close(slopes[:8].at[0].add(slopes[8]), expected, 1e-3)


@pytest.mark.thorough
def test_redundant_equations_share_a_change_of_their_multiplier(dtype):
    def multipliers(total):
        twice = np.ones((2, 3)), jnp.stack([total, total])
        return optjax.solve(optjax.Constrained(prox.SquaredL2(), eq=twice), solver=solvers.ADMM()).dual

    for slopes in both_modes(multipliers, 1.0):
        assert_close(slopes, [-1 / 6, -1 / 6], 1e-3)


@pytest.mark.parametrize("size", mostly_thorough([2, 12, 150], 12))
def test_the_steady_states_of_a_network_that_conserves_mass(size, dtype, rng):
    weights = rng.uniform(0.2, 2, (size, size)) * rng.uniform(0.3, 3, size)

    def generator(rate):
        flows = jnp.asarray(weights).at[0].multiply(rate)
        return flows - jnp.diag(flows.sum(0))

    steady = lambda rate: optjax.solve(optjax.Root(lambda x: generator(rate) @ x), jnp.ones(size)).x
    x = np.asarray(jax.jit(steady)(2.0), float)
    matrix, change = (np.asarray(part, float) for part in jax.jvp(generator, (2.0,), (1.0,)))
    expected = -np.linalg.pinv(matrix, 1e-5) @ change @ x
    for slopes in both_modes(steady, 2.0):
        assert_close(slopes, expected, 1e-3 if dtype == "float32" else 1e-6)


def test_what_all_roots_share_has_its_second_derivative_in_any_units(float32):
    def ratio(k):
        rates = lambda x: jnp.array([k**2 * x[1] - x[0], 1e4 * (x[0] - k**2 * x[1]), 1e-6 * x[2] - k])
        x = optjax.solve(optjax.Root(rates), jnp.ones(3)).x
        return x[0] / x[1]

    assert_close(jax.jit(jax.value_and_grad(jax.grad(ratio)))(3.0), (6, 2), 1e-4)


def test_a_multiple_root_has_no_derivative():
    cube_root = lambda a: optjax.solve(optjax.Root(lambda x: x**3 - a), 0.0).x
    assert np.isnan(jax.grad(cube_root)(0.0))
