"""A dense matrix as an operator."""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.backends.slabs import sum_of_rows
from optjax.core import Array, tree
from optjax.core.checks import as_data, holds, is_traced
from optjax.linops.base import FULL, LinearOperator, require_leading


class Dense(LinearOperator):
    """A matrix held in full. Neither product transposes or copies it.

    Args:
        matrix: an array of two dimensions.
        name: what error messages call the matrix.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import linops
        >>> print(linops.Dense([[1.0, 2.0], [3.0, 4.0]]).adjoint(jnp.ones(2)))
        [4. 6.]
    """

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

    def column_squares(self, weights: Array) -> Array:
        return sum_of_rows(self.matrix, lambda rows: weights[rows, None] * tree.abs2(self.matrix[rows]))

    def row_squares(self, weights: Array) -> Array:
        # Sharing the squares with column_squares would make the compiler store them.
        return jnp.sum(tree.product(self.matrix * weights, self.matrix), axis=1)

    def column_at(self, index: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(self.matrix, index, axis=1, keepdims=False)

    def stored_matrix(self) -> Array:
        return self.matrix

    def submatrix(self, rows: Array | None, columns: Array) -> Array:
        # Gathering entry by entry fuses with what follows, where whole columns would be transposed twice.
        if rows is None:
            return jnp.take_along_axis(self.matrix, jnp.broadcast_to(columns, (self.shape[0], len(columns))), 1, "clip")
        return self.matrix.at[rows[:, None], columns].get(mode="clip", wrap_negative_indices=False)

    def take_rows(self, indices: Array) -> LinearOperator:
        return self._replace(matrix=self.matrix.at[indices].get(mode="clip"))

    def scale_rows(self, factors: Array) -> LinearOperator:
        return self._replace(matrix=factors[:, None] * self.matrix)

    def _with_columns(self, indices: Array, columns: Array) -> LinearOperator:
        return self._replace(matrix=self.matrix.at[:, indices].set(columns))

    def main_diagonal(self) -> Array:
        return jnp.diagonal(self.matrix)

    def symmetric_part(self) -> LinearOperator:
        if not is_traced(self.matrix) and holds(lambda _, m: m == m.conj().T, self.matrix):
            return self
        return self._replace(matrix=(self.matrix + self.matrix.conj().T) / 2)
