"""The nuclear norm."""

import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.functions import Norm, Weighted, gauge
from optjax.linalg.spectral import as_matrix, map_singular_values, singular_values
from optjax.sets import SpectralBall


def _lowered(values: Array, threshold: Array) -> tuple[Array, Array]:
    return jnp.where(values < threshold, 0, values - threshold), (values >= threshold).astype(values.dtype)


class Nuclear(Weighted, Norm):
    """The sum of a matrix's singular values, which favours a low rank.

        lam Σ_i σ_i(x)

    Args:
        lam: the weight, a number that is not negative.

    Example:
        >>> from optjax import prox
        >>> print(prox.Nuclear()([[3.0, 0.0], [0.0, -1.0]]))
        4.0
    """

    as_nuclear_norm = property(lambda self: self.lam)

    def __call__(self, x: PyTree) -> Array:
        return self.lam * jnp.sum(singular_values(as_matrix(self, x)[0]))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.prox_and_value(x, step)[0]

    def prox_and_value(self, x: PyTree, step: PyTree) -> tuple[PyTree, Array]:
        matrix, restore = as_matrix(self, x)
        point, values = map_singular_values(_lowered, matrix, jnp.asarray(step * self.lam, tree.real_dtype(matrix)))
        return restore(point), self.lam * jnp.sum(values)

    def conjugate_project(self, v: PyTree) -> PyTree:
        return SpectralBall._unflatten((), (self.lam,)).project(v)

    def conjugate_gauge(self, v: PyTree) -> Array:
        return gauge(singular_values(as_matrix(self, v)[0])[0], self.lam)
