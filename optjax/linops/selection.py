"""Picking entries out of a vector."""

import jax.numpy as jnp

from optjax.core import Array, static
from optjax.linops.base import LinearOperator


class Selection(LinearOperator):
    """`x[indices]` for vectors of length `size`. Indices may repeat."""

    indices: Array
    size: int = static()
    precision: jnp.dtype = static()

    has_orthogonal_columns = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.indices.shape[-1], self.size

    @property
    def dtype(self) -> jnp.dtype:
        return self.precision

    def apply(self, x: Array) -> Array:
        return x[self.indices]

    def adjoint(self, y: Array) -> Array:
        return jnp.zeros((self.size, *y.shape[1:]), y.dtype).at[self.indices].add(y)

    column_squares, row_squares = adjoint, apply  # type: ignore[assignment]  # the entries are 0 and 1
