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

_NEGLIGIBLE = 2  # a violation that an allowed move mends, even in the softest rows that are not dependent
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

    def is_refuted(gaps: Array) -> Array:
        way = _way_in(rows._replace(gaps=gaps), claim.tol)
        is_far = way.has_gone_far | (way.is_long & way.is_unfinished)
        changes_value = _changes_value(way.move, rows, FlatFunction(objective, claim.x), claim.tol)
        return ~way.is_dependent & (is_far | changes_value)

    return jnp.any(jax.lax.map(is_refuted, _relaxations(rows)))


def _relaxations(rows: LimitedRows) -> Array:
    """The gaps of ever more rows. At a vertex some come and go with each step, which stalls a search among all."""
    unmet = (_violations(rows.gaps) != 0) | (rows.gaps[0] == rows.gaps[1])
    is_kept = jnp.stack([unmet, unmet | ~rows.is_bound(), jnp.ones_like(unmet)])
    is_new = jnp.any(jnp.diff(is_kept, axis=0, prepend=False), axis=1, keepdims=True)
    return jnp.where((is_kept & is_new)[:, None], rows.gaps, jnp.array([[jnp.inf], [-jnp.inf]], rows.gaps.dtype))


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
        size, slope = tree.norm(violations), rows.slope(violations)
        softness = tree.norm(slope) / size

        # Polak and Ribière's rule starts afresh when a row comes to its limit or leaves it.
        memory = jnp.maximum(tree.ratio(tree.vdot(slope, slope - way.slope), tree.square(way.slope)), 0)
        direction = memory * way.direction - slope
        change = rows.change(direction)
        curvature = tree.square(jnp.where((way.gaps[0] <= 0) | (way.gaps[1] >= 0), change, 0))
        length = tree.ratio(-tree.vdot(slope, direction), curvature)

        # By Farkas's lemma the feasible set is at least `size / softness` away.
        is_long = way.is_long | ((softness < eps * size) & (softness**2 < tol))
        is_dependent = softness <= rows.blur(violations / size)
        move, gaps = way.move + length * direction, way.gaps + length * change
        return _Way(move, gaps, slope, direction, is_long, is_dependent, way.steps + 1)

    def go_on(way: _Way) -> Array:
        # Most steps go into telling rows that cancel from dependent ones, which matters only on a long way.
        has_steps = (way.steps < most_steps(rank)) & (way.is_long | (way.steps < rank + EXTRA_STEPS))
        return has_steps & way.is_unfinished & ~way.is_dependent & ~way.has_gone_far

    origin, no = jnp.zeros_like(rows.column_units), jnp.asarray(False)
    return jax.lax.while_loop(go_on, advance, _Way(origin, rows.gaps, origin, origin, no, no, jnp.int32(0)))


def _violations(gaps: Array) -> Array:
    return jnp.minimum(gaps[0], 0) + jnp.maximum(gaps[1], 0)
