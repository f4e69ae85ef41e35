import cvxpy as cp
import jax
import numpy as np
import pytest

import optjax
from optjax import losses, prox
from tests.support.tools import assert_derivatives, assert_solved, cvx_minimum, dataset, promise, regression


@jax.jit
def fit(S, weights, x0):
    return optjax.minimize(losses.LogDet(S), x0, prox.L1(weights))


def unscaled_samples():
    rng, lags = np.random.default_rng(0), np.abs(np.subtract.outer(range(30), range(30)))
    yield dataset("breast_cancer")[0]
    for count, correlation in (200, 0.6), (200, 0.95), (25, 0.3):
        yield rng.multivariate_normal(np.zeros(30), correlation**lags, count) * 10 ** rng.uniform(-2, 1, 30)


def test_unscaled_data(dtype):
    """By duality, any W within the weights of S bounds the optimum by log det W + n."""
    weights = 0.01 * (1 - np.eye(30))
    for samples in unscaled_samples():
        S = np.cov(samples.T).astype(dtype).astype(float)
        solution = fit(S, weights, np.eye(30))
        x, W = np.asarray(solution.x, float), S + np.clip(np.asarray(solution.state.U, float), -weights, weights)
        value, bound = np.sum(S * x + weights * np.abs(x)) - np.linalg.slogdet(x)[1], np.linalg.slogdet(W)[1] + 30
        assert solution.converged and min(np.linalg.eigvalsh(M)[0] for M in (x, W)) > 0 and (x == 0).any()
        assert value - bound <= min(promise(dtype) * abs(value), solution.gap + 1e-11)
        assert fit(S, weights, solution.x).steps <= 4


def test_a_multiple_an_indefinite_matrix_and_uneven_weights(rng):
    S, weights = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]), rng.uniform(1.5, 2.5, (3, 3))
    x, skew = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3))
    best = cvx_minimum(3 * (cp.trace(S @ x) - cp.log_det(x)) + cp.sum(cp.multiply(weights, cp.abs(x + skew - skew.T))))
    solution = optjax.minimize(3 * losses.LogDet(S), np.eye(3), prox.L1(weights))
    assert solution.method == "GraphicalLasso"
    assert_solved(solution, best)


@pytest.mark.thorough
def test_derivatives():
    S = np.cov(regression()[0][:, :3].T) * np.outer([1e2, 1, 1e-1], [1e2, 1, 1e-1])
    solve = lambda t: optjax.minimize(losses.LogDet(t * S), np.eye(3), prox.L1(0.01 * t**2), tol=1e-12).x
    assert_derivatives(solve, 1.0, h=1e-4)
