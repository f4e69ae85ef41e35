import numpy as np
import pytest
from sklearn.linear_model import Lasso, LogisticRegression

import optjax
from optjax import models, prox
from tests.support.tools import assert_close, assert_solved, dataset, regression

REAL = {
    "diabetes": (lambda: dataset("diabetes"), 0.1, 1e-3),
    "breast_cancer": (lambda: dataset("breast_cancer", True), 0.01, 0.01),
    "digits": (lambda: dataset("digits"), 0.1, 0.01),
}


@pytest.mark.parametrize("name", REAL)
def test_lasso_agrees_with_scikit_learn(name, dtype):
    load, lam, _ = REAL[name]
    A, y = load()
    peer = Lasso(lam, tol=1e-12, max_iter=100_000).fit(A, y)
    problem = models.lasso(A, y, lam)
    solution = optjax.solve(problem)
    assert_solved(solution, np.mean((peer.predict(A) - y) ** 2) / 2 + lam * np.abs(peer.coef_).sum(), dtype)
    tol = 1e-2 if dtype == "float32" else 2e-4
    assert_close(solution.x[0], peer.coef_, tol)
    assert_close(problem.predict(solution.x, A), peer.predict(A), tol)


@pytest.mark.parametrize("name", REAL)
def test_l1_logistic_regression_agrees_with_scikit_learn(name, dtype):
    load, _, lam = REAL[name]
    A, y = load()
    y = y > np.mean(y)
    # liblinear penalises its intercept, which centring and a large scaling make negligible.
    options = dict(solver="liblinear", intercept_scaling=1e4, tol=1e-9, max_iter=10_000, random_state=0)
    peer = LogisticRegression(C=1 / (len(y) * lam), l1_ratio=1, **options).fit(A - A.mean(0), y)
    margins = (2 * y - 1) * peer.decision_function(A - A.mean(0))
    problem = models.logistic_regression(A, y, prox.L1(lam))
    solution = optjax.solve(problem)
    assert_solved(solution, np.logaddexp(0, -margins).mean() + lam * np.abs(peer.coef_).sum(), dtype)
    assert_close(solution.x[0], peer.coef_[0], 2e-2 if dtype == "float32" else 1e-3)
    assert np.mean(problem.predict(solution.x, A) == peer.predict(A - A.mean(0))) > 0.995


def test_raw_breast_cancer_features(dtype):
    solution = optjax.solve(models.logistic_regression(*dataset("breast_cancer"), prox.L1(0.01)))
    assert_solved(solution, 0.11314993234, dtype)


def test_sample_weights_repeat_rows():
    A, y = regression()
    counts = np.arange(30) % 3
    weighted = optjax.solve(models.lasso(A, y, 0.1, sample_weight=counts))
    repeated = optjax.solve(models.lasso(np.repeat(A, counts, 0), np.repeat(y, counts), 0.1))
    assert_close(weighted.x, repeated.x, 1e-5)


def test_several_classes_with_any_labels():
    A, y = dataset("wine", True)
    labels = np.array(["barolo", "grignolino", "barbera"])[y]
    peer = LogisticRegression(C=100 / len(y), tol=1e-12, max_iter=10_000).fit(A, labels)
    problem = models.logistic_regression(A, labels, prox.SquaredL2(0.01))
    x = optjax.solve(problem).x
    assert_close(x[0], peer.coef_.T, 1e-3)
    np.testing.assert_array_equal(problem.predict(x, A), peer.predict(A))
