"""Small least-squares problems against LAPACK, SciPy and scikit-learn, however they are conditioned."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn.linear_model import Ridge

import optjax
from optjax import losses, models, prox, sets
from tests.support.tools import assert_close, assert_derivatives, assert_solved, mostly_thorough, promise, regression

SAMPLES, FEATURES = 60, 20


def conditioned(rng, condition):
    left, right = (np.linalg.qr(rng.normal(size=(rows, FEATURES)))[0] for rows in (SAMPLES, FEATURES))
    return left * np.geomspace(1, 1 / condition, FEATURES) @ right


def mean_square(A, y, x):
    return np.mean((A @ np.asarray(x, float) - y) ** 2) / 2


plain = jax.jit(lambda A, y: optjax.minimize(losses.LeastSquares(A, y)))
bounded = jax.jit(lambda A, y, lower, upper: optjax.minimize(losses.LeastSquares(A, y), None, sets.Box(lower, upper)))


def test_it_keeps_the_digits_of_lapack(dtype, rng):
    for condition in np.geomspace(1, 1e10 if dtype == np.float64 else 1e4, 6):
        ours, theirs = [], []
        for _ in range(5):
            A, truth = conditioned(rng, condition).astype(dtype), rng.normal(size=FEATURES)
            y = (A @ truth).astype(dtype)
            solution = plain(A, y)
            assert solution.method == "DirectLeastSquares" and solution.converged and solution.steps == 1
            ours.append(abs(solution.x - truth).max())
            theirs.append(abs(scipy.linalg.lstsq(A, y)[0] - truth).max())
        assert max(ours) <= 4 * max(theirs)


def test_dependent_columns_share_their_coefficient(dtype, rng):
    A, y = rng.normal(size=(SAMPLES, FEATURES)), rng.normal(size=SAMPLES)
    A[:, 1], A[:, 2] = A[:, 0], 0
    solution, expected = plain(A, y), np.linalg.lstsq(A, y)[0]
    assert_solved(solution, mean_square(A, y, expected), dtype)
    assert_close(solution.x, expected, promise(dtype))


def decays(rng):
    A = np.exp(-np.linspace(0, 1, SAMPLES)[:, None] * np.geomspace(0.1, 100, FEATURES))
    return A, A[:, [4, 10, 16]] @ [1, 2, 1] + 1e-2 * rng.normal(size=SAMPLES)


DESIGNS = {
    "random": lambda rng: (rng.normal(size=(SAMPLES, FEATURES)), rng.normal(size=SAMPLES)),
    "positive": lambda rng: (A := rng.random((SAMPLES, FEATURES)), A @ rng.normal(0.5, 1, FEATURES)),
    "repeated": lambda rng: (np.repeat(rng.normal(size=(SAMPLES, FEATURES // 2)), 2, 1), rng.normal(size=SAMPLES)),
    "ill-conditioned": lambda rng: (A := conditioned(rng, 1e3), A @ rng.normal(size=FEATURES) + 1e-2 * A[::-1, 0]),
    "similar": decays,
}


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("upper", [np.inf, 0.5])
def test_bounded_fits_in_any_units(name, upper, dtype, rng):
    for spread in (0, 0, 10, 20):
        A, y = (array.astype(dtype).astype(float) for array in DESIGNS[name](rng))
        units = 2.0 ** rng.integers(-spread, spread + 1, FEATURES)
        solution = bounded(A * units, y, 0 * units, upper / units)
        exact = scipy.optimize.lsq_linear(A, y, (0, upper), "bvls", tol=1e-15, max_iter=1000).x
        assert_solved(solution, mean_square(A, y, exact), dtype)
        assert (solution.x >= 0).all() and (solution.x * units <= upper).all()
        if dtype == np.float64 and name != "repeated":
            assert_close(solution.x * units, exact, 1e-7)


def test_similar_columns_get_the_support_of_nnls(rng):
    A = np.exp(-np.linspace(0, 1, 300)[:, None] * np.geomspace(0.1, 100, 100))
    y = A[:, [20, 50, 80]] @ [1, 2, 1] + 1e-3 * rng.normal(size=300)
    solution, exact = optjax.minimize(losses.LeastSquares(A, y), None, sets.NonNegative()), scipy.optimize.nnls(A, y)[0]
    assert solution.converged and ((solution.x > 0) == (exact > 0)).all()
    assert_close(solution.x, exact, 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("shape", [(30, 8), (12, 30)])
def test_a_weighted_ridge_with_an_intercept_and_two_outputs(shape, dtype, rng):
    (A, y), weights = regression(*shape), rng.random(shape[0])
    Y = np.c_[y, y**2]
    solution = optjax.solve(models.ridge(A + 5, Y, 0.1, sample_weight=weights))
    peer = Ridge(0.1 * weights.sum()).fit(A + 5, Y, weights)
    assert solution.method == "DirectLeastSquares"
    assert_close(solution.x, (peer.coef_.T, peer.intercept_), promise(dtype))


@pytest.mark.thorough
def test_derivatives_in_the_data_the_ridge_and_the_bounds():
    def fit(data):
        A, y, weights, lam, upper = data
        f = losses.LeastSquares(A, y, intercept=True, sample_weight=weights) + prox.SquaredL2(lam)
        return (solution := optjax.minimize(f, None, sets.Box(-1, upper))).x, solution.value

    assert_derivatives(fit, (*regression(), np.linspace(1, 2, 30), 0.1, 0.8), tol=1e-6)


@pytest.mark.parametrize("form", mostly_thorough(["data", "Gram matrix"], "data"))
def test_derivatives_with_nearly_dependent_columns(form, rng):
    """In both forms the matrix has a condition number of 1e9. The bounds are not reached."""
    A = conditioned(rng, 1e9 if form == "data" else 3e4)
    y = A @ rng.uniform(1, 2, FEATURES)
    if form == "data":
        fit = lambda y: plain(A, y).x
    else:
        fit = lambda y: optjax.solve(models.quadratic_program(A.T @ A, -y @ A, lower=0)).x
    for mode in (jax.jacfwd, jax.jacrev):
        assert_close(jax.jit(mode(fit))(y), np.linalg.pinv(A), 1e-5)


@pytest.mark.thorough
def test_the_slope_in_a_ridge_of_zero_and_a_second_derivative():
    A, y = regression()
    fit = lambda lam: optjax.solve(models.ridge(A, y, lam, intercept=False)).x
    inverse = np.linalg.inv(A.T @ A / len(y))
    x = inverse @ A.T @ y / len(y)
    derivatives = jax.jit(lambda lam: (jax.jacrev(fit)(lam), jax.jacfwd(jax.jacrev(fit))(lam)))(0.0)
    assert_close(derivatives, (-inverse @ x, 2 * inverse @ inverse @ x), 1e-9)


@pytest.mark.thorough
def test_the_influence_of_a_sample_that_has_no_weight():
    A, y = regression()
    fit = lambda t: optjax.minimize(losses.LeastSquares(A, y, sample_weight=jnp.ones(len(y)).at[0].set(t))).x
    x = np.linalg.lstsq(A[1:], y[1:])[0]
    assert_close(jax.jacrev(fit)(0.0), np.linalg.solve(A[1:].T @ A[1:], A[0]) * (y[0] - A[0] @ x), 1e-9)


@pytest.mark.thorough
def test_constant_targets_are_fitted_exactly(float32, rng):
    A, levels = regression()[0], np.float32(10 ** rng.uniform(-12, 12, 64))
    fit = lambda level: optjax.minimize(losses.LeastSquares(A, jnp.full(len(A), level), intercept=True))
    found = jax.jit(jax.vmap(fit))(levels)
    assert found.converged.all() and not found.x[0].any() and (found.x[1] == levels).all()


@pytest.mark.thorough
def test_any_point_is_judged_without_a_step():
    A, y = regression()
    judged = jax.jit(functools.partial(optjax.minimize, losses.LeastSquares(A, y), g=sets.NonNegative(), max_steps=0))
    exact = scipy.optimize.nnls(A, y)[0]
    assert judged(exact).converged
    for x in (exact * 1.01, jnp.asarray(exact).at[0].set(0), 0 * exact):
        assert not (solution := judged(x)).converged
        assert solution.gap >= mean_square(A, y, x) - mean_square(A, y, exact)
