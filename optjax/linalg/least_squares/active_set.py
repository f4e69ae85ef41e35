"""Least squares within bounds, exactly, by Lawson and Hanson's active-set method.

It frees one column at a time, needs no Gram matrix, and always ends.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, lane_max, tree, when
from optjax.linalg.least_squares.basis import Basis
from optjax.linalg.least_squares.design import Design

_PIVOTS_A_COLUMN, _EXTRA_PIVOTS = 10, 50


class _Columns(NamedTuple):
    x: Array
    residual: Array
    basis: Basis  # of the free columns
    is_barred: Array  # it has been tried since the last gain
    is_fresh: Array  # whether the residual has been recomputed since then
    is_open: Array
    pivots: Array


def within_bounds(design: Design, target: Array, lower: Array, upper: Array, x0: Array) -> Array:
    """The minimiser of `‖design·x - target‖`, from a point within the bounds."""
    entries, least_gain = jnp.arange(len(x0)), tree.epsilon(x0) * tree.norm(target)

    def move(carry: tuple[Array, Array, Basis, Array]) -> tuple[Array, Array, Basis, Array]:
        """Towards the minimum over the free entries, as far as the first bound."""
        x, residual, basis, _ = carry
        rest, way = basis.split(residual, 1)
        ends = jnp.where(way > 0, upper, lower)
        reaches = jnp.where(way == 0, jnp.inf, (ends - x) / way)
        blocker = jnp.argmin(reaches)
        is_blocked, share = reaches[blocker] < 1, jnp.minimum(reaches[blocker], 1)
        x = jnp.where(is_blocked & (entries == blocker), ends, jnp.clip(x + share * way, lower, upper))
        return x, rest + (1 - share) * (residual - rest), basis.without(blocker, is_blocked), lane_max(is_blocked)

    def pivot(state: _Columns) -> _Columns:
        x, residual, basis = state[:3]
        pulls = tree.ratio(design.adjoint(residual), design.lengths)
        can_enter = ~basis.is_member & ~state.is_barred & jnp.where(pulls > 0, x < upper, x > lower)
        entry = jnp.argmax(jnp.where(can_enter, jnp.abs(pulls), -1))
        parts = basis.split(design.column(entry))
        square, along, left = tree.sums_and_peaks([parts[0] ** 2, parts[0] * residual, residual**2])
        length, tries = jnp.sqrt(square), state.is_open & can_enter[entry] & (left > least_gain**2)
        gains = along * jnp.sign(pulls[entry]) > least_gain * length
        basis = basis.joined(entry, parts, length, tries & gains & design.is_new(entry, length))
        # The carried residual drifts, so the last word is that of a fresh one.
        refreshes = ~tries & ~state.is_fresh
        residual = when(refreshes, lambda _: target - design.times(x), residual)
        start = x, residual, basis, lane_max(refreshes | tries & basis.is_member[entry])
        x, residual, basis, _ = jax.lax.while_loop(lambda carry: carry[3], move, start)
        has_gained = tries & (x[entry] != state.x[entry])
        is_barred = tries & (entries == entry) & ~has_gained | state.is_barred & ~has_gained
        is_open = (tries | refreshes) & (state.pivots < _PIVOTS_A_COLUMN * len(x) + _EXTRA_PIVOTS)
        is_fresh = refreshes | state.is_fresh & ~has_gained
        return _Columns(x, residual, basis, is_barred, is_fresh, is_open, state.pivots + 1)

    flags = jnp.zeros(len(x0), bool), jnp.asarray(False), jnp.asarray(True)
    start = _Columns(x0, target - design.times(x0), Basis.empty(len(target), len(x0), x0.dtype), *flags, jnp.int32(0))
    return jax.lax.while_loop(lambda state: lane_max(state.is_open), pivot, start).x
