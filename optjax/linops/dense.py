"""A dense matrix as an operator."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.checks import as_data, holds, is_traced
from optjax.linops.base import FULL, LinearOperator, require_leading


class Dense(LinearOperator):
    """A matrix held in full. Neither product transposes or copies it."""

    matrix: Array

    def __init__(self, matrix: Any, *, name: str = "matrix") -> None:
        self.matrix = as_data(name, matrix, ndim=(2,))

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    def apply(self, x: Array) -> Array:
        require_leading(self, x, 1)
        return jnp.tensordot(self.matrix, x, (1, 0), precision=FULL)

    def adjoint(self, y: Array) -> Array:
        require_leading(self, y, 0)
        return jnp.moveaxis(jnp.tensordot(jnp.conj(y), self.matrix, (0, 0), precision=FULL), -1, 0).conj()

    def _column_squares(self, weights: Array) -> Array:
        columns = self.shape[1]
        if columns <= 4096:
            return jnp.sum(weights[:, None] * tree.abs2(self.matrix), axis=0)

        # On a CPU, JAX 0.10 takes ten times as long over that sum when rows are longer.
        def fill(index: Array, squares: Array) -> Array:
            block = jax.lax.dynamic_slice_in_dim(self.matrix, 128 * index, 128, axis=1)
            part = (weights @ tree.abs2(block)).astype(squares.dtype)
            return jax.lax.dynamic_update_slice_in_dim(squares, part, 128 * index, axis=0)

        return jax.lax.fori_loop(0, -(-columns // 128), fill, jnp.zeros(columns, weights.dtype))

    def _row_squares(self, weights: Array) -> Array:
        # Sharing the squares with _column_squares would make the compiler store them.
        return jnp.sum(tree.product(self.matrix * weights, self.matrix), axis=1)

    def _column(self, index: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(self.matrix, index, axis=1, keepdims=False)

    def _rows(self, indices: Array) -> LinearOperator:
        return self._replace(matrix=self.matrix.at[indices].get(mode="clip"))

    def _main_diagonal(self) -> Array:
        return jnp.diagonal(self.matrix)

    def _symmetric_part(self) -> LinearOperator:
        if not is_traced(self.matrix) and holds(lambda _, m: m == m.conj().T, self.matrix):
            return self
        return self._replace(matrix=(self.matrix + self.matrix.conj().T) / 2)
