"""What each method guarantees after `k` steps.

`L` is the smoothness, `mu` the strong convexity, `R` the distance from the start to a solution, `G` a bound
on the subgradients and `D` the set's diameter. Unless it says otherwise, a function bounds `F(x_k) - F*`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def _count(k: ArrayLike) -> Any:
    return np.asarray(k, float)


def proximal_gradient(k: ArrayLike, *, L: float, R: float) -> Any:
    """`LR² / 2k`, at step `1/L`."""
    with np.errstate(divide="ignore"):
        return L * R**2 / (2 * _count(k))


def proximal_gradient_distance(k: ArrayLike, *, L: float, mu: float, R: float, tuned: bool = False) -> Any:
    """A bound on `‖x_k - x*‖`, at step `1/L`, or at step `2/(mu + L)` if `tuned`."""
    return R * ((L - mu) / (L + mu) if tuned else np.sqrt(1 - mu / L)) ** _count(k)


def nonconvex_gradient(k: ArrayLike, *, L: float, excess: float) -> Any:
    """A bound on the least `‖∇f‖²` among the first `k` iterates, at step `1/L`, starting `excess` too high."""
    return 2 * L * excess / _count(k)


def fista(k: ArrayLike, *, L: float, R: float, mu: float | None = None) -> Any:
    """`2LR² / (k + 1)²` at step `1/L` with no restart; `LR²(1 - √(mu/L))^k` with the momentum for a known `mu`."""
    return 2 * L * R**2 / (_count(k) + 1) ** 2 if mu is None else L * R**2 * (1 - np.sqrt(mu / L)) ** _count(k)


def restart_period(*, L: float, mu: float) -> int:
    """The period for which each run of FISTA at least halves the excess."""
    return int(np.ceil(np.sqrt(8 * L / mu) - 1))


def momentum_rate(*, L: float, mu: float) -> float:
    """`(√κ - 1)/(√κ + 1)`: the rate of the tuned heavy ball on a quadratic, and the best possible."""
    return float((np.sqrt(L) - np.sqrt(mu)) / (np.sqrt(L) + np.sqrt(mu)))


def chebyshev_distance(k: ArrayLike, *, L: float, mu: float, R: float) -> Any:
    """A bound on `‖x_k - x*‖` for Chebyshev's method. It holds for conjugate gradients in the energy norm."""
    return 2 * R * momentum_rate(L=L, mu=mu) ** _count(k)


def linear_coupling_steps(*, L: float, R: float, excess: float) -> int:
    """The steps within which linear coupling halves an `excess`."""
    return int(np.ceil(4 * R * np.sqrt(L / excess)))


def proximal_point(k: ArrayLike, *, step: float, R: float) -> Any:
    """`R² / (2·step·k)`."""
    return proximal_gradient(k, L=1 / step, R=R)


def subgradient_polyak(k: ArrayLike, *, G: float, R: float) -> Any:
    """`GR / √(k + 1)`, for the best iterate under Polyak's step."""
    return G * R / np.sqrt(_count(k) + 1)


def subgradient(steps: ArrayLike, *, G: float, R: float) -> Any:
    """`(R² + G²Σα²) / 2Σα` after each of the given steps α, for the best iterate or the step-weighted mean."""
    return (R**2 + G**2 * np.cumsum(_count(steps) ** 2)) / (2 * np.cumsum(_count(steps)))


def subgradient_strongly_convex(k: ArrayLike, *, G: float, mu: float) -> Any:
    """`2G² / (mu(k + 1))`, for the mean with weights in proportion to the step's number."""
    return 2 * G**2 / (mu * (_count(k) + 1))


def frank_wolfe(k: ArrayLike, *, L: float, D: float) -> Any:
    """`2LD² / (k + 2)`."""
    return 2 * L * D**2 / (_count(k) + 2)


def coordinate_descent(k: ArrayLike, *, curvatures: ArrayLike, mu: float, excess: float, gamma: int = 0) -> Any:
    """The mean excess after `k` single coordinates, drawn uniformly (`gamma=0`) or as their curvatures (`gamma=1`)."""
    if gamma not in (0, 1):
        raise ValueError(f"gamma must be 0 or 1, got {gamma}")
    each = _count(curvatures)
    return excess * (1 - mu / (each.sum() if gamma else each.size * each.max())) ** _count(k)


def sgd_noise_floor(*, step: float, L: float, mu: float, variance: float) -> float:
    """`step·L·variance / 2mu`: the mean excess at which SGD with a constant `step ≤ 1/L` levels off."""
    return step * L * variance / (2 * mu)


def sgd(k: ArrayLike, *, step: float, L: float, mu: float, variance: float, excess: float) -> Any:
    """The mean excess of SGD with a constant `step ≤ 1/L`: linear, down to the noise floor."""
    return sgd_noise_floor(step=step, L=L, mu=mu, variance=variance) + excess * (1 - step * mu) ** _count(k)


def sgd_decaying(
    k: ArrayLike, *, scale: float, offset: float, L: float, mu: float, variance: float, excess: float
) -> Any:
    """The mean excess of SGD under `steps.Harmonic(scale, offset)`, for `1/mu < scale ≤ offset/L`."""
    if not 1 / mu < scale <= offset / L:
        raise ValueError("the bound needs 1/mu < scale ≤ offset/L")
    return max(scale**2 * L * variance / (2 * (scale * mu - 1)), offset * excess) / (offset + _count(k))


def svrg_rate(*, step: float, inner_steps: int, L: float, mu: float) -> float:
    """The factor by which the mean excess shrinks with each mean or random snapshot. `L` is a sample's largest."""
    return (1 / (inner_steps * mu * step) + 2 * L * step) / (1 - 2 * L * step)


def saga_rate(*, n: int, L: float, mu: float) -> float:
    """The factor a sample for the mean squared distance, at step `1/(2(mu·n + L))`."""
    return 1 - mu / (2 * (mu * n + L))


def sag_rate(*, n: int, L: float, mu: float) -> float:
    """The factor a sample for the mean excess, at step `1/(16L)`."""
    return 1 - min(mu / (16 * L), 1 / (8 * n))


def sdca_rate(*, n: int, L: float, mu: float) -> float:
    """The factor a sample for the dual's mean error, with `‖a_i‖ ≤ 1`, an `L`-smooth loss and `SquaredL2(mu)`."""
    return 1 - mu / (L + mu * n)


def experts_regret(rounds: ArrayLike, *, experts: int) -> Any:
    """`√(2T ln m)`, for multiplicative weights on losses in [-1, 1]."""
    return np.sqrt(2 * _count(rounds) * np.log(experts))


def lower_bound(k: ArrayLike, *, L: float, R: float) -> Any:
    """`3LR² / 32(k + 1)²`: no method in the span of its gradients does better on `worst_case_quadratic(k)`."""
    return 3 * L * R**2 / (32 * (_count(k) + 1) ** 2)


def steps_needed(bound: Callable[..., Any], accuracy: float, **constants: Any) -> int:
    """The least `k` at which `bound(k, **constants)` is at most `accuracy`.

    >>> theory.steps_needed(theory.fista, 1e-4, L=1.0, R=1.0)
    141
    """
    if not accuracy > 0:
        raise ValueError(f"accuracy must be positive, got {accuracy}")
    low, high = 0, 1
    while not bound(high, **constants) <= accuracy:
        low, high = high, 2 * high
        if high > 2**62:
            raise ValueError(f"the bound never falls to {accuracy}")
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if bound(middle, **constants) <= accuracy else (middle, high)
    return high
