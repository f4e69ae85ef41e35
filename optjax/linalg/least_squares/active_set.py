"""Least squares within bounds, exactly.

Block pivoting (Júdice and Pires, 1994) changes many bounds at once, and takes a few Cholesky factors if the columns are
far from dependent. Lawson and Hanson's method frees one column at a time, needs no Gram matrix, and always ends.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, lane_max, rounding, tree, when
from optjax.linalg.kkt.dense import cholesky, cholesky_solve
from optjax.linalg.least_squares.basis import Basis
from optjax.linalg.least_squares.design import WELL_CONDITIONED, Design, on_face
from optjax.linops.base import dot

_MOST_BLOCKS, _CHANCES = 30, 3  # pivots in all, and in a row that break no fewer conditions than an earlier one
_PIVOTS_A_COLUMN, _EXTRA_PIVOTS = 10, 50


class _Blocks(NamedTuple):
    x: Array
    side: Array  # -1 or 1 for an entry that is held on its lower or upper bound, and otherwise 0
    factor: Array
    fewest: Array  # broken conditions so far
    chances: Array
    pivots: Array


def by_blocks(design: Design, target: Array, lower: Array, upper: Array, x0: Array) -> tuple[Array, Array]:
    """The minimiser of `‖design·x - target‖`, and whether it was found. The bounds at `x0` are the first guess."""
    hessian, pull, lengths, eps = design.hessian, design.adjoint(target), design.lengths, tree.epsilon(x0)
    is_pinned = (lower == upper) | (lengths == 0)
    placed = lambda side: jnp.where(is_pinned, x0, jnp.where(side > 0, upper, jnp.where(side < 0, lower, 0)))

    def pivot(state: _Blocks) -> _Blocks:
        free, held = (state.side == 0) & ~is_pinned, placed(state.side)
        factor = cholesky(on_face(hessian, free))
        x = cholesky_solve(factor, jnp.where(free, pull - dot(hessian, held), held))
        gradient, noise = (
            dot(hessian, x) - pull,
            rounding.FORMULA * eps * (jnp.abs(pull) + lengths * jnp.abs(lengths * x).max()),
        )
        side = jnp.where(free, (x > upper) * 1 - (x < lower), jnp.where(state.side * gradient > noise, 0, state.side))
        broken = jnp.sum((side != state.side) & ~is_pinned, dtype=jnp.int32)
        is_sound = jnp.all(~free | (jnp.diagonal(factor) > eps**-WELL_CONDITIONED * lengths))
        chances = jnp.where(is_sound, jnp.where(broken < state.fewest, _CHANCES, state.chances - 1), 0)
        return _Blocks(x, side.astype(jnp.int8), factor, jnp.minimum(broken, state.fewest), chances, state.pivots + 1)

    side = ((x0 >= upper) * 1 - (x0 <= lower)).astype(jnp.int8)
    side = jnp.where(side * (dot(hessian, x0) - pull) > 0, 0, side)
    start = _Blocks(x0, side, hessian, jnp.int32(len(x0) + 1), jnp.int32(_CHANCES), jnp.int32(0))
    go_on = lambda state: (state.fewest > 0) & (state.chances > 0) & (state.pivots < _MOST_BLOCKS)
    end = jax.lax.while_loop(go_on, pivot, start)
    free = (end.side == 0) & ~is_pinned
    refinement = cholesky_solve(end.factor, jnp.where(free, design.adjoint(target - design.times(end.x)), 0))
    return jnp.clip(end.x + refinement, lower, upper), (end.fewest == 0) & (end.chances > 0)


class _Columns(NamedTuple):
    x: Array
    residual: Array
    basis: Basis  # of the free columns
    is_barred: Array  # it has been tried since the last gain
    is_fresh: Array  # whether the residual has been recomputed since then
    is_open: Array
    pivots: Array


def by_columns(design: Design, target: Array, lower: Array, upper: Array, x0: Array) -> Array:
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
