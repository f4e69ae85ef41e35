"""The loss of one sample, and its weighted mean as a function of the predictions."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.autodiff import second_derivatives
from optjax.core.module import Module
from optjax.core.tree import PyTree
from optjax.functions.base import Caveats, Function, forwards


class SampleLoss(Module):
    """A loss of predictions `z` and targets `y`, sample by sample along the first axis, for `LinearModel`.

    Subclass it with annotated fields, and define `value`. `conjugate` adds the duality gap, and `shrinkage` the
    splitting and dual methods. Set `smooth = False` if it has kinks, and `quadratic = True` if each output has the
    same constant second derivative.
    """

    smooth = True
    quadratic = False
    curvature = 0.0  # a typical second derivative, if one is known
    _caveats = Caveats(has_constant=True)

    def value(self, z: Array, y: Array) -> Array:
        """The loss of each sample."""
        raise NotImplementedError(f"{type(self).__name__} does not define value")

    def conjugate(self, slope: Array, y: Array) -> Array:
        """The conjugate in `z` for each sample, at a `slope` within `slope_bounds`."""
        raise NotImplementedError

    @property
    def has_conjugate(self) -> bool:
        return type(self).conjugate is not SampleLoss.conjugate

    @property
    def has_prox(self) -> bool:
        return type(self).shrinkage is not SampleLoss.shrinkage

    def slope_bounds(self, y: Array) -> tuple[Any, Any] | None:
        """The interval, which holds 0, on which the conjugate is finite; None if it is so everywhere."""
        return None

    def fenchel_gap(self, z: Array, slope: Array, y: Array) -> Array:
        """`value + conjugate - z·slope` for each sample, without the cancellation if possible."""
        losses, pairing = self.value(z, y) + self.conjugate(slope, y), tree.product(z, slope)
        return losses - jnp.sum(pairing, axis=range(losses.ndim, z.ndim))

    def shrinkage(self, z: Array, step: Array, y: Array) -> Array:
        """`z` minus its prox."""
        raise NotImplementedError

    def clip_slope(self, slope: Array, y: Array) -> Array:
        """A nearby point at which the conjugate is finite."""
        bounds = self.slope_bounds(y)
        return slope if bounds is None else jnp.clip(slope, *bounds)

    def balance(self, slope: Array, y: Array, weights: Array) -> Array:
        """Nearby valid slopes whose weighted sum over the samples is zero."""
        if self.slope_bounds(y) is None:
            return slope - jnp.sum(weights * slope, axis=0)
        # Shrinking the heavier sign towards 0 cannot leave the interval.
        up, down = (jnp.sum(weights * jnp.maximum(sign * slope, 0), axis=0) for sign in (1, -1))
        return slope * tree.ratio(jnp.minimum(up, down), jnp.where(slope > 0, up, down))


@forwards("loss", "smooth has_prox has_conjugate")
class MeanLoss(Function):
    """`Σ weights_i · loss(z_i, y_i)` as a function of the predictions."""

    loss: SampleLoss
    y: Array
    weights: Array  # they sum to 1

    separable = True

    def _column(self, like: Array) -> Array:
        return tree.along_rows(self.weights, like)

    def _mean(self, terms: Array) -> Array:
        return jnp.sum(self._column(terms) * terms)

    def _slopes(self, v: Array) -> Array:
        return self.loss.clip_slope(tree.ratio(v, self._column(v)), self.y)

    def __call__(self, z: Array) -> Array:
        return self._mean(self.loss.value(z, self.y))

    def prox(self, z: Array, step: PyTree = 1.0) -> Array:
        return z - self.prox_residual(z, step)

    def prox_residual(self, z: Array, step: PyTree) -> Array:
        return self.loss.shrinkage(z, step * self._column(z), self.y).astype(z.dtype)

    @property
    def is_quadratic(self) -> bool:
        return self.loss.quadratic

    def hessian_diagonal(self, z: Array) -> Array:
        if self.loss.quadratic and not self.loss.curvature:
            return jnp.abs(second_derivatives(self, jnp.zeros_like(z)))
        return jnp.broadcast_to(self._column(z) * (self.loss.curvature or 1.0), z.shape)

    def conjugate_value(self, v: Array) -> Array:
        return self._mean(self.loss.conjugate(self._slopes(v), self.y))

    def conjugate_project(self, v: Array) -> Array:
        return (self._column(v) * self._slopes(v)).astype(v.dtype)

    def fenchel_gap(self, z: Array, v: Array) -> Array:
        return self._mean(self.loss.fenchel_gap(z, self._slopes(v), self.y))
