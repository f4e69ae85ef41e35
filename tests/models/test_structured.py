"""Matrices, signals, programs and networks, against CVXPY, on pieces of real data."""

import cvxpy as cp
import numpy as np
import pytest

import optjax
from optjax import losses, models
from tests.support.tools import assert_close, assert_solved, cvx_minimum, dataset, mostly_thorough

DIGIT = dataset("digits")[0][3].reshape(8, 8) / 16
COVARIANCE = np.corrcoef(dataset("wine")[0][:, :8].T)
MASK = np.cos(np.add.outer(np.arange(8) ** 2, np.arange(8) ** 2)) < 0.6
SENSORS = np.random.default_rng(0).standard_normal((30, 8, 8))
FORMS = {
    "penalised": {"lam": 0.01},
    "ball": {"radius": 3.0},
    "exact": {},
    "psd": {"lam": 0.01, "psd": True},
    "psd ball": {"radius": 3.0, "psd": True},
    "psd exact": {"psd": True},
}


def low_rank_optimum(misfits, lam=None, radius=None, psd=False):
    x = cp.Variable((8, 8), PSD=psd)
    norm, errors = cp.trace(x) if psd else cp.normNuc(x), misfits(x)
    if lam is None and radius is None:
        return cvx_minimum(norm, [errors == 0])
    mean = cp.sum_squares(errors) / (2 * errors.size)
    return cvx_minimum(mean + lam * norm) if radius is None else cvx_minimum(mean, [norm <= radius])


@pytest.mark.thorough
@pytest.mark.parametrize("form", mostly_thorough(FORMS, "penalised", "ball", "psd exact"))
def test_matrix_completion(form, float32):
    truth = COVARIANCE if "psd" in form else DIGIT
    problem = models.matrix_completion(np.where(MASK, truth, np.nan), **FORMS[form])
    solution = optjax.solve(problem)
    assert_solved(solution, low_rank_optimum(lambda x: (x - truth)[MASK], **FORMS[form]), "float32")
    np.testing.assert_array_equal(problem.predict(solution.x, [1, 7], [2, 0]), np.asarray(solution.x)[[1, 7], [2, 0]])


@pytest.mark.thorough
@pytest.mark.parametrize("form", ["penalised", "exact"])
def test_matrix_sensing(form, float32):
    y = np.tensordot(SENSORS, DIGIT)
    problem = models.matrix_sensing(SENSORS, y, **FORMS[form])
    solution = optjax.solve(problem)
    misfits = lambda x: SENSORS.reshape(30, -1) @ x.flatten("C") - y
    assert_solved(solution, low_rank_optimum(misfits, **FORMS[form]), "float32")
    assert_close(problem.predict(solution.x, SENSORS), y, 0.05)


SIGNAL = dataset("diabetes")[1][:100]


def test_tikhonov_smoothing(float32):
    D = np.diff(np.eye(100), 2, axis=0)
    solution = optjax.solve(models.tikhonov_smoothing(SIGNAL, 50.0))
    assert solution.converged
    assert_close(solution.x, np.linalg.solve(np.eye(100) + 50 * D.T @ D, SIGNAL), 1e-3)


@pytest.mark.thorough
def test_total_variation_of_a_signal_and_of_an_image(float32):
    x, image = cp.Variable(100), cp.Variable((8, 8))
    optimum = cvx_minimum(cp.sum_squares(x - SIGNAL) / 2 + 40 * cp.tv(x))
    assert_solved(optjax.solve(models.tv_denoising(SIGNAL, 40.0)), optimum, "float32")
    edges = cp.sum(cp.abs(cp.diff(image, axis=0))) + cp.sum(cp.abs(cp.diff(image, axis=1)))
    optimum = cvx_minimum(cp.sum_squares(image - DIGIT) / 2 + 0.1 * edges)
    assert_solved(optjax.solve(models.tv_denoising(DIGIT, 0.1, isotropic=False)), optimum, "float32")


@pytest.mark.thorough
@pytest.mark.parametrize("general", [False, True])
def test_quadratic_program(general, float32):
    x, c, G = cp.Variable(8), -DIGIT[3] - 0.2, DIGIT[:2]
    linear = {"eq": (np.ones((1, 8)), [1.0]), "ineq": (G, [0.3, 0.3])} if general else {}
    constraints = [x >= 0, x <= 0.5] + [cp.sum(x) == 1, G @ x <= 0.3] * general
    solution = optjax.solve(models.quadratic_program(COVARIANCE, c, lower=0, upper=0.5, **linear))
    assert_solved(solution, cvx_minimum(cp.quad_form(x, COVARIANCE) / 2 + c @ x, constraints), "float32")


@pytest.mark.thorough
def test_network_utility_and_its_prices(float32):
    routes, capacities, weights = MASK[:5] * 1, np.array([10.0, 20, 5, 40, 100]), np.arange(1.0, 9)
    x = cp.Variable(8)
    limits = routes @ x <= capacities
    optimum = cvx_minimum(-weights @ cp.log(x), [limits])
    solution = optjax.solve(models.network_utility(routes, capacities, weights))
    assert_solved(solution, optimum, "float32")
    assert_close(solution.dual, limits.dual_value, 2e-3)


@pytest.mark.thorough
def test_graph_consensus_reaches_the_pooled_fit(float32):
    A, y = dataset("diabetes", True)
    fs = [losses.LeastSquares(A[k:440:4, :4], y[k:440:4]) for k in range(4)]
    solution = optjax.solve(models.graph_consensus(fs, [(0, 1), (1, 2), (2, 3), (3, 0)]))
    assert solution.converged
    assert_close(solution.x, [np.linalg.lstsq(A[:440, :4], y[:440])[0]] * 4, 2e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.matrix_completion(DIGIT, 0.1, radius=1), "not both"),
        (lambda: models.matrix_completion(DIGIT[1:], psd=True), "square matrix"),
        (lambda: models.matrix_completion(DIGIT).predict(DIGIT, [8], [0]), "within the shape"),
        (lambda: models.network_utility([[1, 1]], [0.0]), "capacities must be positive"),
        (lambda: models.graph_consensus([abs] * 3, [(0, 1)]), "several parts"),
        (lambda: models.graph_consensus([abs] * 2, [(0, 2)]), "from 0 to 1"),
        (lambda: models.graph_consensus([abs] * 2, [(0, 1)]), "like is needed"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_problems_print_briefly():
    assert repr(models.lasso(DIGIT, DIGIT[0], 0.5)) == (
        "Regression(LeastSquares(8 samples, 8 features, intercept), penalty=L1(lam=0.5))"
    )
    assert (
        repr(models.network_utility(MASK, np.ones(8))) == "Constrained(f=LogBarrier(lam=1), g=Zero(), 8 inequalities)"
    )
    assert repr(models.matrix_completion(DIGIT, 2)) == "Composite(f=ObservedEntries(64 of 8x8), g=Nuclear(lam=2))"
