import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import LassoCV, Ridge, lasso_path
from sklearn.model_selection import PredefinedSplit

import optjax
from optjax import Composite, losses, models, prox, sets, tuning
from tests.support.tools import assert_close, no_compilation, promise, regression

A, Y = regression()
LAMS = np.geomspace(2, 0.01, 11)
lasso = lambda lam: models.lasso(A, Y, lam)
CENTRED = A - A.mean(0), Y - Y.mean()


def test_path_agrees_with_scikit_learn_and_compiles_once(dtype):
    first = tuning.path(lasso, LAMS, chunk_size=4)
    with no_compilation():
        again = tuning.path(lambda lam: models.lasso(A, 2 * Y, lam), 2 * LAMS, chunk_size=4)
    assert first.converged.all() and first.x[0].dtype == dtype and first.state is None
    assert_close(first.x[0], lasso_path(*CENTRED, alphas=LAMS, tol=1e-13)[1].T, 10 * promise(dtype))
    assert_close(again.x[0], 2 * first.x[0], 10 * promise(dtype))


def test_a_bad_value_raises_and_a_failed_solve_warns(float32):
    with pytest.raises(ValueError, match="lam must be non-negative"):
        tuning.path(lasso, LAMS * np.where(np.arange(11) == 3, -1, 1), chunk_size=4)
    with pytest.raises(ValueError, match="does not use its argument"):
        tuning.path(lambda _: lasso(0.1), LAMS)
    with pytest.raises(TypeError, match="make_problem must be a function"):
        tuning.path(lasso(0.1), LAMS)
    with pytest.raises(ValueError, match="values must be a non-empty"):
        tuning.path(lasso, 0.1)
    with pytest.warns(optjax.ConvergenceWarning, match=r"2 of 2 solves did not converge, the first at values\[0\]"):
        tuning.path(lasso, [10.0, 0.1], max_steps=0)


@pytest.mark.thorough
def test_data_that_depend_on_the_value_come_in_batches_that_stay_warm():
    def problem(value):
        B = A * value["scale"]
        return Composite(lambda x: jnp.mean((B @ x - Y) ** 2) / 2, prox.SquaredL2(value["lam"]))

    values = {"scale": np.array([1, 2, 2, 2, 3.0]), "lam": np.array([1, 0.5, 0.5, 0.5, 0.1])}
    solutions = tuning.path(problem, values, np.zeros(8), max_bytes=5 * A.nbytes)
    expected = [
        Ridge(30 * lam, fit_intercept=False).fit(A * c, Y).coef_ for c, lam in zip(*values.values(), strict=True)
    ]
    assert_close(solutions.x, np.array(expected), 1e-5)
    assert solutions.steps[1] > 3 and solutions.steps[2] == solutions.steps[3] == 0


@pytest.mark.thorough
def test_a_path_is_differentiable():
    slopes = jax.grad(lambda lams: tuning.path(lasso, lams).value.sum())(LAMS)
    assert_close(slopes, np.abs(lasso_path(*CENTRED, alphas=LAMS, tol=1e-13)[1]).sum(0), 1e-5)


@pytest.mark.thorough
def test_cross_validation_agrees_with_scikit_learn(dtype):
    labels, weights = np.array(list("abc"))[np.arange(30) // 10], 1.0 + np.arange(30) % 2
    split = PredefinedSplit(np.arange(30) // 10)
    peer = LassoCV(alphas=LAMS, cv=split, tol=1e-13, max_iter=10**5).fit(A, Y, sample_weight=weights)
    result = tuning.cross_validate(lambda lam: models.lasso(A, Y, lam, sample_weight=weights), LAMS, folds=labels)
    assert_close(2 * result.scores, peer.mse_path_, 10 * promise(dtype))
    assert_close(result.best_value, peer.alpha_, 1e-6)
    assert_close(result.solution.x, (peer.coef_, peer.intercept_), 10 * promise(dtype))
    assert repr(result).startswith("CrossValidation(11 values, 3 folds, best_value=")


@pytest.mark.thorough
def test_cross_validation_of_a_finite_sum_with_a_score_of_ones_own(float32):
    problem = lambda bound: Composite(losses.FiniteSum(lambda x, y: (x - y) ** 2, Y), sets.Box(-bound, bound))
    result = tuning.cross_validate(problem, [9.0, 0.01], 0.0, folds=2, score=lambda x, w: w @ jnp.abs(x - Y))
    errors = lambda bound: [np.abs(np.clip(Y[1 - k :: 2].mean(), -bound, bound) - Y[k::2]).mean() for k in (0, 1)]
    assert_close(result.scores, np.array([errors(9), errors(0.01)]), 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"folds": 1}, "at least 2"), ({"folds": 31}, "only 30"), ({"folds": [0, 1]}, "30 samples")],
)
def test_bad_folds(options, message):
    with pytest.raises(ValueError, match=message):
        tuning.cross_validate(lasso, LAMS, **options)


