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


@pytest.mark.thorough
def test_lanes_with_few_and_many_similar_columns_and_a_ridge(dtype, rng):
    peaks = np.exp(-(((np.linspace(0, 1, 90)[:, None] - np.linspace(0, 1, 40)) / 0.07) ** 2))
    A = np.stack([peaks, peaks, peaks, rng.normal(size=peaks.shape)])
    truths = rng.random((4, 40)) * (rng.random((4, 40)) < [[0.05], [0.3], [1], [0.5]])
    y, lam = np.einsum("bij,bj->bi", A, truths) + 1e-2 * rng.normal(size=(4, 90)), 1e-5
    fit = lambda A, y: optjax.minimize(losses.LeastSquares(A, y) + prox.SquaredL2(lam), None, sets.NonNegative())
    found = jax.jit(jax.vmap(fit))(A, y)
    stacked = lambda A, y: (np.vstack([A, (90 * lam) ** 0.5 * np.eye(40)]), np.pad(y, (0, 40)))
    exact = [scipy.optimize.nnls(*stacked(*lane))[0] for lane in zip(A, y, strict=True)]
    assert found.converged.all() and (found.x[2] > 0).sum() > 24
    assert_close(found.x, np.stack(exact), 1e-3 if dtype == np.float32 else 1e-9)


gram = lambda A, y: (A.T @ A, -y @ A)
FORMS = {
    "data": plain,
    "program": lambda A, y: optjax.solve(models.quadratic_program(*gram(A, y), lower=0)),
    "quadratic": lambda A, y: optjax.minimize(losses.Quadratic(*gram(A, y))),
    "quadratic in a box": lambda A, y: optjax.minimize(losses.Quadratic(*gram(A, y)), None, sets.NonNegative()),
}


@pytest.mark.thorough
@pytest.mark.parametrize("form", mostly_thorough(list(FORMS), "data", "quadratic"))
def test_derivatives_with_nearly_dependent_columns(form, rng):
    """The matrix, or else the Gram matrix, has a condition number of 1e9. The bounds are not reached."""
    A, truth = conditioned(rng, 1e9 if form == "data" else 3e4), rng.uniform(1, 2, FEATURES)
    y, inverse = A @ truth, np.linalg.pinv(A)
    fit = lambda y, t: FORMS[form](A * (1 + t * (np.arange(FEATURES) == 0)), y).x
    for mode in (jax.jacfwd, jax.jacrev):
        of_y, of_column = jax.jit(mode(fit, (0, 1)))(y, 0.0)
        assert_close(of_y, inverse, 1e-5)
        assert_close(of_column, -truth * (np.arange(FEATURES) == 0), 1e-5)


@pytest.mark.thorough
def test_a_gram_matrix_of_similar_columns_gets_the_support_of_nnls(rng):
    A, y = decays(rng)
    solution, exact = FORMS["quadratic in a box"](A, y), scipy.optimize.nnls(A, y)[0]
    assert solution.converged and ((solution.x > 0) == (exact > 0)).all()
    assert_close(solution.x, exact, 1e-6)


@pytest.mark.thorough
def test_a_quadratic_with_no_single_minimiser_starts_where_it_is_told(dtype):
    solve = jax.jit(lambda Q, c, x0, upper: optjax.minimize(losses.Quadratic(Q, c), x0, sets.Box(-1, upper)))
    for side in (-1, 1):
        assert_close(solve(np.diag([1.0, -1]), np.zeros(2), np.array([0.5, side / 9]), 1.0).x, [0, side], 1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("g", [None, sets.Box(-1, np.inf)])
def test_a_singular_quadratic_that_falls_for_ever_has_not_converged(g, dtype):
    solve = jax.jit(lambda Q, c: optjax.minimize(losses.Quadratic(Q, c), None, g))
    for normal in [1.0, -1], [1.0, -2], [0.3, -0.7]:
        for c in [-1.0, -1], [-2.0, -1], [-0.3, -1]:
            assert not solve(np.outer(normal, normal), np.array(c)).converged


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
