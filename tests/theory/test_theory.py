import numpy as np
import pytest

from optjax import losses, theory
from tests.support.tools import assert_close, regression


def test_estimated_constants_are_the_extreme_eigenvalues():
    A, y = regression()
    values = np.linalg.eigvalsh(A.T @ A / 30)
    assert_close(theory.estimate_constants(losses.LeastSquares(A, y)), (values[-1], values[0]), 1e-12)
    assert_close(theory.estimate_constants(losses.Logistic(A, y > 0)).L, values[-1] / 4, 1e-12)


def test_the_worst_case_quadratic_has_the_stated_minimiser_and_smoothness():
    f, x = theory.worst_case_quadratic(5, L=3.0)
    assert_close(f.Q @ x, -f.c, 1e-14)
    assert 2.9 < np.linalg.eigvalsh(f.Q.matrix)[-1] < 3


@pytest.mark.parametrize(
    ("errors", "kind", "value"),
    [
        (3 / np.arange(1, 200) ** 2, "sublinear", 2),
        (np.append(0.9 ** np.arange(100), [0.9**99] * 500), "linear", 0.9),
        (0.5 ** (2.0 ** np.arange(6)), "superlinear", 2),
    ],
)
def test_observed_rates(errors, kind, value):
    assert theory.observed_rate(errors) == (kind, pytest.approx(value))
    assert theory.observed_rate(errors + 1, optimum=1.0) == (kind, pytest.approx(value, rel=1e-3))


def test_steps_needed_is_the_first_step_that_is_enough():
    k = theory.steps_needed(theory.chebyshev_distance, 1e-6, L=100.0, mu=1.0, R=1.0)
    assert k == np.ceil(np.log(2e6) / np.log(11 / 9))


def test_hoeffding_holds_for_coin_flips(rng):
    errors = np.abs(rng.binomial(100, 0.5, 10_000) / 100 - 0.5)
    assert 0 < np.mean(errors > theory.hoeffding(100, delta=0.1)) <= 0.1


def test_the_vc_bound_holds_for_thresholds(rng):
    samples = np.sort(rng.random((200, 400)), axis=1)
    assert np.abs(samples - np.arange(1, 401) / 400).max() <= theory.vc_bound(400, dimension=1, delta=0.1) < 0.5


def test_stability_bounds_hold_when_one_sample_changes(rng):
    """On [-1, 1], the loss (x - z)²/2 is 2-Lipschitz and 1-strongly convex."""
    data = rng.uniform(-1, 1, 50)
    other = np.append(data[:-1], -np.sign(data[-1]))
    assert 0 < 2 * abs(data.mean() - other.mean()) <= theory.minimiser_stability(50, G=2, mu=1)
    x, picks = np.zeros((2, 1000)), rng.integers(50, size=(20, 1000))
    for pick in picks:
        x -= 0.1 * (x - [data[pick], other[pick]])
    assert 0 < 2 * np.abs(x[0] - x[1]).mean() <= theory.sgd_stability(50, G=2, steps=[0.1] * 20)
