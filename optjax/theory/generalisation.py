"""How far the risk on `n` samples can be from the true risk."""

import math

import numpy as np
from numpy.typing import ArrayLike


def _require_probability(delta: float) -> None:
    if not 0 < delta < 1:
        raise ValueError(f"delta must be between 0 and 1, got {delta}")


def hoeffding(n: int, *, delta: float) -> float:
    """`√(ln(2/delta) / 2n)`, with probability `1 - delta`, for one fixed model and a loss in [0, 1]."""
    _require_probability(delta)
    return math.sqrt(math.log(2 / delta) / (2 * n))


def vc_bound(n: int, *, dimension: int, delta: float) -> float:
    """`√(8(d·ln(2en/d) + ln(4/delta)) / n)`, with probability `1 - delta`, over a class of VC dimension `d ≤ n`."""
    _require_probability(delta)
    if not 0 < dimension <= n:
        raise ValueError(f"dimension must be between 1 and n, got {dimension}")
    return math.sqrt(8 * (dimension * math.log(2 * math.e * n / dimension) + math.log(4 / delta)) / n)


def minimiser_stability(n: int, *, G: float, mu: float) -> float:
    """`4G² / (mu·n)`, in expectation, for the minimiser of a `mu`-strongly convex, `G`-Lipschitz risk."""
    return 4 * G**2 / (mu * n)


def sgd_stability(n: int, *, G: float, steps: ArrayLike) -> float:
    """`2G²Σα / n`, in expectation, for SGD with steps `α ≤ 2/L` on a convex, smooth, `G`-Lipschitz loss."""
    return 2 * G**2 * float(np.sum(np.asarray(steps))) / n
