"""The per-sample losses that are piecewise linear or quadratic in the residual `z - y`."""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, Scalar, static
from optjax.functions import Caveats
from optjax.losses.sample_loss import SampleLoss


class Piecewise(SampleLoss):
    """`max over u in [-below, above] of u·(z - y) - softness·u²/2`.

    With `by_label`, the two bounds swap for the samples whose label is -1.
    """

    below: Scalar
    above: Scalar
    softness: float = static(default=0.0)
    by_label: bool = static(default=False)
    _caveats = Caveats()
    of_residual = property(lambda self: not self.by_label)

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.softness > 0

    def dual_bounds(self, y: Array) -> tuple[Any, Any]:
        if not self.by_label:
            return -self.below, self.above
        return jnp.where(y > 0, -self.below, -self.above), jnp.where(y > 0, self.above, self.below)

    def value(self, z: Array, y: Array) -> Array:
        residual, (low, high) = z - y, self.dual_bounds(y)
        if not self.smooth:
            return residual * jnp.where(residual > 0, high, jnp.where(residual < 0, low, 0))
        dual = residual / self.softness
        dual = jnp.where(dual <= low, low, jnp.where(dual >= high, high, dual))
        return dual * (residual - self.softness * dual / 2)

    def conjugate(self, dual: Array, y: Array) -> Array:
        return dual * (y + self.softness * dual / 2)

    def fenchel_gap(self, z: Array, dual: Array, y: Array) -> Array:
        return self.value(z, y) - dual * (z - y - self.softness * dual / 2)

    def shrinkage(self, z: Array, step: Array, y: Array) -> Array:
        low, high = self.dual_bounds(y)
        pulled = (z - y) * (step / (step + self.softness) if self.smooth else 1)
        return jnp.where(pulled <= step * low, step * low, jnp.where(pulled >= step * high, step * high, pulled))
