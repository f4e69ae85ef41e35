"""`converged` holds whatever the units, and the gap is a true bound."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import optjax
from optjax import losses, prox, sets
from tests.support.tools import assert_close, assert_solved, cvx_minimum, lasso_reference, promise, quietly, regression

A, Y = regression()
LAMBDA_MAX = np.abs(A.T @ Y).max() / len(Y)


def closure(A, y):
    return lambda x: jnp.mean((A @ x - y) ** 2) / 2


def least_squares_optimum(A, y):
    unit = A / np.linalg.norm(A, axis=0)
    return np.mean((unit @ np.linalg.lstsq(unit, y)[0] - y) ** 2) / 2


LOSSES = pytest.mark.parametrize("loss", [losses.LeastSquares, closure])


@LOSSES
def test_scaling_the_objective_changes_nothing(loss, dtype):
    x, optimum = lasso_reference(A, Y, 0.1)
    f = optjax.Composite(loss(A, Y)).f
    for c in 10.0 ** np.arange(-6, 7, 2):
        solution = optjax.minimize(c * f, np.zeros(8), c * prox.L1(0.1))
        assert_solved(solution, c * optimum, dtype)
        assert_close(solution.x, x, 10 * promise(dtype))


@LOSSES
@pytest.mark.parametrize("lam", [0.0, 1e-9, 0.1, LAMBDA_MAX, 10 * LAMBDA_MAX])
def test_every_lambda_converges_and_a_warm_start_at_once(loss, lam, dtype):
    x, optimum = lasso_reference(A, Y, lam)
    solution = optjax.minimize(loss(A, Y), np.ones(8), prox.L1(lam))
    assert_solved(solution, optimum, dtype)
    assert lam <= LAMBDA_MAX or not solution.x.any()
    if loss is losses.LeastSquares:
        assert solution.gap <= 1.01 * promise(dtype) * optimum
    for start in (solution.x, x):
        again = optjax.minimize(loss(A, Y), start, prox.L1(lam))
        assert again.converged and again.steps <= 1


@pytest.mark.parametrize("spread", [3, 6])
def test_units_of_features_do_not_matter_to_a_linear_model(spread, dtype):
    scaled = A * np.logspace(-spread, spread, 8)
    solution = optjax.minimize(losses.LeastSquares(scaled, Y), np.zeros(8), prox.L1(0.0))
    assert_solved(solution, least_squares_optimum(A, Y), dtype)


@LOSSES
@pytest.mark.thorough
def test_random_hard_problems_are_never_wrongly_converged(loss, dtype):
    """Wild units, large means and nearly equal columns. A solve may fail, but must then say so."""
    converged = 0
    for seed in range(24):
        rng = np.random.default_rng(seed)
        B = rng.standard_normal(A.shape) + (seed % 3 == 0) * 10 ** rng.uniform(0, 3)
        B[:, 1] = B[:, 0] + 10 ** rng.uniform(-4, 0) * B[:, 1]
        B = (B * 10 ** (rng.uniform(-1, 1, 8) * (seed % 6))).astype(dtype).astype(float)
        y = (Y * 10 ** rng.uniform(-4, 4)).astype(dtype).astype(float)
        if np.linalg.cond(B / np.linalg.norm(B, axis=0)) > 0.01 / np.finfo(dtype).eps:
            continue  # the documented limit: rounding cannot tell such columns from dependent ones
        with quietly():
            solution = optjax.minimize(loss(B, y), np.zeros(8), prox.L1(0.0))
        optimum = least_squares_optimum(B, y)
        excess = np.mean((B @ np.asarray(solution.x, float) - y) ** 2) / 2 - optimum
        assert not solution.converged or excess <= promise(dtype) * optimum, seed
        assert excess <= solution.gap + 1e-2 * promise(dtype) * optimum, seed
        converged += bool(solution.converged)
    assert converged >= 2


@LOSSES
def test_an_optimum_of_zero(loss, dtype):
    for y, start in [(A @ np.arange(8.0), np.zeros(8)), (np.zeros(30), np.ones(8))]:
        solution = optjax.minimize(loss(A, y), start, prox.L1(0.0))
        assert solution.converged and solution.value <= 1e-3 * promise(dtype) * loss(A, y)(start)


@pytest.mark.parametrize("lam", [1e-4, 0.1])
def test_more_features_than_samples(lam, dtype):
    wide, y = regression(12, 30)
    solution = optjax.minimize(losses.LeastSquares(wide, y), None, prox.L1(lam))
    assert_solved(solution, lasso_reference(wide, y, lam)[1], dtype)


def test_constant_zero_and_duplicate_columns(dtype):
    B = np.column_stack([A[:, :5], np.zeros(30), np.full(30, 3.0), A[:, 0]])
    solution = optjax.minimize(losses.LeastSquares(B, Y), np.ones(8), prox.L1(0.05))
    assert_solved(solution, lasso_reference(B, Y, 0.05)[1], dtype)
    assert solution.x[5] == 0


def test_non_negative_least_squares(dtype):
    x, distance = scipy.optimize.nnls(A, Y)
    solution = optjax.minimize(losses.LeastSquares(A, Y), -np.ones(8), sets.NonNegative())
    assert_solved(solution, distance**2 / 60, dtype)
    assert np.isfinite(solution.gap) and (solution.x >= 0).all()
    assert_close(solution.x, x, 10 * promise(dtype))


def test_box_constrained_quadratic(dtype):
    Q, c, x = A.T @ A, -A.T @ Y, cp.Variable(8)
    optimum = cvx_minimum(cp.quad_form(x, Q) / 2 + c @ x, [x >= -1, x <= 0.5])
    assert_solved(optjax.minimize(losses.Quadratic(Q, c), None, sets.Box(-1, 0.5)), optimum, dtype)


def test_the_gap_bounds_the_error_at_every_step():
    x, b = cp.Variable(8), cp.Variable()
    signs = np.sign(Y)
    optimum = cvx_minimum(cp.sum(cp.logistic(-cp.multiply(signs, A @ x + b))) / 30 + 0.02 * cp.norm1(x))
    problem = optjax.models.logistic_regression(A, signs, prox.L1(0.02))
    history = optjax.solve(problem, history=True, max_steps=300).history
    assert np.isfinite(history.gap).all() and (history.value - optimum <= history.gap + 1e-10).all()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("f", "start", "answer"),
    [
        (lambda x: 100 * x - jnp.log(x), 5.0, 0.01),  # trial points leave the domain
        (lambda x: jnp.exp(x) - 2 * x, 50.0, np.log(2)),
        (lambda x: (x - 1e4) ** 2 + 1, 0.0, 1e4),
        (lambda x: (x - 1) ** 4 + 1e-3, 3.0, 1.0),
    ],
)
def test_awkward_scalar_functions(f, start, answer, dtype):
    with jax.enable_x64(True):
        optimum = float(f(answer))
    assert_solved(optjax.minimize(f, start), optimum, dtype)


@pytest.mark.thorough
def test_a_kink_inside_a_callable_is_not_mistaken_for_convergence():
    with quietly():
        solution = optjax.minimize(lambda x: closure(A, Y)(x) + 0.5 * jnp.abs(x).sum(), np.zeros(8))
    assert not solution.converged


@pytest.mark.thorough
@pytest.mark.parametrize("offset", [1e2, 1e3, 1e4])
def test_an_offset_of_the_targets_does_not_pass_for_an_optimum_of_zero(offset, float32):
    B = (A * np.logspace(-2, 2, 8) + np.logspace(0, 4, 8)).astype("float32").astype(float)
    y = (A[:, 0] + 3e-3 * Y[::-1] + offset).astype("float32").astype(float)
    with quietly():
        solution = optjax.solve(optjax.models.lasso(B, y, 0.0))
    coef, intercept = (np.asarray(part, float) for part in solution.x)
    optimum = least_squares_optimum(B - B.mean(0), y - y.mean())
    assert not solution.converged or np.mean((B @ coef + intercept - y) ** 2) / 2 <= 1.05 * optimum
