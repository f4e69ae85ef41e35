"""How far the risk on `n` samples can be from the true risk."""

import math

import numpy as np
from numpy.typing import ArrayLike


def _require_probability(delta: float) -> None:
    if not 0 < delta < 1:
        raise ValueError(f"delta must be between 0 and 1, got {delta}")


def hoeffding(n: int, *, delta: float) -> float:
    """The generalisation of one fixed model, for a loss in [0, 1].

        √(ln(2 / δ) / 2n)

    Args:
        n: the number of samples.
        delta: the probability with which the bound may fail.

    Returns:
        The bound on the distance between the risk on the samples and the true risk.

    Example:
        >>> from optjax import theory
        >>> round(theory.hoeffding(1000, delta=0.05), 3)
        0.043
    """
    _require_probability(delta)
    return math.sqrt(math.log(2 / delta) / (2 * n))


def vc_bound(n: int, *, dimension: int, delta: float) -> float:
    """The generalisation of every model in a class at once.

        √(8(d ln(2en / d) + ln(4 / δ)) / n)

    Args:
        n: the number of samples.
        dimension: the class's VC dimension `d`, at most `n`.
        delta: the probability with which the bound may fail.

    Returns:
        The bound on the distance between the risk on the samples and the true risk.

    Example:
        >>> from optjax import theory
        >>> round(theory.vc_bound(100_000, dimension=10, delta=0.05), 3)
        0.095
    """
    _require_probability(delta)
    if not 0 < dimension <= n:
        raise ValueError(f"dimension must be between 1 and n, got {dimension}")
    return math.sqrt(8 * (dimension * math.log(2 * math.e * n / dimension) + math.log(4 / delta)) / n)


def minimiser_stability(n: int, *, G: float, mu: float) -> float:
    """The generalisation, in expectation, of the minimiser of a strongly convex risk.

        4G² / μn

    Args:
        n: the number of samples.
        G: a bound on the length of the subgradients.
        mu: the strong convexity `μ`.

    Returns:
        The bound on the distance between the risk on the samples and the true risk.

    Example:
        >>> from optjax import theory
        >>> theory.minimiser_stability(1000, G=1.0, mu=0.1)
        0.04
    """
    return 4 * G**2 / (mu * n)


def sgd_stability(n: int, *, G: float, steps: ArrayLike) -> float:
    """The generalisation, in expectation, of SGD on a convex and smooth loss.

        2G² Σ α / n

    Args:
        n: the number of samples.
        G: a bound on the length of the subgradients.
        steps: the sizes `α` of all steps, each at most `2/L`.

    Returns:
        The bound on the distance between the risk on the samples and the true risk.

    Example:
        >>> from optjax import theory
        >>> theory.sgd_stability(1000, G=1.0, steps=[0.5] * 100)
        0.1
    """
    return 2 * G**2 * float(np.sum(np.asarray(steps))) / n
