"""Rounding never passes for accuracy, and an eager call goes on in float64 where float32 cannot decide."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import optjax
from optjax import losses, models, prox, sets
from tests.support.tools import (
    assert_close,
    assert_solved,
    cvx_minimum,
    lasso_reference,
    no_compilation,
    quietly,
    regression,
)

A, Y = regression()
pytestmark = pytest.mark.usefixtures("float32")

FORMS = {
    "built in": lambda A, y: losses.LeastSquares(A, y),
    "callable": lambda A, y: lambda x: jnp.mean((A @ x - y) ** 2) / 2,
}


@pytest.mark.thorough
@pytest.mark.parametrize("form", FORMS)
def test_units_beyond_the_range_of_squares(form):
    fit = lambda A, y: optjax.minimize(FORMS[form](A, y), np.zeros(8), sets.NonNegative())
    traced, expected = jax.jit(fit), scipy.optimize.nnls(A, Y)[0]
    for of_A, of_y in [(1e-21, 1e-8), (1e-20, 1e-20), (1.0, 1e-22), (1e20, 1.0), (1e-20, 1.0), (1e12, 1e-12)]:
        data = (A * of_A).astype("float32"), (Y * of_y).astype("float32")
        for solution in (fit(*data), traced(*data)):
            if solution.converged:
                assert_close(np.asarray(solution.x, float) * of_A / of_y, expected, 1e-2)
        assert fit(*data).x.dtype == np.float32


@pytest.mark.thorough
def test_one_column_in_tiny_units_is_not_overlooked():
    columns = np.append(np.ones(7), 1e-21)
    y = Y + A[:, 7]
    fit = lambda A: optjax.minimize(losses.LeastSquares(A, y), None, prox.L1(0.0))
    assert not jax.jit(fit)(A * columns).converged
    assert_close(np.asarray(fit(A * columns).x, float) * columns, np.linalg.lstsq(A, y)[0], 1e-3)


def test_columns_whose_squares_underflow_do_not_borrow_the_curvature_of_the_others():
    design, y, x = A * np.logspace(0, -5, 8), Y + A.sum(axis=1), cp.Variable(8)
    fit = jax.jit(lambda A, radius: optjax.minimize(losses.LeastSquares(A, 1e-6 * y), None, sets.L2Ball(radius)))
    for radius in (300.0, 1000.0, 3000.0):
        optimum = cvx_minimum(cp.sum_squares(radius * design @ x - y), [cp.norm(x) <= 1])
        for unit in (1e-18, 1e-17):
            solution = fit(design * unit, radius * 1e-6 / unit)
            reached = np.sum((design @ np.asarray(solution.x, float) * unit / 1e-6 - y) ** 2)
            assert not solution.converged or reached <= optimum * (1 + 1e-4)


@pytest.mark.parametrize("lam", [0.0, 0.1])
def test_the_gap_forgives_no_slope_of_a_column_whose_squares_underflow(lam):
    _, optimum = lasso_reference(A, Y, lam)
    fit = jax.jit(lambda A, lam: optjax.minimize(losses.LeastSquares(A, 1e-10 * Y), None, prox.L1(lam)))
    for unit in (1e-20, 1e-23, 1e-25):
        solution = fit(A * unit, lam * unit * 1e-10)
        excess = float(solution.value) - 1e-20 * optimum
        assert excess <= solution.gap
        assert not solution.converged or excess <= 1e-24 * optimum


def test_a_callable_that_draws_random_numbers_keeps_them():
    """In float64 the same key gives other numbers."""
    noise = lambda: jax.random.normal(jax.random.key(0), (8,))
    with quietly():
        solution = optjax.minimize(lambda x: jnp.sum((1e-21 * x - 1e-8 * noise()) ** 2), np.zeros(8))
    assert not solution.converged or np.allclose(1e-13 * solution.x, noise(), atol=1e-2)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.thorough)], ids=["plain", "jitted"]
)
def test_a_callable_that_captures_float64_data_and_python_numbers_is_left_as_it_was(wrap):
    f = wrap(lambda x: 0.5 * jnp.mean((1e-21 * (A @ x) - 1e-8 * Y) ** 2))
    before = f(jnp.ones(8))
    with quietly():
        solution = optjax.minimize(f, np.zeros(8))
    assert not solution.converged or np.allclose(1e-13 * solution.x, np.linalg.lstsq(A, Y)[0], atol=1e-2)
    assert f(jnp.ones(8)) == before and (jnp.ones(30) + Y).dtype == solution.x.dtype == np.float32


@pytest.mark.parametrize("as_class", [False, True])
@pytest.mark.thorough
def test_float64_data_that_another_compiled_function_holds(as_class):
    """JAX then hands out its float32 copy, on which an operation that is not traced fails in float64."""
    held = A.copy()
    predict = jax.jit(lambda x: held @ x)
    predict(jnp.ones(8))
    f = lambda x: 0.5 * jnp.mean((1e-21 * (held @ x) - 1e-8 * Y) ** 2)

    class Misfit(optjax.Function):
        def __call__(self, x):
            return f(x)

    solution = optjax.minimize(Misfit() if as_class else f, np.zeros(8))
    assert solution.converged
    assert_close(1e-13 * solution.x, np.linalg.lstsq(A, Y)[0], 1e-3)


@pytest.mark.thorough
def test_the_constant_of_a_poisson_loss_does_not_loosen_the_test(rng):
    y = rng.poisson(np.exp(12 + A[:, :2] @ [0.5, -0.3])).astype(float)
    design = np.c_[A, np.ones(30)]
    coef = np.linalg.lstsq(design, np.log(y))[0]
    for _ in range(5):
        rates = np.exp(design @ coef)
        coef -= np.linalg.solve(design.T * rates @ design, design.T @ (rates - y))
    deviance = lambda z: np.mean(np.exp(z) - y - y * (z - np.log(y)))
    solution = optjax.solve(models.poisson_regression(A, y, prox.L1(0.0)))
    assert solution.converged
    assert deviance(design @ np.hstack(solution.x).astype(float)) <= (1 + 1e-3) * deviance(design @ coef)


@pytest.mark.thorough
def test_an_offset_of_y_is_no_excuse():
    fit = lambda y: optjax.solve(models.lasso(A, y, 1e-3))
    traced, converged = jax.jit(fit), []
    for offset in (1e2, 1e4, 1e6, 1e7, 1e9):
        y, w = (Y + offset).astype("float32"), cp.Variable(8)
        centred = y - y.astype(float).mean()
        optimum = cvx_minimum(cp.sum_squares((A - A.mean(0)) @ w - centred) / 60 + 1e-3 * cp.norm1(w))
        with quietly():
            solutions = fit(y), traced(y)
        for solution in solutions:
            coef, intercept = (np.asarray(part, float) for part in solution.x)
            excess = np.mean((A @ coef + (intercept - y)) ** 2) / 2 + 1e-3 * np.abs(coef).sum() - optimum
            assert excess <= solution.gap + 1e-9 and (not solution.converged or excess <= 1e-4 * optimum + 1e-9)
            converged.append(bool(solution.converged))
    assert all(converged[:4])


def test_a_far_start_leaves_no_rounding_in_the_carried_predictions():
    fit = jax.jit(lambda x0: optjax.minimize(losses.LeastSquares(A, Y), x0, solver=optjax.solvers.LBFGS()))
    optimum = np.linalg.lstsq(A, Y)[1][0] / 60
    for start in (1e5, 1e8):
        assert_solved(fit(np.full(8, start)), optimum, "float32")


@pytest.mark.thorough
def test_constant_targets_converge():
    fit = lambda y: optjax.solve(models.lasso(A, y, 1e-3))
    for solution in (fit(np.full(30, 5.0)), jax.jit(fit)(np.full(30, 5.0)), jax.jit(fit)(np.zeros(30))):
        assert solution.converged and not solution.x[0].any()
    assert optjax.minimize(losses.LeastSquares(A, np.full(30, 5.0), intercept=True)).converged


@pytest.mark.thorough
@pytest.mark.parametrize("loss", [losses.Quantile, losses.Absolute])
def test_an_exact_fit_of_a_kinked_loss_converges(loss):
    solution = jax.jit(lambda y: optjax.minimize(loss(A, y, intercept=True)))(A @ np.arange(8.0) + 3)
    assert solution.converged
    assert_close(solution.x, (np.arange(8.0), 3), 1e-4)


def test_the_gap_covers_residuals_that_round_away_at_a_kink(float32):
    """Beside the intercept these coefficients leave no trace, so the computed objective is 0."""
    coef, y = np.full(8, 1e-5, np.float32), np.full(30, 7e4, np.float32)
    solve = jax.jit(lambda x0: optjax.minimize(losses.Absolute(A, y, intercept=True), x0, max_steps=0))
    solution = solve((coef, y[0]))
    assert solution.value == 0 and not solution.converged
    assert solution.gap >= np.abs(A @ coef).mean()


def test_wide_problems_with_unlike_columns_converge():
    for seed in range(6):
        (wide, y), w = regression(12, 30, seed), cp.Variable(30)
        columns = 10 ** np.random.default_rng(seed).uniform(-3, 3, 30)
        optimum = cvx_minimum(cp.sum_squares(wide @ w - y) / 24 + 0.1 * cp.norm1(w / columns))
        assert_solved(optjax.minimize(losses.LeastSquares(wide * columns, y), None, prox.L1(0.1)), optimum, "float32")


def shifted(offset, target):
    return lambda x: jnp.sum((jnp.exp(x) + offset - (offset + target)) ** 2)


@pytest.mark.thorough
@pytest.mark.parametrize("offset", [1e3, 1e5])
def test_a_zero_that_the_callable_s_own_rounding_made_is_not_believed(offset):
    target = np.array([1.3, 2.1, 0.7])
    solution = optjax.minimize(shifted(offset, target), np.zeros(3))
    assert solution.converged and solution.x.dtype == np.float32
    assert_close(solution.x, np.log(target), 1e-6)


def test_a_true_zero_that_is_confirmed_compiles_nothing_the_second_time():
    def fit(target):
        powers = lambda x: jax.lax.map(lambda entry: jnp.abs(entry) ** 3, x - target)
        return optjax.minimize(lambda x: powers(x).sum(), np.zeros(3))

    assert fit(np.array([1.3, 2.1, 0.7])).converged
    with no_compilation():
        assert fit(np.array([1.1, 2.3, 0.9])).converged
