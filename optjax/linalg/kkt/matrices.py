"""Real matrices whose entries are at hand: in full, on a diagonal, or as a list."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array, Module, static
from optjax.linops.base import LinearOperator, dot
from optjax.linops.patterned import Pattern
from optjax.linops.sparse import Sparse

_AT_ONCE = 64


class Matrix(Module):
    """In full. The other forms override what differs."""

    values: Array

    is_diagonal = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    def times(self, x: Array) -> Array:
        return dot(self.values, x)

    def adjoint(self, y: Array) -> Array:
        return dot(y, self.values)

    def mapped(self, fn: Callable[[Array], Array]) -> Self:
        """`fn` of each entry. It must keep a 0."""
        return self._replace(values=fn(self.values))

    def scaled(self, rows: Array, columns: Array) -> Self:
        return self.mapped(lambda values: rows[:, None] * values * columns)

    def diagonal(self) -> Array:
        return jnp.diagonal(self.values)

    def full(self) -> Array:
        return self.values

    def transposed(self) -> Array:
        return self.full().T


class BothWays(Matrix):
    """With its transpose stored too, since a CPU multiplies by that in half the time."""

    transpose: Array

    def transposed(self) -> Array:
        return self.transpose


class Diagonal(Matrix):
    is_diagonal = True

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), len(self.values)

    def times(self, x: Array) -> Array:
        return self.values * x

    def adjoint(self, y: Array) -> Array:
        return self.times(y)

    def scaled(self, rows: Array, columns: Array) -> Self:
        return self.mapped(lambda values: rows * values * columns)

    def diagonal(self) -> Array:
        return self.values

    def full(self) -> Array:
        return jnp.diag(self.values)


class Listed(Matrix):
    operator: Sparse
    pattern: Pattern = static()

    @classmethod
    def summed(cls, pattern: Pattern, places: np.ndarray, entries: Array) -> Self:
        """Each of `entries` is added at its place in the pattern, or dropped if that is beyond the end."""
        values = jnp.zeros(len(pattern.rows), entries.dtype).at[places].add(entries, mode="drop")
        return cls(values, pattern.filled(values), pattern)

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def is_diagonal(self) -> bool:  # type: ignore[override]
        return bool(np.all(self.pattern.rows == self.pattern.columns))

    def times(self, x: Array) -> Array:
        return self.operator.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self.operator.adjoint(y)

    def mapped(self, fn: Callable[[Array], Array]) -> Self:
        return self._replace(values=(values := fn(self.values)), operator=self.pattern.filled(values))

    def scaled(self, rows: Array, columns: Array) -> Self:
        return self.mapped(lambda values: rows[self.pattern.rows] * values * columns[self.pattern.columns])

    def diagonal(self) -> Array:
        return self.operator.main_diagonal()

    def full(self) -> Array:
        return jnp.zeros(self.shape, self.values.dtype).at[self.pattern.rows, self.pattern.columns].set(self.values)


def in_full(op: LinearOperator) -> Array:
    if (matrix := op.stored_matrix()) is not None:
        return matrix
    if hasattr(op, "scattered") and (matrix := op.scattered()) is not None:
        return matrix
    if op.shape[0] < op.shape[1]:
        return of_unit_vectors(op.adjoint, op.shape[0], op.dtype)
    return of_unit_vectors(op.apply, op.shape[1], op.dtype).T


def of_unit_vectors(product: Callable[[Array], Array], size: int, dtype: Any) -> Array:
    """Their images, as rows. A few are taken at a time, since a sparse product holds a number for each entry."""
    count = -(-size // _AT_ONCE)
    units = jnp.eye(count * -(-size // count), size, dtype=dtype).reshape(count, -1, size)
    images = jax.vmap(product)(units[0]) if count == 1 else jax.lax.map(jax.vmap(product), units)
    return images.reshape(-1, images.shape[-1])[:size]


def full_pattern(shape: tuple[int, int]) -> Pattern:
    rows, columns = np.indices(shape).reshape(2, -1)
    return Pattern(rows, columns, shape)


def entries_of(op: Any) -> Array:
    """In the order of its pattern, or else of the full one."""
    return op.entries if hasattr(op, "pattern") else in_full(op).ravel()


def joined(parts: Sequence[tuple[Pattern, int]], shape: tuple[int, int]) -> tuple[Pattern, np.ndarray]:
    """The union of patterns that each start at some row, and the places in it of their entries, for `summed`."""
    key = lambda part, first: (part.rows.astype(np.int64) + first) * shape[1] + part.columns
    keys = np.concatenate([np.zeros(0, np.int64), *(np.where(part.rows < 0, -1, key(part, at)) for part, at in parts)])
    distinct = np.unique(keys[keys >= 0])
    places = np.where(keys < 0, len(distinct), np.searchsorted(distinct, keys)).astype(np.int32)
    return Pattern(distinct // shape[1], distinct % shape[1], shape), places
