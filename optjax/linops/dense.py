"""A dense matrix as an operator."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, tree
from optjax.core.checks import as_data, holds, is_traced
from optjax.core.kernels import is_sharded
from optjax.linops.base import FULL, LinearOperator, require_leading

_SLABS = 16  # of rows: few enough to be added in one kernel
_LARGE = 2**25  # entries, from which twice as many slabs keep their sum in the cache
_CACHED = 2**20  # so many entries stay in the cache, where the order of a sum does not matter


def is_summed_in_slabs(matrix: Any) -> bool:
    # Slices of a sharded matrix would travel between devices.
    return matrix.size >= _CACHED and matrix.shape[0] >= _SLABS and not is_sharded(matrix)


def sum_of_rows(matrix: Array, term: Callable[[slice], Array]) -> Array:
    """The sum down the columns of `term`, which gives some rows of an array like `matrix`."""
    if not is_summed_in_slabs(matrix):
        return jnp.sum(term(slice(None)), axis=0)
    # A CPU adds whole slabs in one pass, where a plain sum down the columns takes from 3 to 30.
    slabs = min(_SLABS * (1 + (matrix.size >= _LARGE)), len(matrix))
    height = len(matrix) // slabs
    folded = functools.reduce(jnp.add, (term(slice(k * height, (k + 1) * height)) for k in range(slabs)))
    total = lambda rows: jnp.matmul(jnp.ones(len(rows), rows.dtype), rows, precision=FULL)
    return total(folded) + total(term(slice(slabs * height, None)))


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
