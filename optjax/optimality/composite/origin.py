"""The objective `f + g` at the origin, beside which a zero must be small, unless it is 0 there too."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.functions import Function, descend
from optjax.optimality import Point, smooth

_MAGNIFIER = 2.0**60  # scaling a gradient by this much shows the entries that had underflowed


class Origin(NamedTuple):
    """What an objective of zero is judged by."""

    lends: Array  # whether it is stationary at 0, so that nothing but the start says how small is small
    solved: Array  # whether x itself is exactly stationary at 0
    spread: Array  # the objective there
    point: Point | None = None


def judge_origin(
    f: Function, g: Function, point: Point, value: Array, metric: PyTree, energy: Array, has_start: Any, is_convex: bool
) -> Origin:
    """`has_start` says that the objective at the start was large enough to give a scale."""
    x, known = point.x, f.null_loss(point.x)
    if is_convex and known is not None:
        rests = f.outer_function()(tree.zeros_like(point.z)) + g.value_inside(tree.zeros_like(x)) == 0
        solved = (value == 0) & (tree.total_of(jnp.abs, point.dual) == 0)
        return Origin(rests & has_start, solved & (rests | (tree.epsilon(x) ** 2 * energy < known)), known)
    # Where the start is too small to have a value, the same evaluation tells a true 0 from underflow.
    at, steps = tree.scale(~has_start, x), smooth.probing_steps(g, metric)
    at = g.enter_domain(at) if g.separable else at  # bounds may rule the origin out
    loss, pullback = jax.vjp(f, at)
    magnified = tree.conj(pullback(jnp.full_like(loss, _MAGNIFIER))[0])
    gradient = tree.divide(magnified, _MAGNIFIER)
    after = descend(g, at, gradient, steps)
    stays = lambda a, b, faint, strong: (a == b) & ((faint != 0) | (strong == 0))
    spread = jnp.abs(loss + g.value_inside(at))
    rests = (spread == 0) & tree.every(tree.tmap(stays, at, after, gradient, magnified))
    spread = jnp.where(has_start & ~jnp.isnan(spread), spread, jnp.inf)
    spread = spread if known is None else jnp.where(known > 0, jnp.fmin(spread, known), spread)
    there = Point(at, None, loss, gradient, gradient)
    return Origin(rests & has_start, rests & ~has_start, spread, there)
