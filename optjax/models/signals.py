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
    """`‖x - signal‖²/2 + lam·‖Dx‖²/2`, where `D` takes differences of the given `order` along a 1-D signal."""
    signal = as_data("signal", signal, ndim=(1,))
    roughness = prox.Tikhonov(lam, linops.Difference(len(signal), order))
    return Started(prox.Translated(prox.SquaredL2(), signal), roughness, signal)


@lenient
def tv_denoising(signal: Any, lam: Scalar, *, isotropic: bool = True) -> Composite:
    """`‖x - signal‖²/2 + lam·TV(x)`, for a 1-D signal or a 2-D image. `isotropic` is as for `prox.TV2D`.

    >>> print(optjax.solve(models.tv_denoising([0.0, 1.0, 5.0, 6.0], 1.0)).x.round(2))
    [1. 1. 5. 5.]
    """
    signal = as_data("signal", signal, ndim=(1, 2))
    variation = prox.TV1D(lam) if signal.ndim == 1 else prox.TV2D(lam, isotropic=isotropic)
    return Started(prox.Translated(prox.SquaredL2(), signal), variation, signal)
