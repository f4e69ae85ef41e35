"""What all families draw, and the outside solver."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

STEP = 1e-3  # of the central differences


def sometimes(rng: np.random.Generator, share: float, low: float, high: float, otherwise: float = 1.0) -> float:
    """With probability `share`, a number whose logarithm is uniform between `low` and `high`."""
    number = 10 ** rng.uniform(low, high)
    return number if rng.random() < share else otherwise


def units(rng: np.random.Generator, dtype: str, count: int, derived: Callable[..., Sequence[float]]) -> np.ndarray:
    """Units from 1e-20 to 1e20, such that the dtype still holds the quantities `derived` from them."""
    limit = np.log10(np.finfo(dtype).max) - 8
    while True:
        drawn = 10 ** (rng.uniform(-20, 20, count) * rng.choice([0, 0.2, 1], p=[0.35, 0.35, 0.3]))
        if np.abs(np.log10(derived(*drawn))).max() < limit:
            return drawn


def start(rng: np.random.Generator, size: int) -> np.ndarray:
    """Zero, a point as large as the answer, or a far one."""
    return rng.standard_normal(size) * rng.choice([0, 1, 10 ** rng.uniform(1, 6)], p=[0.5, 0.3, 0.2])


def rounded(dtype: str, **arrays: Any) -> dict[str, np.ndarray]:
    return {name: np.asarray(array, dtype) for name, array in arrays.items()}


def widened(given: dict[str, np.ndarray], dtype: Any = float) -> dict[str, np.ndarray]:
    return {name: np.asarray(array, dtype) for name, array in given.items()}


def argmin(x: cp.Variable, objective: Any, constraints: Sequence[Any] = ()) -> np.ndarray | None:
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    rough = None
    for tol in (1e-13, 1e-11, 1e-9):
        with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
            warnings.simplefilter("ignore")  # the last digits asked for are not always there
            problem.solve(solver=cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
            if problem.status == cp.OPTIMAL:
                return x.value
            rough = x.value if problem.status == cp.OPTIMAL_INACCURATE else rough
    return rough


def central_slope(solution_at: Callable[[float], Any], weights: np.ndarray) -> tuple[float, float] | None:
    """The derivative of `weights·solution` and the error to allow; None at a kink of the solution's path."""
    points = [solution_at(t) for t in (-STEP, 0.0, STEP)]
    if any(point is None for point in points):
        return None
    behind, ahead = np.diff(points, axis=0) / STEP
    allowed = 0.02 * np.linalg.norm(ahead) + 0.002 * np.linalg.norm(points[1]) + 1e-6
    return (weights @ (ahead + behind) / 2, allowed) if np.linalg.norm(ahead - behind) < allowed / 2 else None
