"""The loss of one sample, and its weighted mean as a function of the predictions."""

from typing import Any, cast

import jax.numpy as jnp

from optjax.core import Array, Module, PyTree, overrides, tree
from optjax.core.autodiff import second_derivatives
from optjax.functions import Caveats, Function, forwards


class SampleLoss(Module):
    """A loss of predictions `z` and targets `y`, sample by sample along the first axis, for `LinearModel`.

    Subclass it with annotated fields, and define `value`. `conjugate` adds the duality gap, and `shrinkage` the
    splitting and dual methods. Set `smooth = False` if it has kinks, and `quadratic = True` if each output has the same
    constant second derivative. `of_residual = True` says that it is a function of `z - y` that is least at 0.

    Example:
        >>> from optjax import losses
        >>> class Quartic(losses.SampleLoss):
        ...     def value(self, z, y):
        ...         return (z - y) ** 4
        >>> print(losses.LinearModel([[1.0], [2.0]], [1.0, 0.0], Quartic())([1.0]))
        8.0
    """

    smooth = True
    quadratic = False
    of_residual = cast(Any, None)  # not known
    curvature = 0.0  # a typical second derivative, if one is known
    _caveats = Caveats(has_constant=True)

    def value(self, z: Array, y: Array) -> Array:
        """The loss of each sample.

        Args:
            z: the predictions, a row for each sample.
            y: the targets, likewise.

        Returns:
            A vector.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define value")

    def conjugate(self, dual: Array, y: Array) -> Array:
        """The conjugate in `z` for each sample, at a `dual` within `dual_bounds`."""
        raise NotImplementedError

    @property
    def has_conjugate(self) -> bool:
        """Whether it defines `conjugate`."""
        return overrides(self, SampleLoss, "conjugate")

    @property
    def has_prox(self) -> bool:
        """Whether it defines `shrinkage`."""
        return overrides(self, SampleLoss, "shrinkage")

    def dual_bounds(self, y: Array) -> tuple[Any, Any] | None:
        """The interval, which holds 0, on which the conjugate is finite; None if it is so everywhere."""
        return None

    def fenchel_gap(self, z: Array, dual: Array, y: Array) -> Array:
        """`value + conjugate - z·dual` for each sample, without the cancellation if possible."""
        losses, pairing = self.value(z, y) + self.conjugate(dual, y), tree.product(z, dual)
        return losses - jnp.sum(pairing, axis=range(losses.ndim, z.ndim))

    def shrinkage(self, z: Array, step: Array, y: Array) -> Array:
        """`z` minus its prox."""
        raise NotImplementedError

    def clip_dual(self, dual: Array, y: Array) -> Array:
        """A nearby point at which the conjugate is finite."""
        bounds = self.dual_bounds(y)
        return dual if bounds is None else jnp.clip(dual, *bounds)

    def balance(self, dual: Array, y: Array, weights: Array) -> Array:
        """A nearby dual point whose weighted sum over the samples is zero."""
        if self.dual_bounds(y) is None:
            return dual - jnp.sum(weights * dual, axis=0)
        # Shrinking the heavier sign towards 0 cannot leave the interval.
        up, down = (jnp.sum(weights * jnp.maximum(sign * dual, 0), axis=0) for sign in (1, -1))
        return dual * tree.ratio(jnp.minimum(up, down), jnp.where(dual > 0, up, down))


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

    def _duals(self, v: Array) -> Array:
        return self.loss.clip_dual(tree.ratio(v, self._column(v)), self.y)

    def __call__(self, z: Array) -> Array:
        return self._mean(self.loss.value(z, self.y))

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
        return self._mean(self.loss.conjugate(self._duals(v), self.y))

    def conjugate_project(self, v: Array) -> Array:
        return (self._column(v) * self._duals(v)).astype(v.dtype)

    def fenchel_gap(self, z: Array, v: Array) -> Array:
        return self._mean(self.loss.fenchel_gap(z, self._duals(v), self.y))
