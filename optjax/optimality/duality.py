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
    outer, x = f.outer_function(), point.x
    dual = _balanced(f, g, x, point.dual if guess is None else outer.conjugate_project(guess))
    adjoint = gradient(f, point) if dual is point.dual else f.linear_adjoint(dual, x)
    subgradient = tree.neg(adjoint)

    repaired, fraction = _repaired(g, subgradient, noise)
    dual = tree.scale(fraction, dual)
    v = tree.scale(fraction, repaired)
    gap = fraction * _price(x, subgradient, repaired)
    is_feasible = jnp.asarray(True)
    if caveats_in((outer, g)).tilted:
        gauge = jnp.maximum(outer.conjugate_gauge(dual), g.conjugate_gauge(v))
        is_feasible = gauge <= 1 + rounding.PROJECTION * tree.epsilon(x)
        # The gauge of a linear term overlooks a miss of some roundings.
        projected = outer.conjugate_project(dual), g.conjugate_project(v)
        gap += _price((point.z, x), (dual, v), projected)
        dual, v = projected
    gap += outer.fenchel_gap(point.z, dual) + g.fenchel_gap(x, v)
    is_feasible &= ~jnp.isnan(gap)
    return Bound(jnp.where(is_feasible, jnp.maximum(gap, 0), jnp.inf), informative=is_feasible & (fraction > 0))


def _balanced(f: Function, g: Function, x: PyTree, dual: PyTree) -> PyTree:
    """`dual`, moved so that it meets the condition of a free intercept."""
    mean = f.mean_over_samples() if has_intercept(f) else None
    if not mean:
        return dual
    model, factor = mean
    of_model = tree.divide(dual, jnp.where(factor == 0, 1, factor))
    return tree.scale(factor, model.balanced(of_model, x, g))


def _repaired(g: Function, v: PyTree, noise: PyTree) -> tuple[PyTree, Array]:
    """`v` without its violations within `noise`, and the fraction of that which is in the domain of `g*`."""
    eps = tree.epsilon(v)

    def without_noise(v: Array, nearest: Array, noise: Array) -> Array:
        is_noise = (jnp.abs(v - nearest) <= noise) & (noise < jnp.inf)
        return jnp.where(is_noise, nearest, v)

    def is_near(v: Array, nearest: Array, noise: Array) -> Array:
        return jnp.abs(v - nearest) <= rounding.PROJECTION * (noise / 2 + eps * jnp.abs(nearest))

    nearest = g.conjugate_project(v)
    repaired = tree.tmap(without_noise, v, nearest, noise)
    fraction = 1 / jnp.maximum(g.conjugate_gauge(repaired), 1)
    if g.separable:
        return repaired, fraction
    # A gauge overlooks a miss beside the largest entry, which can be all of a short column's.
    is_credible = (fraction < 1) | tree.every(tree.tmap(is_near, repaired, nearest, noise))
    fraction = jnp.where(is_credible, fraction, 0)
    return tree.select(fraction < 1, repaired, nearest), fraction


def _price(x: PyTree, before: PyTree, after: PyTree) -> Array:
    """What a change of a dual point can add to the gap at `x`."""
    return tree.total_of(lambda x, before, after: jnp.abs(x * (before - after)), x, before, after)
