"""Data that float32 cannot hold. The reference is scikit-learn in float64, or the same data without their offset."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.linear_model import Lasso, lars_path

import optjax
from optjax import losses, models, prox, solvers, tuning
from tests.support.tools import assert_close, mostly_thorough, regression

pytestmark = pytest.mark.usefixtures("float32")

A, Y = regression()
OFFSETS = np.array([1e9, 0, 0, -3e6, 0, 0, 0, 0])
FAR = A + OFFSETS


def objective(A, y, x, lam=0.1):
    coef, intercept = (np.asarray(part, float) for part in x)
    return np.mean((A @ coef + intercept - y) ** 2) / 2 + lam * np.abs(coef).sum()


CASES = {
    "columns": (FAR, Y),
    "targets": (A, Y + 1e10),
    "both": (pd.DataFrame(FAR), pd.Series(Y - 1e9)),
    "nanoseconds": ((1e6 * A).astype(np.int64) + np.int64(1.7e18) * (OFFSETS > 0), Y),
    "sparse": (scipy.sparse.csr_array(np.where((A > 0) | (OFFSETS != 0), FAR, 0)), Y),
    "outputs": (FAR, np.column_stack([Y, 1e9 - Y])),
}


@pytest.mark.parametrize("case", mostly_thorough(CASES, "columns", "targets", "both"))
def test_a_model_with_an_intercept_centres_before_the_cast(case):
    X, y = CASES[case]
    dense, targets = X.toarray() if case == "sparse" else np.asarray(X), np.asarray(y)
    peer = Lasso(0.1, tol=1e-13, max_iter=10**6).fit(near := 1.0 * (dense - dense[0]), targets)
    model = models.lasso(X, y, 0.1)
    solution = optjax.solve(model)
    assert solution.converged and solution.x[0].dtype == np.float32
    assert_close(solution.x[0], peer.coef_.T, 1e-3)
    np.testing.assert_allclose(model.predict(solution, X) - peer.predict(near), 0, atol=3e-3)
    best = objective(near, targets, (peer.coef_.T, peer.intercept_)) if y.ndim == 1 else solution.value
    np.testing.assert_allclose([solution.value, model.value(solution.x)], best, rtol=1e-3 if "nano" in case else 1e-4)
    assert optjax.solve(model, solution.x).steps <= 1 and optjax.solve(model, state=solution.state).steps <= 1


def test_the_answer_keeps_the_promise_on_the_users_own_numbers():
    model = pickle.loads(pickle.dumps(models.lasso(FAR, Y, 0.1)))
    peer = Lasso(0.1, tol=1e-13).fit(A, Y)
    best = objective(A, Y, (peer.coef_, peer.intercept_))
    assert objective(FAR, Y, optjax.solve(model).x) <= (1 + 1e-4) * best
    assert objective(FAR, Y, optjax.solve(model, (np.ones(8), 0.0)).x) <= (1 + 1e-4) * best


def test_a_traced_intercept_is_rounded_and_the_status_says_so():
    fit = jax.jit(optjax.solve)
    far, near = (fit(models.lasso(X, Y, 0.1)) for X in (FAR, A + 3e4 * (OFFSETS > 0)))
    assert far.status == optjax.Status.STALLED and not far.converged
    assert_close(far.x[0], near.x[0], 1e-3)
    assert objective(FAR, Y, far.x) - near.value <= far.gap


@pytest.mark.thorough
def test_derivatives_pass_through_the_centring():
    slope = lambda X: jax.grad(lambda lam: optjax.solve(models.lasso(X, Y, lam)).x[0] @ np.arange(8.0))(0.1)
    assert_close(slope(FAR), slope(A), 1e-3)


CLASSIFIERS = {
    "logistic": lambda A: models.logistic_regression(A, Y > 0, prox.L1(0.02)),
    "svm": lambda A: models.svm(A, np.arange(30) % 3, 0.1, squared=True),
    "poisson": lambda A: models.poisson_regression(A, np.arange(30) % 4, prox.SquaredL2(0.1)),
    "gaussian": lambda A: models.kernel_svm(A, Y > 0, gamma=0.1),
    "linear": lambda A: models.kernel_svm(A, Y > 0, kernel="linear"),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", CLASSIFIERS)
def test_other_models_score_as_without_the_offset(name):
    scores = lambda A: (model := CLASSIFIERS[name](A)).decision_function(optjax.solve(model), A[:9])
    assert_close(scores(FAR), scores(A), 2e-3)


@pytest.mark.thorough
def test_tuning_centres_too():
    lams, make = [1.0, 0.1], lambda lam, X=FAR: models.lasso(X, Y, lam)
    far, near = tuning.cross_validate(make, lams), tuning.cross_validate(lambda lam: make(lam, A), lams)
    assert_close(far.scores, near.scores, 1e-3)
    for x in far.solution.x, jax.tree.map(lambda leaf: leaf[1], tuning.path(make, lams).x):
        np.testing.assert_allclose(objective(FAR, Y, x), near.path.value[1], rtol=1e-4)
    assert not jax.jit(lambda lams: tuning.path(make, lams))(jnp.array(lams)).converged.any()
    assert_close(tuning.lambda_max(make(1.0)), tuning.lambda_max(make(1.0, A)), 1e-5)
    knots, (lams, _, coefs) = tuning.lars(FAR, Y, intercept=True), lars_path(A - A.mean(0), Y, method="lasso")
    assert_close(knots.coefs[: len(lams)], coefs.T, 1e-3)
    np.testing.assert_allclose(np.mean(FAR @ np.asarray(knots.coefs[3]) + knots.intercepts[3] - Y), 0, atol=1e-3)


def test_what_cannot_centre_is_refused():
    model = models.lasso(FAR, Y, 0.1)
    for action in [
        lambda: losses.LeastSquares(FAR, Y, intercept=True),
        lambda: losses.LeastSquares(scipy.sparse.coo_array(FAR), Y),
        lambda: losses.LeastSquares(jnp.arange(30)[:, None] + 2**30, Y),
        lambda: losses.FiniteSum(jnp.vdot, np.arange(30) + 1_700_000_000),
        lambda: losses.ObservedEntries(np.where(A > 0, A + 1e9, np.nan)),
        lambda: models.poisson_regression(A, np.arange(30) + 1e9),
        lambda: jax.eval_shape(solvers.FISTA().init, model),
        lambda: jax.eval_shape(model.predict, (np.ones(8), 0.0), FAR),
    ]:
        with pytest.raises(ValueError, match="float32.*[Ss]ubtract the offset"):
            action()


def test_ordinary_data_raise_no_alarm(rng):
    constants = [np.ones(500), np.full(500, 0.1), np.full(500, 1e9 + 1), (v := rng.random(500)) * 3.3 / v]
    years, flags, places = rng.integers(2000, 2020, 500), rng.random(500) < 0.99, 40.7 + 0.02 * rng.standard_normal(500)
    X = np.column_stack([*constants, years, flags, places, 1.7e9 + 3e7 * rng.random(500), np.zeros(500)])
    assert models.lasso(X, v, 0.1).centring is None
    assert losses.LeastSquares(rng.random((2, 5000)), [1, 2]).sample_count == 2
    model = models.lasso(X, v, 0.1)
    assert model.predict((np.zeros(9), 1.0), X[:1] + 1e-7 * rng.random((5, 9))).shape == (5,)


def test_integers_too_large_for_int32_become_floats():
    assert losses.FiniteSum(lambda x, v: (x - v) ** 2, np.array([3, 5]) * 10**9)(4e9) == np.float32(1e18)
    assert losses.LinearModel([[1.0]], np.array([2**40], np.uint64)).y == 2.0**40
    assert losses.FiniteSum(jnp.take, np.arange(3)).data.dtype == np.int32
    with pytest.raises(ValueError, match="too large for int32"):
        losses.FiniteSum(jnp.vdot, [1, 2**40 + 1])
    with pytest.raises(ValueError, match="too many entries for int32"):
        losses.ObservedEntries.from_triplets([70_000], [70_000], [1.0], (10**5, 10**5))


def test_large_labels_come_back_whole_or_are_refused_under_jit():
    model, x = models.logistic_regression(A, 2**40 + (Y > 0)), (np.ones(8), 0.0)
    np.testing.assert_array_equal(model.predict(x, A), 2**40 + (A.sum(1) > 0))
    with pytest.raises(TypeError, match="int32 cannot hold the labels"):
        jax.eval_shape(model.predict, x, A)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_only_the_ratios_of_weights_count(scale):
    shares = lambda weights: losses.LeastSquares(A, Y, sample_weight=weights).sample_shares
    assert_close(shares(scale * Y**2), shares(Y**2), 1e-6)


@pytest.mark.parametrize("half", [np.float16, jnp.bfloat16])
def test_half_precision_data_and_weights_do_not_overflow(half):
    X, weights = np.asarray(300 * A, half), jnp.full(30, 5000, half)
    solution = optjax.solve(models.lasso(X, Y, 0.1, sample_weight=weights))
    assert_close(solution.x[0], Lasso(0.1, tol=1e-12).fit(X.astype(float), Y).coef_, 1e-3)


def test_a_budget_beyond_int32():
    assert optjax.solve(models.lasso(A, Y, 0.1), max_steps=10**12).converged


def test_float64_holds_what_float32_does_not():
    with jax.enable_x64(True), warnings.catch_warnings(action="error"):
        assert models.lasso(FAR, Y, 0.1).centring is None
