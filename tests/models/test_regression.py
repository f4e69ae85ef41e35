import itertools

import cvxpy as cp
import numpy as np
import pytest
from sklearn.linear_model import ElasticNet, Lasso, PoissonRegressor, Ridge

import optjax
from optjax import models, prox
from tests.support.tools import assert_close, assert_solved, cvx_minimum, dataset, mostly_thorough, regression

REAL = {"diabetes": (False, 0.1), "breast_cancer": (True, 0.01), "digits": (False, 0.1)}


@pytest.mark.parametrize("name", mostly_thorough(REAL, "diabetes"))
def test_lasso_agrees_with_scikit_learn(name, dtype):
    standardise, lam = REAL[name]
    A, y = dataset(name, standardise)
    peer = Lasso(lam, tol=1e-12, max_iter=100_000).fit(A, y)
    problem = models.lasso(A, y, lam)
    solution = optjax.solve(problem)
    assert_solved(solution, np.mean((peer.predict(A) - y) ** 2) / 2 + lam * np.abs(peer.coef_).sum(), dtype)
    tol = 1e-2 if dtype == "float32" else 2e-4
    assert_close(solution.x[0], peer.coef_, tol)
    assert_close(problem.predict(solution.x, A), peer.predict(A), tol)


def test_sample_weights_repeat_rows():
    A, y = regression()
    counts = np.arange(30) % 3
    weighted = optjax.solve(models.lasso(A, y, 0.1, sample_weight=counts))
    repeated = optjax.solve(models.lasso(np.repeat(A, counts, 0), np.repeat(y, counts), 0.1))
    assert_close(weighted.x, repeated.x, 1e-5)


A, Y = dataset("diabetes", True)
COEF, OFFSET = cp.Variable(10), cp.Variable()
RESIDUALS = A @ COEF + OFFSET - Y
SQUARES = cp.sum_squares(RESIDUALS) / (2 * len(Y))
GROUPS = ["person"] * 2 + ["body"] * 2 + ["serum"] * 6


@pytest.mark.parametrize(
    ("make", "peer"),
    [
        (lambda: models.ridge(A, Y, 0.1), Ridge(0.1 * len(Y))),
        (lambda: models.elastic_net(A, Y, 3.0, 1.0), ElasticNet(4.0, l1_ratio=0.75, tol=1e-12)),
        (
            lambda: models.poisson_regression(A, Y, prox.SquaredL2(2.0)),
            PoissonRegressor(alpha=2.0, solver="newton-cholesky", tol=1e-10),
        ),
    ],
    ids=["ridge", "elastic_net", "poisson"],
)
def test_predictions_agree_with_scikit_learn(make, peer, float32):
    solution = optjax.solve(make())
    assert solution.converged
    assert_close(make().predict(solution.x, A), peer.fit(A, Y).predict(A), 1e-3)


@pytest.mark.parametrize(
    ("make", "objective", "constraints"),
    [
        (
            lambda: models.group_lasso(A, Y, 8.0, GROUPS),
            SQUARES + 8 * (cp.norm(COEF[:2]) + cp.norm(COEF[2:4]) + cp.norm(COEF[4:])),
            [],
        ),
        (lambda: models.constrained_lasso(A, Y, 50.0), SQUARES, [cp.norm1(COEF) <= 50]),
        (lambda: models.robust_regression(A, Y), cp.sum(cp.huber(RESIDUALS)) / (2 * len(Y)), []),
        (
            lambda: models.robust_regression(A, Y, prox.L1(0.02), delta=None),
            cp.norm1(RESIDUALS) / len(Y) + 0.02 * cp.norm1(COEF),
            [],
        ),
    ],
    ids=["group_lasso", "constrained_lasso", "huber", "absolute"],
)
def test_optimum_agrees_with_cvxpy(make, objective, constraints, float32):
    assert_solved(optjax.solve(make()), cvx_minimum(objective, constraints), "float32")


def test_best_subset_is_the_best_fit_on_its_support_and_near_the_best_of_all(float32):
    def fit(columns):
        design = np.column_stack([A[:, list(columns)], np.ones(len(Y))])
        return np.linalg.lstsq(design, Y)[1][0] / (2 * len(Y))

    solution = optjax.solve(models.best_subset(A, Y, 3))
    support = np.flatnonzero(solution.x[0])
    assert solution.converged and len(support) == 3
    assert_close(solution.value, fit(support), 1e-4)
    assert solution.value <= 1.05 * min(map(fit, itertools.combinations(range(10), 3)))
