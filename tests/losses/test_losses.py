import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse

import optjax
from optjax import losses, prox
from tests.support.tools import (
    assert_close,
    assert_derivatives,
    assert_solved,
    cvx_minimum,
    dataset,
    logistic_peer,
    mostly_thorough,
    regression,
)

A, Y = regression()


@pytest.mark.parametrize("margin", [1e4, 1e20])
def test_huge_margins_stay_finite(margin, float32):
    for f, x in [(losses.Logistic([[1], [1]], [0, 1]), [margin]), (losses.Softmax([[1], [1]], [0, 1]), [[0, margin]])]:
        x = np.array(x)
        assert_close(f(x), margin / 2, 1e-6)
        assert_close(np.abs(jax.grad(f)(x)).max(), 0.5, 1e-6)
        assert np.isfinite(jax.hessian(f)(x)).all()


def test_tiny_losses_keep_their_digits(float32):
    assert_close(losses.Logistic([[1]], [1])([30.0]) * 1e13, np.exp(-30) * 1e13, 1e-5)
    assert_close(losses.Softmax([[1]], [1], classes=2)([[0.0, 30.0]]) * 1e13, np.exp(-30) * 1e13, 1e-5)


def test_softmax_with_a_free_intercept_agrees_with_scikit_learn(dtype):
    X, y = dataset("wine", True)
    peer = logistic_peer(len(y) * 0.01, tol=1e-12, max_iter=10_000).fit(X, y)
    f, g = losses.Softmax(X, np.array(list("abc"))[y], intercept=True), prox.PerLeaf((prox.SquaredL2(0.01), None))
    solution = optjax.minimize(f, None, g)
    optimum = -np.mean(peer.predict_log_proba(X)[np.arange(len(y)), y]) + 0.005 * np.sum(peer.coef_**2)
    assert_solved(solution, optimum, dtype)
    assert np.isfinite(solution.gap)


KINKED = {
    "Hinge": (lambda: dataset("breast_cancer", True), lambda z, y: cp.pos(1 - cp.multiply(2 * y - 1, z))),
    "Absolute": (lambda: dataset("diabetes"), lambda z, y: cp.abs(z - y)),
}


@pytest.mark.parametrize("name", mostly_thorough(KINKED, "Hinge"))
def test_kinked_losses_on_real_data_with_an_intercept_and_zero_weights(name, dtype):
    (X, y), term = KINKED[name][0](), KINKED[name][1]
    weights, x, b = np.arange(len(y)) % 3, cp.Variable(X.shape[1]), cp.Variable()
    optimum = cvx_minimum(weights @ term(X @ x + b, y) / weights.sum() + 0.003 * cp.norm1(x))
    f = getattr(losses, name)(X, y, intercept=True, sample_weight=weights)
    solution = optjax.minimize(f, None, prox.PerLeaf((prox.L1(0.003), None)))
    assert_solved(solution, optimum, dtype)
    assert np.isfinite(solution.gap)


@pytest.mark.thorough
def test_derivatives_through_a_kinked_loss():
    def answer(at):
        solution = optjax.minimize(losses.Hinge(at[0], Y > 0), None, prox.SquaredL2(at[1]), tol=1e-11)
        return solution.x, solution.value

    assert_derivatives(answer, (A, 0.1), h=1e-5, tol=1e-4)


def test_the_ways_to_give_observed_entries_agree():
    values, mask, x = A[:5], A[5:10] > 0, A[10:15]
    rows, columns = np.nonzero(mask)
    forms = [
        losses.ObservedEntries(values, mask),
        losses.ObservedEntries(np.where(mask, values, np.nan)),
        losses.ObservedEntries(np.ma.array(values, mask=~mask)),
        losses.ObservedEntries(scipy.sparse.csr_array(values * mask)),
        losses.ObservedEntries.from_triplets(rows, columns, values[mask], values.shape),
    ]
    results = [f(x) for f in forms] + [jax.jit(lambda mask: losses.ObservedEntries(values, mask)(x))(mask)]
    assert_close(results, [np.mean((x - values)[mask] ** 2) / 2] * 6, 1e-13)


INVALID = {
    "y must be non-negative": lambda: losses.Poisson(A, Y),
    "quantile must be between": lambda: losses.Quantile(A, Y, 1.5),
    "delta must be positive": lambda: losses.Huber(A, Y, 0),
    "pass classes=": lambda: jax.jit(lambda y: losses.Softmax(A, y))(np.arange(30) % 3),
    "labels 0 to 1": lambda: losses.Softmax(A, np.arange(30) % 3, classes=2),
    "equally many rows": lambda: losses.FiniteSum(lambda x, row: x, (A, Y[1:])),
    "data contains NaN": lambda: losses.FiniteSum(lambda x, row: x, A * np.nan),
    "must return a scalar": lambda: losses.FiniteSum(lambda x, row: row, A)(0.0),
    "within the shape": lambda: losses.ObservedEntries.from_triplets([0], [5], [1.0], (2, 2)),
    "observed values is empty": lambda: losses.ObservedEntries(np.full((2, 2), np.nan)),
}


@pytest.mark.parametrize("message", INVALID)
def test_invalid_input(message):
    with pytest.raises((ValueError, TypeError), match=message):
        INVALID[message]()
