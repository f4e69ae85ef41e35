"""The duality gap of `outer(Ax) + g(x)`."""

from typing import NamedTuple

import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.functions import Function, caveats_in, has_intercept
from optjax.optimality.smooth import Point, gradient


class Bound(NamedTuple):
    gap: Array
    informative: Array  # False if only the dual point 0 was feasible


def has_dual(f: Function, g: Function) -> bool:
    return f.outer_function().has_conjugate and g.has_conjugate


def adjoint_rounding(columns: PyTree, duals: Array) -> PyTree:
    """The error of each entry of `Aᴴv`, from the squared lengths of the columns and of v."""
    return tree.tmap(lambda column: 2 * tree.epsilon(columns) * jnp.sqrt(column) * jnp.sqrt(duals), columns)


def duality_gap(f: Function, g: Function, point: Point, noise: PyTree, guess: PyTree = None) -> Bound:
    """An upper bound on the objective's excess at `point`, from a guess at the optimal dual point.

    The guess, by default the gradient in Ax, is shrunk until it is dual feasible. No shrinking repairs an entry that
    `g` leaves free, so there a violation within `noise`, the error of the adjoint product, counts as zero.
    """
    outer, x, eps = f.outer_function(), point.x, tree.epsilon(point.x)
    dual = point.dual if guess is None else outer.conjugate_project(guess)
    balanced = dual
    if has_intercept(f) and (found := f.mean_over_samples()):
        model, factor = found
        balanced = tree.scale(factor, model.balanced(tree.divide(dual, factor + (factor == 0)), x, g))
    dual, pull = balanced, tree.neg(gradient(f, point) if balanced is point.dual else f.linear_adjoint(balanced, x))

    forgive = lambda v, allowed, error: jnp.where((jnp.abs(v - allowed) <= error) & (error < jnp.inf), allowed, v)
    nearest = g.conjugate_project(pull)
    repaired = tree.tmap(forgive, pull, nearest, noise)
    fraction = 1 / jnp.maximum(g.conjugate_gauge(repaired), 1)
    if not g.separable:  # a gauge overlooks a miss beside the largest entry, which can be all of a short column's
        is_near = lambda v, allowed, error: abs(v - allowed) <= rounding.PROJECTION * (error / 2 + eps * abs(allowed))
        fraction = jnp.where((fraction < 1) | tree.every(tree.tmap(is_near, repaired, nearest, noise)), fraction, 0)
        repaired = tree.select(fraction < 1, repaired, nearest)
    dual, v = tree.scale(fraction, dual), tree.scale(fraction, repaired)
    price = lambda at, a, b: tree.total_of(lambda u, s, t: jnp.abs(u * (s - t)), at, a, b)
    gap, feasible = fraction * price(x, pull, repaired), jnp.asarray(True)
    if caveats_in((outer, g)).tilted:
        feasible = jnp.maximum(outer.conjugate_gauge(dual), g.conjugate_gauge(v)) <= 1 + rounding.PROJECTION * eps
        # The gauge of a linear term overlooks a miss of some roundings.
        near = dual, v
        dual, v = outer.conjugate_project(dual), g.conjugate_project(v)
        gap += price((point.z, x), near, (dual, v))
    gap += outer.fenchel_gap(point.z, dual) + g.fenchel_gap(x, v)
    feasible &= ~jnp.isnan(gap)
    return Bound(jnp.where(feasible, jnp.maximum(gap, 0), jnp.inf), feasible & (fraction > 0))
