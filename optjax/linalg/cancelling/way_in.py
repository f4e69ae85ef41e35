"""The way from a point to constraints that nearly cancel, as those on the means of a year and of its square do.

Each row then holds to rounding at points that are far from the feasible set. Conjugate gradients on the squared
violations look for the way in. What they leave is the combination of rows that cancels best.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, tree
from optjax.linalg.cancelling.limited import LimitedRows, violations_in
from optjax.linalg.krylov import EXTRA_STEPS, search_limit

_NEGLIGIBLE = 4  # a violation that about an allowed move mends, even in the softest rows that are not dependent
_NEARLY_DEPENDENT = 1.25  # roundings: other soft rows can keep a search from coming any nearer to dependent ones


class _Way(NamedTuple):
    move: Array
    gaps: Array
    slope: Array
    direction: Array
    is_long: Array  # whether some violations have shown that no allowed move mends them
    roundings: Array  # to within so many of their own, the best combination of rows has cancelled
    steps: Array

    @property
    def is_dependent(self) -> Array:
        return self.roundings <= 1

    @property
    def is_unfinished(self) -> Array:
        return tree.norm(violations_in(self.gaps)) > _NEGLIGIBLE

    @property
    def has_gone_far(self) -> Array:
        return self.is_long & (tree.epsilon(self.move) * tree.norm(self.move) > 1)


def is_far_outside(rows: LimitedRows, tol: Array | float, matters: Callable[[Array], Array]) -> Array:
    """Whether the way in is a move that `matters`, or rows cancel to within `√tol` and make it longer than allowed."""

    def search(is_open: Array, subset: tuple[Array, Array]) -> tuple[Array, Array]:
        is_kept, is_new = subset
        way = _way_in(rows.only(is_open & is_new & is_kept), tol)
        is_far = way.has_gone_far | (way.is_long & way.is_unfinished & (way.roundings > _NEARLY_DEPENDENT))
        is_refuted = ~way.is_dependent & (is_far | matters(way.move))
        return jnp.where(is_new, way.is_unfinished & ~is_refuted, is_open), is_refuted

    # At a vertex some rows come and go with each step, which can stall the search. Among fewer the way is no longer.
    unmet = (rows.violations != 0) | (rows.gaps[0] == rows.gaps[1])
    subsets = jnp.stack([jnp.ones_like(unmet), unmet | ~rows.is_bound(), unmet])
    is_new = jnp.diff(jnp.sum(subsets, axis=1), prepend=-1) != 0
    return jnp.any(jax.lax.scan(search, jnp.asarray(True), (subsets, is_new))[1])


def contradict(rows: LimitedRows) -> Array:
    """Whether some combination of them cancels to within their rounding, and leaves a violation."""
    way = _way_in(rows, 1.0)
    return way.is_dependent & way.is_unfinished


def _way_in(rows: LimitedRows, tol: Array | float) -> _Way:
    eps, rank = tree.epsilon(rows.gaps), min(rows.K.shape)

    def advance(way: _Way) -> _Way:
        violations = violations_in(way.gaps)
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
        roundings = jnp.minimum(way.roundings, jnp.where(softness == 0, 0, softness / blur))
        return _Way(move, gaps, slope, direction, is_long, roundings, way.steps + 1)

    def go_on(way: _Way) -> Array:
        # Most steps go into telling rows that cancel from dependent ones, which matters only on a long way.
        has_steps = (way.steps < search_limit(rank)) & (way.is_long | (way.steps < rank + EXTRA_STEPS))
        return has_steps & way.is_unfinished & ~way.is_dependent & ~way.has_gone_far

    origin, unknown = jnp.zeros_like(rows.column_units, rows.gaps.dtype), jnp.full((), jnp.inf, rows.gaps.real.dtype)
    start = _Way(origin, rows.gaps, origin, origin, jnp.asarray(False), unknown, jnp.int32(0))
    return jax.lax.while_loop(go_on, advance, start)
