"""The Gram matrix of some weighted and centred columns, at a cost that follows how many they are."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from optjax.backends.platform import is_sharded
from optjax.core import Array, Module, tree
from optjax.linops.base import FULL, LinearOperator

TILE = 128  # columns: the narrowest product that runs at a CPU's full speed
_LANES = 8  # tiles are a whole number of a CPU's vectors wide
_LEAST_HEIGHT, _MOST_HEIGHT = 256, 1024  # rows in a block: enough for a fast product, and few enough for the cache
_SMALL_DATA, _DATA_PER_BLOCK = 2**21, 6  # beyond so many bytes of data, a block takes a small share of them
_GATHER_BYTES = 24  # for each entry of a tile: its indices and its copies


def tiling(width: int) -> tuple[int, int]:
    """The number and the width of the tiles that cover `width` columns."""
    count = math.ceil(width / TILE)
    return count, width if count == 1 else _LANES * math.ceil(width / count / _LANES)


class Slots(NamedTuple):
    """Room for some columns. The first `used` hold a column's index; the others are empty, and point past the last."""

    rows: Array
    used: Any


def take(array: Array, rows: Array | None) -> Array:
    """`array[rows]`, where an empty slot reads as 0; all of it for None."""
    return array if rows is None else array.at[rows].get(mode="fill", fill_value=0)


def put(part: Array, rows: Array | None, like: Array) -> Array:
    """The inverse of `take`, with zeros in the other rows."""
    return part if rows is None else jnp.zeros_like(like).at[rows].set(part, mode="drop")


