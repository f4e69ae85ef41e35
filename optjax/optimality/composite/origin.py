"""A convex objective `f + g` at the origin, beside which a zero must be small, unless it is 0 there too."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.functions import Function, descend
from optjax.optimality import Point, smooth

_MAGNIFIER = 2.0**60  # scaling a gradient by this much shows the entries that had underflowed


class Origin(NamedTuple):
    """What an objective of zero is judged by."""

    needs_start: Array  # whether the minimum is 0 at 0, so that nothing but the start says how small is small
    is_exact_zero: Array  # whether x itself is exactly stationary at an objective of 0
    spread: Array  # the objective there


def judge_origin(
    f: Function, g: Function, point: Point, value: Array, metric: PyTree, energy: Array, has_start: Any
) -> Origin:
    """`has_start` says that the objective at the start was large enough to give a scale."""
    x = point.x
    if (null_loss := f.null_loss(x)) is not None:
        is_zero_there = f.outer_function()(tree.zeros_like(point.z)) + g.value_inside(tree.zeros_like(x)) == 0
        is_exact_zero = (value == 0) & (tree.total_of(jnp.abs, point.dual) == 0)
        is_resolved = is_zero_there | (tree.epsilon(x) ** 2 * energy < null_loss)
        return Origin(is_zero_there & has_start, is_exact_zero & is_resolved, null_loss)

    # Where the start is too small to have a value, the same evaluation tells a true 0 from underflow.
    at = tree.scale(~has_start, x)
    at = g.enter_domain(at) if g.separable else at  # bounds may rule the origin out
    loss, pullback = jax.vjp(f, at)
    magnified = tree.conj(pullback(jnp.full_like(loss, _MAGNIFIER))[0])
    gradient = tree.divide(magnified, _MAGNIFIER)
    after = descend(g, at, gradient, smooth.probing_steps(g, metric))
    stays = lambda old, new, faint, strong: (old == new) & ((faint != 0) | (strong == 0))
    spread = jnp.abs(loss + g.value_inside(at))
    is_minimum = (spread == 0) & tree.every(tree.tmap(stays, at, after, gradient, magnified))
    spread = jnp.where(has_start & ~jnp.isnan(spread), spread, jnp.inf)
    return Origin(is_minimum & has_start, is_minimum & ~has_start, spread)
