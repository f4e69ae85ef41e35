import numpy as np
import pytest

import optjax
from optjax import models
from tests.support.tools import assert_close, assert_solved

_rng = np.random.default_rng(0)
EXACT = _rng.standard_normal((100, 3)) @ _rng.standard_normal((3, 110))
NOISY, MASK = EXACT + 0.3 * _rng.standard_normal(EXACT.shape) + 5, _rng.random(EXACT.shape) < 0.6


def soft_impute(values, lam):
    """Mazumder, Hastie and Tibshirani's iteration, with full SVDs."""
    x = np.zeros_like(values)
    for _ in range(400):
        left, sizes, right = np.linalg.svd(np.where(MASK, values, x), full_matrices=False)
        last, x = x, left * np.maximum(sizes - lam * MASK.sum(), 0) @ right
        if np.abs(x - last).max() < 1e-9:
            break
    return x, np.mean((x - values)[MASK] ** 2) / 2 + lam * np.linalg.norm(x, "nuc")


@pytest.mark.parametrize(
    ("values", "threshold", "ranks"),
    [(NOISY, 1000, (0, 0)), (EXACT, 10, (3, 3)), (NOISY, 3.5, (10, 32)), (NOISY, 1.8, (41, 100))],
    ids=["zero", "exactly low", "growing", "beyond the partial SVD"],
)
def test_agrees_with_full_svds(values, threshold, ranks, dtype):
    lam = threshold / MASK.sum()
    x, optimum = soft_impute(values, lam)
    problem = models.matrix_completion(values, lam, mask=MASK)
    solution = optjax.solve(problem)
    assert solution.method == "LowRankFISTA" and ranks[0] <= np.linalg.matrix_rank(x) <= ranks[1]
    assert_solved(solution, optimum, dtype)
    assert_close(solution.x, x, 1e-2 if dtype == "float32" else 1e-4)
    assert optjax.solve(problem, solution.x).steps <= 1
