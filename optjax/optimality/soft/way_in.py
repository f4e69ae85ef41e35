"""Refuting an answer whose constraints nearly cancel, as those on the means of a year and of its square do.

Each row then holds to `tol` at points that are far from the feasible set, and well below the optimum. Conjugate
gradients on the squared violations look for the way in. What they leave is the combination of rows that cancels best.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, tree
from optjax.functions import Function
from optjax.linalg.krylov import EXTRA_STEPS
from optjax.optimality.soft.claim import Claim
from optjax.optimality.soft.flat import FlatFunction, flat
from optjax.optimality.soft.limited import LimitedRows
from optjax.optimality.soft.products import most_steps

_NEGLIGIBLE = 4  # a violation that about an allowed move mends, even in the softest rows that are not dependent
_AMPLE = 10  # times `tol`, by which rows that do not cancel can move the value too


class _Way(NamedTuple):
    move: Array
    gaps: Array
    slope: Array
    direction: Array
    is_long: Array  # whether some violations have shown that no allowed move mends them
    is_dependent: Array  # whether those that are left are of rows that cancel to within their rounding
    steps: Array

    @property
    def is_unfinished(self) -> Array:
        return tree.norm(_violations(self.gaps)) > _NEGLIGIBLE

    @property
    def has_gone_far(self) -> Array:
        return self.is_long & (tree.epsilon(self.move) * tree.norm(self.move) > 1)


def is_far_outside(constraints: Function, objective: Function, claim: Claim) -> Array:
    """Whether the way to the feasible set is longer than `tol` allows, or changes the value by far more."""
    rows = LimitedRows.of(constraints, objective, claim)

    def search(is_open: Array, is_kept: Array) -> tuple[Array, Array]:
        way = _way_in(rows.only(is_open & is_kept), claim.tol)
        is_far = way.has_gone_far | (way.is_long & way.is_unfinished)
        changes_value = _changes_value(way.move, rows, FlatFunction(objective, claim.x), claim.tol)
        is_refuted = ~way.is_dependent & (is_far | changes_value)
        return way.is_unfinished & ~is_refuted, is_refuted

    # At a vertex some rows come and go with each step, which can stall the search. Among fewer the way is no longer.
    unmet = (_violations(rows.gaps) != 0) | (rows.gaps[0] == rows.gaps[1])
    subsets = jnp.stack([jnp.ones_like(unmet), unmet | ~rows.is_bound(), unmet])
    return jnp.any(jax.lax.scan(search, jnp.asarray(True), subsets)[1])


def _changes_value(move: Array, rows: LimitedRows, objective: FlatFunction, tol: Array) -> Array:
    """A short move can, since rows that nearly cancel have large multipliers."""
    x = flat(objective.like)
    is_soft = tree.square(_violations(rows.gaps)) < tol * tree.square(move)
    is_noticeable = tree.norm(move) > tol * tree.norm(tree.ratio(x, rows.x_units))
    here, there = jax.lax.map(objective.value_inside, jnp.stack([x, x + rows.x_units * move]))
    return is_soft & is_noticeable & (jnp.abs(there - here) > _AMPLE * tol * jnp.abs(here))


def _way_in(rows: LimitedRows, tol: Array) -> _Way:
    eps, rank = tree.epsilon(rows.gaps), min(rows.K.shape)

    def advance(way: _Way) -> _Way:
        violations = _violations(way.gaps)
        size = tree.norm(violations)
        slope, blur = rows.slope(violations / size)
        softness, slope = tree.norm(slope), size * slope

        # Polak and Ribière's rule starts afresh when a row comes to its limit or leaves it.
        memory = jnp.maximum(tree.ratio(tree.vdot(slope, slope - way.slope), tree.square(way.slope)), 0)
        direction = memory * way.direction - slope
        change = rows.change(direction)
        curvature = tree.square(jnp.where((way.gaps[0] <= 0) | (way.gaps[1] >= 0), change, 0))
        length = tree.ratio(-tree.vdot(slope, direction), curvature)

        # By Farkas's lemma the feasible set is at least `size / softness` away.
        is_long = way.is_long | ((softness < eps * size) & (softness**2 < tol))
        move, gaps = way.move + length * direction, way.gaps + length * change
        return _Way(move, gaps, slope, direction, is_long, softness <= blur, way.steps + 1)

    def go_on(way: _Way) -> Array:
        # Most steps go into telling rows that cancel from dependent ones, which matters only on a long way.
        has_steps = (way.steps < most_steps(rank)) & (way.is_long | (way.steps < rank + EXTRA_STEPS))
        return has_steps & way.is_unfinished & ~way.is_dependent & ~way.has_gone_far

    origin, no = jnp.zeros_like(rows.column_units), jnp.asarray(False)
    return jax.lax.while_loop(go_on, advance, _Way(origin, rows.gaps, origin, origin, no, no, jnp.int32(0)))


def _violations(gaps: Array) -> Array:
    return jnp.minimum(gaps[0], 0) + jnp.maximum(gaps[1], 0)
