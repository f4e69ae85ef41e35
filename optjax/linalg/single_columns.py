"""Sums over one column of a matrix at a time, in the few operations that a `scalar_loop` may hold.

A `term` gets entries of the column, and those of some vectors over the rows at the same places.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.backends.kernels import scalar_loop
from optjax.core import Array
from optjax.core.slices import entry, window, with_entry

CHUNK, _LANES = 128, 32  # entries for each turn of a loop, and the partial sums that they go into
Term = Callable[..., Array]


def _added_up(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else _added_up(parts[: len(parts) // 2]) + _added_up(parts[len(parts) // 2 :])


class FullColumns(NamedTuple):
    columns: Array  # one to a row, of whole chunks
    places: Any = None  # the row that holds each

    @classmethod
    def of(cls, matrix: Any) -> "FullColumns":
        return cls(jnp.pad(matrix.T, ((0, 0), (0, -len(matrix) % CHUNK))))

    def chosen(self, indices: Array) -> "FullColumns":
        return self._replace(places=indices)

    @property
    def has_all_rows(self) -> bool:
        return True

    def padded(self, vector: Array) -> Array:
        return jnp.pad(vector, (0, self.columns.shape[1] - len(vector)))

    def total(self, j: Array, term: Term, *vectors: Array) -> Array:
        def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            start, sums = carry
            cut = functools.partial(window, starts=(start,), sizes=(CHUNK,))
            terms = term(window(self.columns, (place, start), (1, CHUNK))[0].astype(sums.dtype), *map(cut, vectors))
            return start + CHUNK, sums + _added_up([terms[k : k + _LANES] for k in range(0, CHUNK, _LANES)])

        place, start = entry(self.places, j), (jnp.int32(0), jnp.zeros(_LANES, vectors[0].dtype))
        sums = jax.lax.while_loop(lambda carry: carry[0] < self.columns.shape[1], add, start)[1]
        while len(sums) > 1:
            sums = sums[: len(sums) // 2] + sums[len(sums) // 2 :]
        return sums[0]

    def added(self, j: Array, to: Array, term: Term, *vectors: Array) -> Array:
        return to + term(entry(self.columns, entry(self.places, j)).astype(to.dtype), *vectors)


class SparseColumns(NamedTuple):
    """The entries of column k of the matrix are in the runs from `starts[k]` to `starts[k + 1]`, padded with zeros."""

    values: Array
    rows: Array
    starts: Array
    places: Any = None  # the k of each

    def chosen(self, indices: Array) -> "SparseColumns":
        return self._replace(places=indices)

    @property
    def has_all_rows(self) -> bool:
        return False

    def padded(self, vector: Array) -> Array:
        return vector

    def _over_runs(self, j: Array, visit: Callable[..., Array], start: Array) -> Array:
        def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            run, found = carry
            at = lambda array, k: window(array, (run, k), (1, 1))[0, 0]
            entries = [(at(self.values, k).astype(found.dtype), at(self.rows, k)) for k in range(self.rows.shape[1])]
            return run + 1, visit(found, entries)

        first, end = (entry(self.starts, entry(self.places, j) + side) for side in (0, 1))
        return jax.lax.while_loop(lambda carry: carry[0] < end, step, (first, start))[1]

    def total(self, j: Array, term: Term, *vectors: Array) -> Array:
        def add(total: Array, run: list[tuple[Array, Array]]) -> Array:
            return total + _added_up([term(value, *(entry(v, row) for v in vectors)) for value, row in run])

        return self._over_runs(j, add, jnp.zeros((), vectors[0].dtype))

    def added(self, j: Array, to: Array, term: Term, *vectors: Array) -> Array:
        def add(to: Array, run: list[tuple[Array, Array]]) -> Array:
            for value, row in run:
                to = with_entry(to, row, entry(to, row) + term(value, *(entry(v, row) for v in vectors)))
            return to

        return self._over_runs(j, add, to)


class SomeColumns(NamedTuple):
    """A matrix with all but some of its columns set to zero, whose products cost in proportion to those."""

    columns: Any
    indices: Array  # the first `used` are of those columns
    used: Array
    samples: int

    def apply(self, x: Array) -> Array:
        return _combination(self.columns, self.indices, self.used, x, jnp.zeros(self.samples, x.dtype))

    def adjoint(self, y: Array) -> Array:
        return _totals(self.columns, self.indices, self.used, y, jnp.multiply)

    def column_squares(self, weights: Array) -> Array:
        return _totals(self.columns, self.indices, self.used, weights, lambda a, w: w * a * a)


@jax.custom_batching.sequential_vmap
def _combination(columns: Any, indices: Array, used: Array, x: Array, zeros: Array) -> Array:
    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        coefficient = entry(x, j := entry(indices, carry[0]))
        add = lambda total: columns.added(j, total, lambda a: coefficient * a)
        return carry[0] + 1, jax.lax.cond(coefficient != 0, add, lambda total: total, carry[1])

    return scalar_loop(lambda carry: carry[0] < used, step, (jnp.int32(0), columns.padded(zeros)))[1][: len(zeros)]


def _totals(columns: Any, indices: Array, used: Array, vector: Array, term: Term) -> Array:
    @jax.custom_batching.sequential_vmap
    def run(columns: Any, indices: Array, used: Array, vector: Array) -> Array:
        def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            j = entry(indices, carry[0])
            return carry[0] + 1, with_entry(carry[1], j, columns.total(j, term, vector))

        return scalar_loop(lambda c: c[0] < used, step, (jnp.int32(0), jnp.zeros(len(indices), vector.dtype)))[1]

    return run(columns, indices, used, columns.padded(vector))
