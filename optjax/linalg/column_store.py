"""Copies of some columns of a matrix, each gathered once, and their Gram matrix as it grows."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from optjax.backends.kernels import scalar_loop
from optjax.core import Array, Module, static, tree
from optjax.core.control import shared_like
from optjax.core.slices import entry, window, with_entry, with_window
from optjax.linalg.gram import TILE, Gram, Slots, take
from optjax.linalg.single_columns import CHUNK, FullColumns
from optjax.linops.base import FULL, LinearOperator

_MOST_HEIGHT = 1024  # rows in a block of a product, which stays in the cache
_RUN = 64  # rows that are gathered together
_FARTHEST = 1e15  # in a column's units. Only a sample of no weight is beyond it


class Coding(NamedTuple):
    """Column j is held in float32, as `(a - origins[j]) / units[j]`."""

    origins: Array
    units: Array

    def of(self, indices: Array) -> "Coding":
        return Coding(*(numbers.at[indices].get(mode="clip") for numbers in self))


class ColumnStore(Module):
    indices: Array  # of the column in each slot; an empty slot points past the last
    columns: Array  # one to a row, padded to whole blocks
    turn: Array  # slots are filled in a cycle, which has gone so far
    coding: Coding | None  # None for exact copies
    # Of the weighted, shifted and scaled columns: the Gram matrix, the means, and for how many tiles they hold.
    moments: tuple[Array, Array, Array] | None
    shape: tuple[int, int] = static()  # of the whole matrix

    @classmethod
    def empty(cls, A: LinearOperator, tiles: int, keeps_gram: bool, coding: Coding | None = None) -> Self:
        (samples, features), room = A.shape, tiles * TILE
        columns = jnp.zeros((room, math.prod(_blocks(samples))), A.dtype if coding is None else jnp.float32)
        coding, moments = coding and shared_like(coding, A.column_at(jnp.int32(0))[0]), _no_moments(room)
        indices = jnp.full(room, features, jnp.int32)
        return cls(indices, columns, jnp.int32(0), coding, moments if keeps_gram else None, A.shape)

    @property
    def tiles(self) -> Array:
        """How many are in use."""
        return (jnp.minimum(self.turn, len(self.indices)) + TILE - 1) // TILE

    def at(self, places: Array) -> FullColumns:
        return FullColumns(self.columns, places)

    def holding(self, A: LinearOperator, chosen: Slots) -> tuple[Self, Array]:
        """The store with the `chosen` columns, and the slot of each. When it is full, they take the place of others."""
        features, room = self.shape[1], len(self.indices)
        slots = jnp.full(features, room, jnp.int32).at[self.indices].set(jnp.arange(room, dtype=jnp.int32), mode="drop")
        held = slots.at[chosen.rows].get(mode="fill", fill_value=room)
        is_taken, slot_at = jnp.zeros(room, bool).at[held].set(True, mode="drop"), lambda turn: turn % room

        def assign(k: Array, carry: tuple[Array, Array, Array, Slots]) -> tuple[Array, Array, Array, Slots]:
            turn, indices, places, new = carry
            turn = jax.lax.while_loop(lambda turn: entry(is_taken, slot_at(turn)), lambda turn: turn + 1, turn)
            slot, column = slot_at(turn), jnp.int32(entry(chosen.rows, k))
            new = Slots(with_entry(new.rows, new.used, slot), new.used + 1)
            return turn + 1, with_entry(indices, slot, column), with_entry(places, k, slot), new

        def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            k, so_far = carry
            return k + 1, jax.lax.cond(entry(held, k) == room, lambda c: assign(k, c), lambda c: c, so_far)

        start = jnp.int32(0), (self.turn, self.indices, held, Slots(jnp.full(room, room, jnp.int32), jnp.int32(0)))
        turn, indices, places, new = scalar_loop(lambda carry: carry[0] < chosen.used, step, start)[1]
        moments = self.moments and (*self.moments[:2], jnp.minimum(self.moments[2], jnp.min(new.rows) // TILE))
        columns = _with_copies(self.columns, A.stored_matrix(), indices, new, self.coding)
        return self._replace(indices=indices, columns=columns, turn=turn, moments=moments), places

    def apply(self, part: Array) -> Array:
        """The product with coefficients for the slots, which are 0 for the empty ones."""
        (blocks, height), parts = _blocks(self.shape[0]), part.reshape(-1, TILE, *part.shape[1:])

        def add(turn: Array, total: Array) -> Array:
            tile, block = turn // blocks, turn % blocks
            product = jnp.tensordot(self._block(tile, block), entry(parts, tile), (0, 0), precision=FULL)
            return with_entry(total, block, entry(total, block) + product)

        zeros = jnp.zeros((blocks, height, *part.shape[1:]), jnp.result_type(self.columns, part))
        total = jax.lax.fori_loop(jnp.int32(0), self.tiles * blocks, add, zeros)
        return total.reshape(-1, *part.shape[1:])[: self.shape[0]]

    def _block(self, tile: Array, block: Array) -> Array:
        height = _blocks(self.shape[0])[1]
        part = window(self.columns, (tile * TILE, block * height), (TILE, height))
        if self.coding is None:
            return part
        origins, units = self.coding.of(window(self.indices, (tile * TILE,), (TILE,)))
        return origins[:, None] + units[:, None] * part

    def with_gram(self, weights: Array, squares: Array, centre: Array | None, is_wanted: Any) -> tuple[Self, Gram]:
        """The arrays are as for `Gram.of`. A store that keeps its Gram matrix must always get the same ones."""
        (blocks, height), mass, chosen = _blocks(self.shape[0]), jnp.sum(weights), self.indices.reshape(-1, TILE)
        roots = jnp.pad(jnp.sqrt(tree.ratio(weights, mass)), (0, blocks * height - len(weights))).reshape(blocks, -1)
        filled, shifts = chosen < len(squares), None if centre is None else take(centre, chosen)
        scales = jnp.sqrt(jnp.where(filled, take(squares, chosen), 1))

        def standardised(tile: Array, block: Array) -> Array:
            part = self._block(tile, block) - (0 if shifts is None else entry(shifts, tile)[:, None])
            return (part * entry(filled / scales, tile)[:, None] * entry(roots, block)).astype(jnp.float32)

        def add_tile(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            def add_block(block: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
                (products, means), new = sums, standardised(i, block)

                def add_pair(j: Array, products: Array) -> Array:
                    product = jnp.tensordot(standardised(j, block), new, (1, 1), precision=FULL)
                    return with_entry(products, j, entry(products, j) + product)

                if shifts is not None:
                    means += jnp.matmul(new, entry(roots, block).astype(new.dtype), precision=FULL)
                return jax.lax.fori_loop(jnp.int32(0), i + 1, add_pair, products), means

            zeros = jnp.zeros((len(chosen), TILE, TILE), jnp.float32), jnp.zeros(TILE, jnp.float32)
            products, new_means = jax.lax.fori_loop(jnp.int32(0), jnp.int32(blocks), add_block, zeros)
            strip, means = products.reshape(-1, TILE), with_window(carry[1], (i * TILE,), new_means)
            strip = strip if shifts is None else strip - jnp.outer(means, new_means)
            return with_window(with_window(carry[0], (0, i * TILE), strip), (i * TILE, 0), strip.T), means

        *moments, known = self.moments or _no_moments(len(self.indices))
        count = jnp.where(is_wanted, self.tiles, known)
        matrix, means = jax.lax.fori_loop(known, count, add_tile, tuple(moments))
        centres = None if shifts is None else shifts.ravel() + means * scales.ravel()
        gram = Gram(matrix, scales.ravel() * jnp.sqrt(jnp.where(mass > 0, mass, 1)), centres, self.tiles * TILE)
        return self._replace(moments=self.moments and (matrix, means, count)), gram


@jax.custom_batching.sequential_vmap
def _with_copies(columns: Array, matrix: Array, indices: Array, new: Slots, coding: Coding | None) -> Array:
    """One sweep down the rows fills all `new` slots, and so reads no line of memory twice."""
    height = min(_RUN, len(matrix))

    def copy_run(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        top = jnp.minimum(carry[0], len(matrix) - height)

        def copy(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            j = entry(indices, slot := entry(new.rows, carry[0]))
            part = window(matrix, (top, j), (height, 1)).reshape(1, height)
            if coding is not None:
                part = jnp.clip((part - entry(coding.origins, j)) * (1 / entry(coding.units, j)), -_FARTHEST, _FARTHEST)
            return carry[0] + 1, with_window(carry[1], (slot, top), part.astype(columns.dtype))

        return carry[0] + height, jax.lax.while_loop(lambda c: c[0] < new.used, copy, (jnp.int32(0), carry[1]))[1]

    return scalar_loop(lambda carry: carry[0] < len(matrix), copy_run, (jnp.int32(0), columns))[1]


def _blocks(samples: int) -> tuple[int, int]:
    """Their number and height."""
    count = math.ceil(samples / _MOST_HEIGHT)
    return count, CHUNK * math.ceil(samples / count / CHUNK)


def _no_moments(room: int) -> tuple[Array, Array, Array]:
    return jnp.zeros((room, room), jnp.float32), jnp.zeros(room, jnp.float32), jnp.int32(0)