@pytest.mark.thorough
def test_lambda_max_follows_the_formulas():
    pull = CENTRED[0].T @ CENTRED[1] / 30
    with_intercept = losses.LeastSquares(A, Y, intercept=True)
    assert_close(tuning.lambda_max(losses.LeastSquares(A, Y)), np.abs(A.T @ Y).max() / 30, 1e-12)
    assert_close(tuning.lambda_max(lasso(2.0)), np.abs(pull).max() / 2, 1e-12)
    assert_close(tuning.lambda_max(with_intercept, prox.ElasticNet(0.5, 1.0)), 2 * np.abs(pull).max(), 1e-12)
    assert_close(tuning.lambda_max(with_intercept, prox.L1() + sets.NonNegative()), pull.max(), 1e-12)
    groups = prox.GroupL1(1.0, np.arange(8) // 2)
    assert_close(tuning.lambda_max(with_intercept, groups), np.linalg.norm(pull.reshape(4, 2), axis=1).max(), 1e-12)
    assert tuning.lambda_max(with_intercept, prox.SquaredL2()) == np.inf
    positive = Y > 1
    expected = np.abs(A.T @ (positive - positive.mean())).max() / 30
    assert_close(tuning.lambda_max(losses.Logistic(A, positive, intercept=True)), expected, 1e-12)
    rest = Y - A[:, 0] * (A[:, 0] @ Y) / (A[:, 0] @ A[:, 0])
    unpenalised_first = prox.L1(np.arange(8) > 0)
    assert_close(tuning.lambda_max(losses.LeastSquares(A, Y), unpenalised_first), np.abs(A.T @ rest).max() / 30, 1e-12)


@pytest.mark.thorough
def test_lambda_max_finds_the_free_entries_under_jit():
    f, weights = losses.LeastSquares(A, Y, intercept=True), np.stack([np.ones(8), np.arange(8) > 0])
    eager = [tuning.lambda_max(f, prox.L1(row)) for row in weights]
    assert_close(jax.jit(jax.vmap(lambda row: tuning.lambda_max(f, prox.L1(row))))(weights), np.array(eager), 1e-9)
    assert_close(jax.jit(lambda f: tuning.lambda_max(f, prox.L1(weights[1])))(f), eager[1], 1e-9)


@pytest.mark.thorough
def test_lambda_max_is_where_the_first_entry_comes_in(float32):
    top = float(tuning.lambda_max(lasso(1.0)))
    assert not optjax.solve(lasso(top)).x[0].any() and optjax.solve(lasso(0.98 * top)).x[0].any()


def test_tuning_a_weight_for_each_feature(float32):
    truth = np.array([1.5, -1.5, 1.5, -1.5, 0, 0, 0, 0])
    noisy = A @ truth + np.random.default_rng(0).standard_normal(30)
    score = lambda x: jnp.sum((x - truth) ** 2)
    result = tuning.tune(lambda lams: Composite(losses.LeastSquares(A, noisy), prox.L1(lams)), score, np.full(8, 0.05))
    assert result.solution.converged and result.score == result.scores.min() < result.scores[0] / 2
    assert_close(score(result.solution.x), result.score, 1e-6)
    assert result.best_value[4:].mean() > 0.05
    with no_compilation():
        again = tuning.tune(
            lambda lams: Composite(losses.LeastSquares(A, 2 * noisy), prox.L1(lams)), score, np.full(8, 0.1)
        )
    assert again.scores[0] > 2 * result.scores[0]


@pytest.mark.parametrize(
    "score", [None, pytest.param(lambda x, _: 1.0 * jnp.sum(x[0] > 0), marks=pytest.mark.thorough)]
)
def test_folds_with_no_answer_have_no_score_and_choose_no_value(score, float32):
    validate = lambda A: tuning.cross_validate(lambda lam: models.lasso(A, Y, lam), LAMS[:2], folds=2, score=score)
    result = jax.jit(validate)(jnp.asarray(A).at[3, 1].set(jnp.nan))
    assert np.isnan(result.scores).all() and np.isnan(result.best_value) and np.isnan(result.solution.x[0]).all()
