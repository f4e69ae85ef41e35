"""Least squares within bounds, exactly.

Block pivoting (Júdice and Pires, 1994) changes many bounds at once, and takes a few Cholesky factors if the columns are
far from dependent. Lawson and Hanson's method frees one column at a time, and always ends.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, lane_max, rounding, tree, when
from optjax.linalg.kkt.dense import cholesky, cholesky_solve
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


class _Basis(NamedTuple):
    """A row of `directions` is a move of the free entries. Their `images` under the triangle are orthonormal."""

    x: Array
    images: Array
    directions: Array
    is_used: Array  # for each row
    is_free: Array
    is_barred: Array  # it has been tried since the last gain
    rests: Array  # whether x is the minimum over the free entries
    is_open: Array
    pivots: Array


def _without(basis: _Basis, entry: Array) -> _Basis:
    """A reflection leaves one direction that moves the entry, and that one is dropped."""
    weights = basis.directions[:, entry]
    slot = jnp.arange(len(weights)) == jnp.argmax(jnp.abs(weights))
    normal = weights + slot * jnp.sign(weights) * jnp.sqrt(dot(weights, weights))
    scaled, is_free = 2 * normal / dot(normal, normal), basis.is_free & (jnp.arange(len(basis.x)) != entry)
    reflected = lambda rows: jnp.where(slot[:, None], 0, rows - scaled[:, None] * dot(normal, rows))
    images, directions = reflected(basis.images), reflected(basis.directions) * is_free
    return basis._replace(images=images, directions=directions, is_used=basis.is_used & ~slot, is_free=is_free)


def by_columns(design: Design, target: Array, lower: Array, upper: Array, x0: Array) -> Array:
    """The minimiser of `‖design·x - target‖`, from a point within the bounds."""
    units, eps = tree.ratio(1, jnp.sqrt(jnp.sum(design.matrix**2, axis=0)), 1), tree.epsilon(x0)
    triangle = jnp.linalg.qr(jnp.concatenate([design.matrix * units, target[:, None]], axis=1), mode="r")[: len(x0)]
    columns, c, low, high = triangle[:, :-1].T, triangle[:, -1], lower / units, upper / units
    least_gain, entries = eps * tree.norm(c), jnp.arange(len(x0))

    def pivot(basis: _Basis) -> _Basis:
        x, residual = basis.x, c - dot(basis.x, columns)
        reached = dot(basis.images, residual)
        residual -= dot(reached, basis.images)
        pulls = dot(columns, residual)
        can_enter = basis.rests & ~basis.is_free & ~basis.is_barred & jnp.where(pulls > 0, x < high, x > low)
        entry = jnp.argmax(jnp.where(can_enter, jnp.abs(pulls), -1))
        image, overlaps = columns[entry], jnp.zeros_like(c)
        for _ in range(2):  # the second pass removes the rounding of the first
            overlap = dot(basis.images, image)
            image, overlaps = image - dot(overlap, basis.images), overlaps + overlap
        square, along, left = tree.sums_and_peaks([image**2, image * residual, residual**2])
        length, tries = jnp.sqrt(square), can_enter[entry] & (left > least_gain**2)
        enters = tries & (length > rounding.ITERATION * eps) & (along * jnp.sign(pulls[entry]) > least_gain * length)
        slot, unit = jnp.argmin(basis.is_used), jnp.where(enters & ~basis.is_used.all(), 1 / length, 0)
        direction = unit * ((entries == entry) - dot(overlaps, basis.directions))
        way = dot(reached, basis.directions) + unit * along * direction

        reaches = jnp.where(way == 0, jnp.inf, (jnp.where(way > 0, high, low) - x) / way)
        blocker = jnp.argmin(reaches)
        is_blocked, share = reaches[blocker] < 1, jnp.minimum(reaches[blocker], 1)
        x = jnp.where(is_blocked & (entries == blocker), jnp.where(way > 0, high, low), x + share * way)
        is_new = (entries == entry) & tries
        moved = _Basis(
            jnp.clip(x, low, high),
            basis.images.at[slot].add(unit * image),
            basis.directions.at[slot].add(direction),
            basis.is_used | (jnp.arange(len(c)) == slot) & (unit > 0),
            basis.is_free | is_new & (unit > 0),
            is_new | basis.is_barred & ~((unit > 0) & (share > 0)),
            ~is_blocked,
            (tries | is_blocked | ~basis.rests) & (basis.pivots < _PIVOTS_A_COLUMN * len(x) + _EXTRA_PIVOTS),
            basis.pivots + 1,
        )
        return when(is_blocked, lambda basis: _without(basis, blocker), moved)

    tables = jnp.zeros((len(c), len(c)), c.dtype), jnp.zeros((len(c), len(x0)), c.dtype), jnp.zeros(len(c), bool)
    none, yes = jnp.zeros(len(x0), bool), jnp.asarray(True)
    start = _Basis(x0 / units, *tables, none, none, yes, yes, jnp.int32(0))
    x = jax.lax.while_loop(lambda basis: lane_max(basis.is_open), pivot, start).x
    return jnp.where(x <= low, lower, jnp.where(x >= high, upper, x * units))
