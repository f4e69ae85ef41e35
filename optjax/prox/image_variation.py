"""The total variation of an image."""

import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, brief, static, tree
from optjax.core.checks import as_scalar
from optjax.functions import Function, Norm, Penalty, Weighted, gauge
from optjax.linops import ImageGradient
from optjax.prox.elementwise import L1


class _PixelNorms(Weighted, Norm):
    """`lam` times the sum of the lengths of a vector field, whose components lie along the first axis."""

    def _lengths(self, field: Array) -> Array:
        return tree.safe_sqrt(sum(map(tree.abs2, field), jnp.zeros((), tree.real_dtype(field))))

    def __call__(self, x: PyTree) -> Array:
        return self.lam * jnp.sum(self._lengths(x))

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        lengths, radius = self._lengths(x), step * self.lam
        return (x * jnp.where(lengths < radius, 1, tree.ratio(radius, lengths))).astype(x.dtype)

    def conjugate_gauge(self, v: PyTree) -> Array:
        return gauge(jnp.max(self._lengths(v)), self.lam)


class TV2D(Weighted, Penalty):
    """The total variation of an image. It has no closed-form prox, and `solve` splits it off.

        lam Σ_ij ‖(∇x)_ij‖

    Args:
        lam: the weight, a number that is not negative.
        isotropic: whether a pixel's gradient is measured by its length, and not by its ℓ1 norm.

    Example:
        >>> from optjax import prox
        >>> print(prox.TV2D()([[0.0, 1.0], [0.0, 1.0]]))
        2.0
    """

    isotropic: bool = static()

    def __init__(self, lam: Scalar = 1.0, *, isotropic: bool = True) -> None:
        self.lam, self.isotropic = as_scalar("lam", lam), bool(isotropic)

    def linear_map(self, x: PyTree) -> Array:
        if getattr(x, "ndim", None) != 2:
            raise ValueError(f"TV2D needs x to be one image (2-D), but x is {brief(x)}")
        return ImageGradient(x.shape).apply(x)

    def outer_function(self) -> Function:
        return (_PixelNorms if self.isotropic else L1)._unflatten((), (self.lam,))

    def linear_adjoint(self, y: PyTree, x: PyTree) -> PyTree:
        return ImageGradient(x.shape).adjoint(y)
