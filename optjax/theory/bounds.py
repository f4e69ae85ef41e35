"""What each method guarantees after `k` steps. The excess is `F(x_k) - F*`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def _count(k: ArrayLike) -> Any:
    return np.asarray(k, float)


def proximal_gradient(k: ArrayLike, *, L: float, R: float) -> Any:
    """The excess of the proximal gradient method at step `1/L`.

        LR² / 2k

    Args:
        k: the number of steps, or an array of such numbers.
        L: the smoothness, which is the Lipschitz constant of the gradient.
        R: the distance from the start to a solution.

    Returns:
        The bound, for each `k`.

    Example:
        >>> from optjax import theory
        >>> print(theory.proximal_gradient([1, 10], L=1.0, R=1.0))
        [0.5  0.05]
    """
    with np.errstate(divide="ignore"):
        return L * R**2 / (2 * _count(k))


def proximal_gradient_distance(k: ArrayLike, *, L: float, mu: float, R: float, tuned: bool = False) -> Any:
    """The error of `x` under the proximal gradient method, at step `1/L` or at the tuned one.

        R (1 - μ / L)^{k/2}    or    R ((L - μ) / (L + μ))^k

    Args:
        k: the number of steps, or an array of such numbers.
        L: the smoothness, which is the Lipschitz constant of the gradient.
        mu: the strong convexity `μ`.
        R: the distance from the start to a solution.
        tuned: whether the step is `2/(mu + L)`.

    Returns:
        The bound, for each `k`.

    Example:
        >>> from optjax import theory
        >>> print(theory.proximal_gradient_distance(2, L=3.0, mu=1.0, R=1.0, tuned=True))
        0.25
    """
    return R * ((L - mu) / (L + mu) if tuned else np.sqrt(1 - mu / L)) ** _count(k)


def nonconvex_gradient(k: ArrayLike, *, L: float, excess: float) -> Any:
    """The least squared gradient among the first iterates of gradient descent at step `1/L`, convex or not.

        min ‖∇f‖² ≤ 2L·excess / k

    Args:
        k: the number of steps, or an array of such numbers.
        L: the smoothness, which is the Lipschitz constant of the gradient.
        excess: how far the objective at the start is above the optimum.

    Returns:
        The bound, for each `k`.

    Example:
        >>> from optjax import theory
        >>> print(theory.nonconvex_gradient(100, L=1.0, excess=5.0))
        0.1
    """
    return 2 * L * excess / _count(k)


def fista(k: ArrayLike, *, L: float, R: float, mu: float | None = None) -> Any:
    """The excess of FISTA at step `1/L`, with no restart, or with the momentum for a known `μ`.

        2LR² / (k + 1)²    or    LR² (1 - √(μ / L))^k

    Args:
        k: the number of steps, or an array of such numbers.
        L: the smoothness, which is the Lipschitz constant of the gradient.
        R: the distance from the start to a solution.
        mu: the strong convexity `μ`, if the method is given it.

    Returns:
        The bound, for each `k`.

    Example:
        >>> from optjax import theory
        >>> print(theory.fista(9, L=1.0, R=1.0))
        0.02
    """
    return 2 * L * R**2 / (_count(k) + 1) ** 2 if mu is None else L * R**2 * (1 - np.sqrt(mu / L)) ** _count(k)


def restart_period(*, L: float, mu: float) -> int:
    """The period for which each run of FISTA at least halves the excess.

        √(8L / μ) - 1

    Args:
        L: the smoothness, which is the Lipschitz constant of the gradient.
        mu: the strong convexity `μ`.

    Returns:
        That number of steps, rounded up.

    Example:
        >>> from optjax import theory
        >>> theory.restart_period(L=50.0, mu=1.0)
        19
    """
    return int(np.ceil(np.sqrt(8 * L / mu) - 1))


def momentum_rate(*, L: float, mu: float) -> float:
    """The rate of the tuned heavy ball on a quadratic, which is the best possible.

        (√κ - 1) / (√κ + 1),    κ = L / μ

    Args:
        L: the smoothness, which is the Lipschitz constant of the gradient.
        mu: the strong convexity `μ`.

    Returns:
        The factor by which a step shrinks the error of `x`.

    Example:
        >>> from optjax import theory
        >>> theory.momentum_rate(L=9.0, mu=1.0)
        0.5
    """
    return float((np.sqrt(L) - np.sqrt(mu)) / (np.sqrt(L) + np.sqrt(mu)))


def chebyshev_distance(k: ArrayLike, *, L: float, mu: float, R: float) -> Any:
    """The error of `x` under Chebyshev's method. It holds for conjugate gradients in the energy norm.

        ‖x_k - x*‖ ≤ 2R ((√κ - 1) / (√κ + 1))^k

    Args:
        k: the number of steps, or an array of such numbers.
        L: the smoothness, which is the Lipschitz constant of the gradient.
        mu: the strong convexity `μ`.
        R: the distance from the start to a solution.

    Returns:
        The bound, for each `k`.

    Example:
        >>> from optjax import theory
        >>> print(theory.chebyshev_distance(3, L=9.0, mu=1.0, R=1.0))
        0.25
    """
    return 2 * R * momentum_rate(L=L, mu=mu) ** _count(k)


def linear_coupling_steps(*, L: float, R: float, excess: float) -> int:
    """The steps within which linear coupling halves an excess.

        4R √(L / excess)

    Args:
        L: the smoothness, which is the Lipschitz constant of the gradient.
        R: the distance from the start to a solution.
        excess: how far the objective at the start is above the optimum.

    Returns:
        That number, rounded up.

    Example:
        >>> from optjax import theory
        >>> theory.linear_coupling_steps(L=1.0, R=1.0, excess=0.25)
        8
    """
    return int(np.ceil(4 * R * np.sqrt(L / excess)))


def proximal_point(k: ArrayLike, *, step: float, R: float) -> Any:
    """The excess of the proximal point method.

        R² / 2sk

    Args:
        k: the number of steps, or an array of such numbers.
        step: the constant step `s`.
        R: the distance from the start to a solution.

    Returns:
        The bound, for each `k`.

    Example:
        >>> from optjax import theory
        >>> print(theory.proximal_point(10, step=0.5, R=1.0))
        0.1
    """
    return proximal_gradient(k, L=1 / step, R=R)


def subgradient_polyak(k: ArrayLike, *, G: float, R: float) -> Any:
    """The excess of the subgradient method's best iterate under Polyak's step.

        GR / √(k + 1)

    Args:
        k: the number of steps, or an array of such numbers.
        G: a bound on the length of the subgradients.
        R: the distance from the start to a solution.

    Returns:
        The bound, for each `k`.

    Example:
        >>> from optjax import theory
        >>> print(theory.subgradient_polyak(99, G=1.0, R=1.0))
        0.1
    """
    return G * R / np.sqrt(_count(k) + 1)


def subgradient(steps: ArrayLike, *, G: float, R: float) -> Any:
    """The excess of the subgradient method's best iterate, or of its step-weighted mean.

        (R² + G² Σ α²) / (2 Σ α)

    Args:
        steps: the sizes `α` of all steps.
        G: a bound on the length of the subgradients.
        R: the distance from the start to a solution.

    Returns:
        The bound after each of them.

    Example:
        >>> from optjax import theory
        >>> print(theory.subgradient([1.0, 1.0], G=1.0, R=1.0))
        [1.   0.75]
    """
    return (R**2 + G**2 * np.cumsum(_count(steps) ** 2)) / (2 * np.cumsum(_count(steps)))


def subgradient_strongly_convex(k: ArrayLike, *, G: float, mu: float) -> Any:
    """The excess of the subgradient method's mean, with weights in proportion to the step's number.

        2G² / (μ(k + 1))

    Args:
        k: the number of steps, or an array of such numbers.
        G: a bound on the length of the subgradients.
        mu: the strong convexity `μ`.

    Returns:
        The bound, for each `k`.

    Example:
        >>> from optjax import theory
        >>> print(theory.subgradient_strongly_convex(99, G=1.0, mu=1.0))
        0.02
    """
    return 2 * G**2 / (mu * (_count(k) + 1))


def frank_wolfe(k: ArrayLike, *, L: float, D: float) -> Any:
    """The excess of the Frank-Wolfe method.

        2LD² / (k + 2)

    Args:
        k: the number of steps, or an array of such numbers.
        L: the smoothness, which is the Lipschitz constant of the gradient.
        D: the diameter of the set.

    Returns:
        The bound, for each `k`.

    Example:
        >>> from optjax import theory
        >>> print(theory.frank_wolfe(8, L=1.0, D=1.0))
        0.2
    """
    return 2 * L * D**2 / (_count(k) + 2)


def coordinate_descent(k: ArrayLike, *, curvatures: ArrayLike, mu: float, excess: float, gamma: int = 0) -> Any:
    """The mean excess of randomised coordinate descent, drawn uniformly or by importance.

        excess·(1 - μ / (d·max L_i))^k    or    excess·(1 - μ / Σ L_i)^k

    Args:
        k: the number of single coordinates, or an array of such numbers.
        curvatures: the smoothness `L_i` along each of the `d` coordinates.
        mu: the strong convexity `μ`.
        excess: how far the objective at the start is above the optimum.
        gamma: 0 to draw uniformly, and 1 to draw in proportion to the curvatures.

    Returns:
        The bound, for each `k`.

    Example:
        >>> from optjax import theory
        >>> print(theory.coordinate_descent(2, curvatures=[1.0, 2.0], mu=1.0, excess=16.0))
        9.0
    """
    if gamma not in (0, 1):
        raise ValueError(f"gamma must be 0 or 1, got {gamma}")
    each = _count(curvatures)
    return excess * (1 - mu / (each.sum() if gamma else each.size * each.max())) ** _count(k)


def sgd_noise_floor(*, step: float, L: float, mu: float, variance: float) -> float:
    """The mean excess at which SGD with a constant step of at most `1/L` levels off.

        sLσ² / 2μ

    Args:
        step: the constant step `s`.
        L: the smoothness, which is the Lipschitz constant of the gradient.
        mu: the strong convexity `μ`.
        variance: `σ²`, a bound on that of the gradient's estimate.

    Returns:
        That excess.

    Example:
        >>> from optjax import theory
        >>> theory.sgd_noise_floor(step=0.5, L=1.0, mu=1.0, variance=1.0)
        0.25
    """
    return step * L * variance / (2 * mu)


def sgd(k: ArrayLike, *, step: float, L: float, mu: float, variance: float, excess: float) -> Any:
    """The mean excess of SGD with a constant step of at most `1/L`: linear, down to the noise floor.

        sLσ² / 2μ + excess·(1 - sμ)^k

    Args:
        k: the number of steps, or an array of such numbers.
        step: the constant step `s`.
        L: the smoothness, which is the Lipschitz constant of the gradient.
        mu: the strong convexity `μ`.
        variance: `σ²`, a bound on that of the gradient's estimate.
        excess: how far the objective at the start is above the optimum.

    Returns:
        The bound, for each `k`.

    Example:
        >>> from optjax import theory
        >>> print(theory.sgd(2, step=0.5, L=1.0, mu=1.0, variance=1.0, excess=4.0))
        1.25
    """
    return sgd_noise_floor(step=step, L=L, mu=mu, variance=variance) + excess * (1 - step * mu) ** _count(k)


def sgd_decaying(
    k: ArrayLike, *, scale: float, offset: float, L: float, mu: float, variance: float, excess: float
) -> Any:
    """The mean excess of SGD under `steps.Harmonic(scale, offset)`.

        max(scale² Lσ² / (2(scale·μ - 1)), offset·excess) / (offset + k)

    Args:
        k: the number of steps, or an array of such numbers.
        scale: that of the steps, above `1/mu` and at most `offset/L`.
        offset: that of the steps.
        L: the smoothness, which is the Lipschitz constant of the gradient.
        mu: the strong convexity `μ`.
        variance: `σ²`, a bound on that of the gradient's estimate.
        excess: how far the objective at the start is above the optimum.

    Returns:
        The bound, for each `k`.

    Example:
        >>> from optjax import theory
        >>> print(theory.sgd_decaying(98, scale=2.0, offset=2.0, L=1.0, mu=1.0, variance=1.0, excess=4.0))
        0.08
    """
    if not 1 / mu < scale <= offset / L:
        raise ValueError("the bound needs 1/mu < scale ≤ offset/L")
    return max(scale**2 * L * variance / (2 * (scale * mu - 1)), offset * excess) / (offset + _count(k))


def svrg_rate(*, step: float, inner_steps: int, L: float, mu: float) -> float:
    """The rate of SVRG with a mean or a random snapshot.

        (1 / (mμs) + 2Ls) / (1 - 2Ls)

    Args:
        step: the constant step `s`.
        inner_steps: the steps `m` between snapshots.
        L: the largest smoothness of a sample's loss.
        mu: the strong convexity `μ`.

    Returns:
        The factor by which a snapshot shrinks the mean excess.

    Example:
        >>> from optjax import theory
        >>> theory.svrg_rate(step=0.125, inner_steps=64, L=1.0, mu=1.0)
        0.5
    """
    return (1 / (inner_steps * mu * step) + 2 * L * step) / (1 - 2 * L * step)


def saga_rate(*, n: int, L: float, mu: float) -> float:
    """The rate of SAGA at step `1/(2(mu·n + L))`.

        1 - μ / (2(μn + L))

    Args:
        n: the number of samples.
        L: the largest smoothness of a sample's loss.
        mu: the strong convexity `μ`.

    Returns:
        The factor by which a sample shrinks the mean squared distance.

    Example:
        >>> from optjax import theory
        >>> theory.saga_rate(n=40, L=10.0, mu=1.0)
        0.99
    """
    return 1 - mu / (2 * (mu * n + L))


def sag_rate(*, n: int, L: float, mu: float) -> float:
    """The rate of SAG at step `1/(16L)`.

        1 - min(μ / 16L, 1 / 8n)

    Args:
        n: the number of samples.
        L: the largest smoothness of a sample's loss.
        mu: the strong convexity `μ`.

    Returns:
        The factor by which a sample shrinks the mean excess.

    Example:
        >>> from optjax import theory
        >>> theory.sag_rate(n=125, L=1.0, mu=0.1)
        0.999
    """
    return 1 - min(mu / (16 * L), 1 / (8 * n))


def sdca_rate(*, n: int, L: float, mu: float) -> float:
    """The rate of SDCA with `‖a_i‖ ≤ 1`.

        1 - μ / (L + μn)

    Args:
        n: the number of samples.
        L: the smoothness of a sample's loss in its prediction.
        mu: the weight `μ` of `prox.SquaredL2`.

    Returns:
        The factor by which a sample shrinks the dual's mean error.

    Example:
        >>> from optjax import theory
        >>> theory.sdca_rate(n=99, L=1.0, mu=1.0)
        0.99
    """
    return 1 - mu / (L + mu * n)


def experts_regret(rounds: ArrayLike, *, experts: int) -> Any:
    """The regret of multiplicative weights on losses in [-1, 1].

        √(2T ln m)

    Args:
        rounds: `T`, or an array of such numbers.
        experts: their number `m`.

    Returns:
        The bound, for each `T`.

    Example:
        >>> from optjax import theory
        >>> print(theory.experts_regret(100, experts=2).round(2))
        11.77
    """
    return np.sqrt(2 * _count(rounds) * np.log(experts))


def lower_bound(k: ArrayLike, *, L: float, R: float) -> Any:
    """The excess that no method in the span of its gradients beats on `theory.worst_case_quadratic`.

        3LR² / (32(k + 1)²)

    Args:
        k: the number of steps, or an array of such numbers.
        L: the smoothness, which is the Lipschitz constant of the gradient.
        R: the distance from the start to a solution.

    Returns:
        The bound, for each `k`.

    Example:
        >>> from optjax import theory
        >>> print(theory.lower_bound(1, L=32.0, R=1.0))
        0.75
    """
    return 3 * L * R**2 / (32 * (_count(k) + 1) ** 2)


def steps_needed(bound: Callable[..., Any], accuracy: float, **constants: Any) -> int:
    """Invert a bound.

    Args:
        bound: a function of `k` that falls, such as `theory.fista`.
        accuracy: the positive number that it must reach.
        **constants: its keyword arguments.

    Returns:
        The least `k` at which `bound(k, **constants)` is at most `accuracy`.

    Example:
        >>> from optjax import theory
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
