"""Denoising: the solution is the signal, near the one given and with a penalty on its roughness."""

from typing import Any

from optjax import linops, prox
from optjax.core import Scalar
from optjax.core.checks import as_data
from optjax.core.modes import lenient
from optjax.models.base import Started
from optjax.problems import Composite


@lenient
def tikhonov_smoothing(signal: Any, lam: Scalar, *, order: int = 2) -> Composite:
    """A smooth signal near a noisy one.

        ‖x - signal‖² / 2 + lam·‖Dx‖² / 2

    Args:
        signal: a vector.
        lam: the weight of the penalty.
        order: that of the differences which `D` takes. The default leaves a straight line as it is.

    Returns:
        A problem whose solution is the smoothed signal.

    Example:
        >>> import optjax
        >>> from optjax import models
        >>> print(optjax.solve(models.tikhonov_smoothing([0.0, 7.0, 0.0], 1.0)).x.round(2))
        [2. 3. 2.]
    """
    signal = as_data("signal", signal, ndim=(1,))
    roughness = prox.Tikhonov(lam, linops.Difference(len(signal), order))
    return Started(prox.Translated(prox.SquaredL2(), signal), roughness, signal)


@lenient
def tv_denoising(signal: Any, lam: Scalar, *, isotropic: bool = True) -> Composite:
    """A piecewise constant signal or image near a noisy one.

        ‖x - signal‖² / 2 + lam·Σ ‖∇x‖

    Args:
        signal: a vector, or an image as a matrix.
        lam: the weight of the penalty.
        isotropic: whether a pixel's gradient is measured by its length, and not by its ℓ1 norm.

    Returns:
        A problem whose solution is the denoised signal.

    Example:
        >>> import optjax
        >>> from optjax import models
        >>> print(optjax.solve(models.tv_denoising([0.0, 1.0, 5.0, 6.0], 1.0)).x.round(2))
        [1. 1. 5. 5.]
    """
    signal = as_data("signal", signal, ndim=(1, 2))
    variation = prox.TV1D(lam) if signal.ndim == 1 else prox.TV2D(lam, isotropic=isotropic)
    return Started(prox.Translated(prox.SquaredL2(), signal), variation, signal)
