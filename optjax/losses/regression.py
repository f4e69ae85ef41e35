"""Losses for regression."""

import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.losses.linear import LinearLoss, SampleLoss


class _Squared(SampleLoss):
    quadratic = True

    def value(self, z: Array, y: Array) -> Array:
        return tree.abs2(z - y) / 2

    def conjugate(self, slope: Array, y: Array) -> Array:
        return tree.abs2(slope) / 2 + jnp.real(jnp.conj(slope) * y)

    def fenchel_gap(self, z: Array, slope: Array, y: Array) -> Array:
        return tree.abs2(z - y - slope) / 2


class LeastSquares(LinearLoss):
    """The mean over samples of `|a·x - y|² / 2`.

    `y` may have a column for each of several outputs. With `intercept=True` the argument is
    `(coef, intercept)`. `sample_weight` makes the mean a weighted one.

    >>> print(losses.LeastSquares([[1, 0], [0, 1]], [1, 3])([1.0, 1.0]))
    1.0
    """

    def _sample_loss(self) -> SampleLoss:
        return _Squared()
