"""An orthonormal basis for some columns of a matrix, which enter and leave one at a time.

Its rows are stored in blocks, and only the blocks in use are read, so the cost follows the number of those columns.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, lane_max, tree
from optjax.linops.base import dot

_BLOCK = 8
_SWEEPS = 2  # of Gram and Schmidt's: the second removes the rounding of the first


class Basis(NamedTuple):
    """A row is an image, then the move of the entries that has this image. The images are orthonormal."""

    table: Array
    is_used: Array  # for each row
    is_member: Array  # for each column
    depth: Array  # blocks that any lane has used

    @classmethod
    def empty(cls, height: int, count: int, dtype: Any) -> "Basis":
        blocks = -(-min(height, count) // _BLOCK)
        table = jnp.zeros((blocks, _BLOCK, height + count), dtype)
        return cls(table, jnp.zeros(blocks * _BLOCK, bool), jnp.zeros(count, bool), jnp.int32(0))

    @property
    def height(self) -> int:
        return self.table.shape[2] - len(self.is_member)

    def _block(self, index: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(self.table, index, keepdims=False, allow_negative_indices=False)

    def split(self, v: Array, sweeps: int = _SWEEPS) -> tuple[Array, Array]:
        """The part of `v` that the members cannot explain, and their coefficients."""
        is_image = jnp.arange(self.table.shape[2]) < self.height

        def reduced(turn: Array, row: Array) -> Array:
            block = self._block(jax.lax.rem(turn, self.depth))
            return row - dot(dot(block, row * is_image), block)

        row = jax.lax.fori_loop(0, sweeps * self.depth, reduced, jnp.pad(v, (0, len(self.is_member))))
        return row[: self.height], jnp.where(self.is_member, -row[self.height :], 0)

    def joined(self, entry: Array, parts: tuple[Array, Array], length: Array, enters: Array) -> "Basis":
        """If it `enters`, with the column whose `split` has these parts, the first of that `length`."""
        slot, is_entry = jax.lax.argmin(self.is_used.astype(jnp.int8), 0, jnp.int32), self._is(entry)
        enters &= ~self.is_used[slot]
        row = jnp.where(enters, jnp.concatenate([parts[0], is_entry - parts[1]]) / length, 0)
        block, place = jax.lax.div(slot, jnp.int32(_BLOCK)), jax.lax.rem(slot, jnp.int32(_BLOCK))
        table = self.table.at[block, place].add(row, mode="promise_in_bounds", wrap_negative_indices=False)
        is_used, depth = self.is_used | enters & (jnp.arange(len(self.is_used)) == slot), lane_max(enters * (block + 1))
        return Basis(table, is_used, self.is_member | enters & is_entry, jnp.maximum(self.depth, depth))

    def without(self, entry: Array, leaves: Array) -> "Basis":
        """If it `leaves`. A reflection leaves one row that moves the entry, and that one is dropped."""
        weights = jnp.where(leaves, self.table[:, :, self.height + entry], 0)
        is_slot = leaves & (jnp.arange(weights.size) == jnp.argmax(jnp.abs(weights))).reshape(weights.shape)
        normal = weights + is_slot * jnp.sign(weights) * jnp.sqrt(jnp.vdot(weights, weights))
        scaled, depth = tree.ratio(2 * normal, jnp.sum(normal**2)), self.depth * lane_max(leaves)
        add = lambda index, total: total + dot(normal[index], self._block(index))
        mirror = jax.lax.fori_loop(0, depth, add, jnp.zeros_like(self.table[0, 0]))
        is_member = self.is_member & ~(leaves & self._is(entry))
        stays = jnp.pad(is_member, (self.height, 0), constant_values=True)

        def reflected(index: Array, table: Array) -> Array:
            block = self._replace(table=table)._block(index) - scaled[index][:, None] * mirror
            block = jnp.where(stays & ~is_slot[index][:, None], block, 0)
            return jax.lax.dynamic_update_index_in_dim(table, block, index, 0, allow_negative_indices=False)

        table = jax.lax.fori_loop(0, depth, reflected, self.table)
        return Basis(table, self.is_used & ~is_slot.ravel(), is_member, self.depth)

    def _is(self, entry: Array) -> Array:
        return jnp.arange(len(self.is_member)) == entry
