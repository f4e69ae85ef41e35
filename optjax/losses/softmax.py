"""The loss for any number of classes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import xlogy

from optjax.core import Array, tree
from optjax.functions import Caveats
from optjax.losses.labels import as_one_hot
from optjax.losses.linear import RealLoss
from optjax.losses.sample_loss import SampleLoss


class _CrossEntropy(SampleLoss):
    """Rows of `y` are one-hot, and a dual point is a row of probabilities minus that."""

    curvature = 1 / 4  # the most that it can be
    _caveats = Caveats()

    def value(self, z: Array, y: Array) -> Array:
        margins = z - jnp.sum(y * z, axis=-1, keepdims=True)
        peak = jax.lax.stop_gradient(jnp.max(margins, axis=-1))
        # Leaving the true class's term out of the sum keeps the digits of a loss near 0.
        others = jnp.sum((1 - y) * jnp.exp(margins - peak[..., None]), axis=-1)
        return peak + jnp.log1p(jnp.expm1(-peak) + others)

    def conjugate(self, dual: Array, y: Array) -> Array:
        probabilities = jnp.maximum(dual + y, 0)
        return jnp.sum(xlogy(probabilities, probabilities), axis=-1)

    def fenchel_gap(self, z: Array, dual: Array, y: Array) -> Array:
        margins = z - jnp.sum(y * z, axis=-1, keepdims=True)
        return self.value(z, y) + self.conjugate(dual, y) - jnp.sum(margins * dual, axis=-1)

    def clip_dual(self, dual: Array, y: Array) -> Array:
        wrong = (1 - y) * jnp.maximum(dual, 0)
        wrong /= jnp.maximum(jnp.sum(wrong, axis=-1, keepdims=True), 1)
        return wrong - y * jnp.sum(wrong, axis=-1, keepdims=True)

    def balance(self, dual: Array, y: Array, weights: Array) -> Array:
        # Mix in the least of one shared row of probabilities that brings each class to its true share.
        excess, shares = jnp.sum(weights * dual, axis=0), jnp.sum(weights * y, axis=0)
        mix = jnp.clip(jnp.max(tree.ratio(excess, excess + shares)), 0, 1)
        return (1 - mix) * (dual - excess) + mix * (shares - y)


class Softmax(RealLoss):
    """The cross-entropy of a linear classifier. `x` has a column for each class, in sorted order.

        mean_i (log Σ_k exp(z_ik) - z_{i,y_i}),    z = Ax

    Args:
        A: the features, a row for each sample: an array, a data frame, a sparse matrix or an operator.
        y: the label of each sample, of any kind that sorts.
        intercept: whether `x` is the pair `(coef, intercept)`, and not the coefficients alone.
        sample_weight: a weight for each sample in the mean; by default all are equal.
        classes: their number `k`, if the labels are 0 to k - 1. They may then be traced, or miss a class. By default it
            is read from `y`.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import losses
        >>> print(f"{losses.Softmax(jnp.eye(3), ['a', 'b', 'c'])(jnp.zeros((3, 3))):.3f}")
        1.099
    """

    def __init__(
        self, A: Any, y: Any, *, intercept: bool = False, sample_weight: Any = None, classes: int | None = None
    ) -> None:
        super().__init__(A, (y, classes), intercept=intercept, sample_weight=sample_weight)

    def _clean_targets(self, y: Any) -> Array:
        return as_one_hot(y[0], y[1], self._real_dtype)

    def per_sample_loss(self) -> SampleLoss:
        return _CrossEntropy()