class Gram(Module):
    """`Σ_i weights_i (a_i - means)(a_i - means)ᵀ` over the rows `a_i` of some columns of a real matrix.

    It is stored with column j divided by `scales[j]`, so that a narrow dtype can hold it.
    """

    scaled: Array
    scales: Array
    means: Array | None
    used: Array | None  # the slots from here on are empty

    @classmethod
    def of(
        cls,
        A: LinearOperator,
        slots: Slots | None,
        weights: Array,
        squares: Array,
        centre: Array | None,
        dtype: Any,
        skips_rows: bool = False,
    ) -> Self:
        """`squares` and `centre` are near the mean square and the mean of each column; with no centre, means are 0.

        The slots fill whole tiles, the empty ones last. Only the tiles in use are computed, each pair once. If it
        `skips_rows`, those of no weight cost nothing.
        """
        (samples, features), mass = A.shape, jnp.sum(weights)
        chosen = jnp.arange(math.prod(tiling(features))) if slots is None else slots.rows
        (count, tile), filled = tiling(len(chosen)), chosen < features
        scales = jnp.sqrt(jnp.where(filled, take(squares, chosen), 1))
        shift = None if centre is None else take(centre, chosen)
        used = None if slots is None else slots.used
        tiles = count if used is None else jnp.ceil(used / tile).astype(jnp.int32)
        blocks = _block_count(A, len(chosen) * jnp.dtype(dtype).itemsize)
        height, roots = math.ceil(samples / blocks), jnp.sqrt(tree.ratio(weights, mass))
        order = None
        if skips_rows and blocks > 1:
            order = jnp.nonzero(weights, size=blocks * height, fill_value=samples)[0].reshape(blocks, height)
        needed = blocks if order is None else jnp.sum(order[:, 0] < samples)

        def add_block(block: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rows = block * height + jnp.arange(height) if order is None else order[block]
            shares = take(roots, rows) if blocks > 1 else roots

            def add_tile(i: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                (products, firsts, store), own = sums, lambda array: array.reshape(count, tile)[i]
                part = A.submatrix(rows if blocks > 1 else None, own(chosen))
                part = part if shift is None else part - own(shift)
                part = (part * own(filled / scales) * shares[:, None]).astype(dtype)
                store = store.at[i].set(part)
                add_pair = lambda j, total: total.at[i, j].add(_dot(part, store[j]))
                products = _loop(i + 1, add_pair, products, count)
                return products, firsts if shift is None else firsts.at[i].add(_dot(shares.astype(dtype), part)), store

            return _loop(tiles, add_tile, sums, count)

        shapes = (count, count, tile, tile), (count, tile), (count, height, tile)
        products, firsts, _ = _loop(needed, add_block, tuple(jnp.zeros(shape, dtype) for shape in shapes), blocks)
        width = features if slots is None else len(chosen)
        scaled, firsts = _assemble(products, tiles)[:width, :width], firsts.ravel()[:width]
        if shift is not None:
            scaled, shift = scaled - jnp.outer(firsts, firsts), shift[:width] + firsts * scales[:width]
        return cls(scaled, scales[:width] * jnp.sqrt(jnp.where(mass > 0, mass, 1)), shift, used)

    def pooled(self, masses: Array, squares: Array) -> Self:
        """That of all the groups of rows whose matrices are stacked here, if each weighs 1 and is to weigh its mass."""
        mass, scales, dtype = jnp.sum(masses), jnp.sqrt(squares), self.scaled.dtype
        shares, factors = tree.ratio(masses, mass), (self.scales[0] / scales).astype(dtype)
        scaled, means = _dot(shares.astype(dtype), self.scaled) * factors * factors[:, None], None
        if self.means is not None:
            means = _dot(shares.astype(self.means.dtype), self.means)
            offsets = ((self.means - means) / scales * jnp.sqrt(shares)[:, None]).astype(dtype)
            scaled += _dot(offsets, offsets)
        return type(self)(scaled, scales * jnp.sqrt(jnp.where(mass > 0, mass, 1)), means, None)

    def diagonal(self) -> Array:
        return jnp.diagonal(self.scaled) * self.scales**2

    def product(self) -> Callable[..., Array]:
        """`(v, unit=1) ↦ G v`, where `unit` is the rough size of `scales * v` and keeps it in the stored range."""
        width = len(self.scaled)
        sizes = [size for size in (width // 4, width // 2) if size >= TILE and self.used is not None]
        corners = [self.scaled[:size, :size] for size in sizes] + [self.scaled]
        level = 0 if self.used is None else jnp.sum(self.used > jnp.array(sizes))

        def through(corner: Array) -> Callable[[Array], Array]:
            def multiply(v: Array) -> Array:
                # This order of the operands is the faster under vmap.
                result = jnp.moveaxis(_dot(v[: len(corner)], corner), -1, 0)
                return jnp.pad(result, [(0, width - len(corner))] + [(0, 0)] * (v.ndim - 1))

            return multiply

        def times(v: Array, unit: Any = 1.0) -> Array:
            scales = tree.along_rows(self.scales, v)
            narrow = (v * (scales / unit)).astype(self.scaled.dtype)
            return (jax.lax.switch(level, [*map(through, corners)], narrow) * (scales * unit)).astype(v.dtype)

        return times


def _block_count(A: LinearOperator, row_bytes: int) -> int:
    """Into how many blocks to cut the rows, so that one stays in the cache and is far smaller than the data."""
    if is_sharded(A):  # slices of a sharded matrix would travel between devices
        return 1
    data_bytes, gathered_bytes = math.prod(A.shape) * A.dtype.itemsize, _GATHER_BYTES * TILE
    height = min(max(data_bytes // (_DATA_PER_BLOCK * (row_bytes + gathered_bytes)), _LEAST_HEIGHT), _MOST_HEIGHT)
    return math.ceil(A.shape[0] / (_MOST_HEIGHT if data_bytes < _SMALL_DATA else height))


def _dot(a: Array, b: Array) -> Array:
    return jnp.tensordot(a, b, (0, 0), precision=FULL)


def _assemble(lower: Array, used: Any) -> Array:
    """The symmetric matrix with the given tiles on and below its diagonal."""
    count, _, tile, _ = lower.shape

    def place(index: Array, matrix: Array) -> Array:
        i, j = (divide(jnp.int32(index), jnp.int32(used)) for divide in (jax.lax.div, jax.lax.rem))
        return jax.lax.dynamic_update_slice(matrix, jnp.where(i >= j, lower[i, j], lower[j, i].T), (i * tile, j * tile))

    return _loop(used * used, place, jnp.zeros((count * tile,) * 2, lower.dtype), count)


def _loop(count: Any, body: Callable[[Any, Any], Any], value: Any, most: int) -> Any:
    return body(0, value) if most == 1 else jax.lax.fori_loop(0, count, body, value)
