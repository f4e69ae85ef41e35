"""How far the limits of a problem are from the origin, and how much of a start's size may stand in for a solution's.

A solution at 0 has no size of its own, so the start's stands in. A far start must not make a solution look like 0.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.core.differences import may_lack_rules
from optjax.functions import Function, functions_in, has_lmo
from optjax.linops.base import row_lengths

Term = tuple[Function, PyTree, PyTree]  # with an example of its argument, and weights for that
_SPAN, _PROBES = 2.0**40, 8  # beyond any units that people use; and directions, in opposite pairs


def restricts(f: Function) -> bool:
    return any(part.is_indicator for part in functions_in(f))


def _limits(f: Any, like: PyTree) -> list[PyTree]:
    """Points as far out as the edge of the domain of `f`, where that is cheap to find. No limit is an infinite one."""
    filled = lambda value: tree.tmap(lambda leaf: jnp.full_like(leaf, value), like)
    if f.separable and restricts(f):
        return [f.enter_domain(filled(side)) for side in (-jnp.inf, jnp.inf)]
    if has_lmo(f):
        return [f.lmo(filled(1))]
    return [filled(f.offset_size(like))] if hasattr(f, "offset_size") else []


def _faces(f: Any, like: PyTree) -> list[PyTree]:
    """A point as far out as the nearest face of a polyhedral set that misses the origin."""
    if not hasattr(f, "linear_limits"):
        return []
    entries = tree.ravel(like)[0]
    distances = []
    for rows, lower, upper in f.linear_limits(like):
        lengths = 1 if rows is None else row_lengths(rows, entries)
        distances += [tree.ratio(jnp.abs(limit), lengths) for limit in (lower, upper)]
    nearest = tree.smallest([jnp.where(distance > 0, distance, jnp.inf) for distance in distances])
    return [tree.tmap(lambda leaf: jnp.full_like(leaf, nearest / len(entries) ** 0.5), like)]


def nearest_limit(terms: Iterable[Term], limits_of: Callable[[Any, PyTree], list[PyTree]] = _limits) -> Array:
    """The least limit other than 0, or `inf`."""
    limits = [tree.scale(weights, limit) for f, like, weights in terms for limit in limits_of(f, like)]
    distances = tree.tmap(lambda limit: jnp.where(jnp.abs(limit) > 0, jnp.abs(limit), jnp.inf), limits)
    return tree.smallest(distances) if limits else jnp.asarray(jnp.inf)


def largest_stand_in(terms: Sequence[Term]) -> Array:
    """How much of a start's size may stand in: up to the nearest limit, and none if the origin is ruled out."""
    may_be_zero = tree.every([_may_be_zero(f, like) for f, like, _ in terms])
    return jnp.where(may_be_zero, jnp.minimum(nearest_limit(terms), nearest_limit(terms, _faces)), 0)


def _may_be_zero(f: Function, like: PyTree) -> Array:
    """Whether it admits the origin, and has no limit that cannot be found."""
    admits_origin = tree.every(tree.tmap(lambda u: u == 0, f.enter_domain(tree.zeros_like(like))))
    if not restricts(f) or f.separable or has_lmo(f) or hasattr(f, "linear_limits"):
        return admits_origin
    may_hide_limits = may_lack_rules(f) or any(hasattr(part, "linear_limits") for part in functions_in(f))
    return admits_origin & _is_cone(f, like) if may_hide_limits else admits_origin


def _is_cone(f: Function, like: PyTree) -> Array:
    """Whether its projection is the same at very different scales, so that it has no limit but 0."""

    def is_alike(seed: Array) -> Array:
        way = tree.scale(1 - 2 * (seed % 2), tree.probe(like, seed // 2))
        near, far = (tree.divide(f.enter_domain(tree.scale(size, way)), size) for size in (1 / _SPAN, _SPAN))
        return tree.norm(tree.sub(near, far)) <= tree.epsilon(like) ** 0.5 * tree.norm(way)

    return jnp.all(jax.lax.map(is_alike, jnp.arange(_PROBES)))
