"""Copies of some columns of a matrix, gathered once and a tile at a time, and their Gram matrix as it grows."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp

from optjax.core import Array, Module, static, tree
from optjax.core.kernels import entry, unfused, window, with_entry, with_window
from optjax.linalg.gram import TILE, Gram, take
from optjax.linalg.single_columns import CHUNK, FullColumns
from optjax.linops.base import FULL, LinearOperator

_LOWEST = -1e38
_MOST_HEIGHT = 1024  # rows in a block, which stays in the cache while it is transposed


class ColumnStore(Module):
    indices: Array  # of the column in each slot; an empty slot points past the last
    columns: Array  # one to a row, padded to whole blocks
    count: Array  # of the tiles in use
    # Of the weighted, shifted and scaled columns: the Gram matrix, the means, and for how many tiles they hold.
    moments: tuple[Array, Array, Array] | None
    shape: tuple[int, int] = static()  # of the whole matrix

    @classmethod
    def empty(cls, A: LinearOperator, tiles: int, keeps_gram: bool) -> Self:
        (samples, features), room = A.shape, tiles * TILE
        columns = jnp.zeros((room, math.prod(_blocks(samples))), A.dtype)
        moments = _no_moments(room) if keeps_gram else None
        return cls(jnp.full(room, features, jnp.int32), columns, jnp.int32(0), moments, A.shape)

    def at(self, places: Array) -> FullColumns:
        return FullColumns(self.columns, places)

    def holding(self, A: LinearOperator, chosen: Array, priority: Array) -> tuple[Self, Array]:
        """The store with the `chosen` columns, which are those of highest `priority`, and the slot of each.

        The next in priority fill the last tile. A store that has no room for them starts again.
        """
        features, room = self.shape[1], len(self.indices)
        places_in = lambda indices: jnp.full(features, room).at[indices].set(jnp.arange(room), mode="drop")
        is_held = places_in(self.indices) < room
        flags = jnp.stack([chosen < features, ~is_held.at[chosen].get(mode="fill", fill_value=True)])
        for_all, for_missing = (jnp.sum(flags, axis=1, dtype=jnp.int32) + TILE - 1) // TILE
        keeps = (self.count + for_missing) * TILE <= room
        moments = self.moments and (*self.moments[:2], keeps * self.moments[2])
        store = self._replace(
            indices=jnp.where(keeps, self.indices, features), count=keeps * self.count, moments=moments
        )
        ranks = jnp.where(keeps & is_held, -jnp.inf, jnp.maximum(priority.astype(jnp.float32), _LOWEST))
        store = store._extended(A, ranks, jnp.where(keeps, self.count + for_missing, for_all))
        return store, places_in(store.indices).at[chosen].get(mode="fill", fill_value=room).astype(jnp.int32)

    def _extended(self, A: LinearOperator, priority: Array, count: Array) -> Self:
        """With `count` tiles in use. The `priority` is -inf for the columns not to take."""
        blocks, height = _blocks(self.shape[0])

        def add_tile(tile: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            indices, columns, priority = carry
            ranks, best = jax.lax.top_k(priority, TILE)
            best = jnp.sort(jnp.where(ranks > -jnp.inf, best, len(priority)))  # memory is read fastest in order

            def gather(block: Array, columns: Array) -> Array:
                read = lambda: A.submatrix(block * height + jnp.arange(height), best).astype(columns.dtype)
                part = unfused(read, best[0] >= 0)
                turned = unfused(lambda: part.T.ravel(), best[1] >= 0).reshape(TILE, height)
                return with_window(columns, (tile * TILE, block * height), turned)

            columns = jax.lax.fori_loop(jnp.int32(0), jnp.int32(blocks), gather, columns)
            return with_window(indices, (tile * TILE,), best), columns, priority.at[best].set(-jnp.inf, mode="drop")

        indices, columns, _ = jax.lax.fori_loop(self.count, count, add_tile, (self.indices, self.columns, priority))
        return self._replace(indices=indices, columns=columns, count=count)

    def apply(self, part: Array) -> Array:
        """The product with coefficients for the slots, which are 0 for the empty ones."""
        (blocks, height), parts = _blocks(self.shape[0]), part.reshape(-1, TILE, *part.shape[1:])

        def add(turn: Array, total: Array) -> Array:
            tile, block = turn // blocks, turn % blocks
            product = jnp.tensordot(self._block(tile, block), entry(parts, tile), (0, 0), precision=FULL)
            return with_entry(total, block, entry(total, block) + product)

        zeros = jnp.zeros((blocks, height, *part.shape[1:]), jnp.result_type(self.columns, part))
        total = jax.lax.fori_loop(jnp.int32(0), self.count * blocks, add, zeros)
        return total.reshape(-1, *part.shape[1:])[: self.shape[0]]

    def _block(self, tile: Array, block: Array) -> Array:
        height = _blocks(self.shape[0])[1]
        return window(self.columns, (tile * TILE, block * height), (TILE, height))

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
        count = jnp.where(is_wanted, self.count, known)
        matrix, means = jax.lax.fori_loop(known, count, add_tile, tuple(moments))
        centres = None if shifts is None else shifts.ravel() + means * scales.ravel()
        gram = Gram(matrix, scales.ravel() * jnp.sqrt(jnp.where(mass > 0, mass, 1)), centres, self.count * TILE)
        return self._replace(moments=self.moments and (matrix, means, count)), gram


def _blocks(samples: int) -> tuple[int, int]:
    """Their number and height."""
    count = math.ceil(samples / _MOST_HEIGHT)
    return count, CHUNK * math.ceil(samples / count / CHUNK)


def _no_moments(room: int) -> tuple[Array, Array, Array]:
    return jnp.zeros((room, room), jnp.float32), jnp.zeros(room, jnp.float32), jnp.int32(0)
