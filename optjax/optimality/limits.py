"""How far the limits of a problem are from the origin, and how much of a start's size may stand in for a solution's.

A solution at 0 has no size of its own, so the start lends it one. A far start must not make a solution look like 0.
"""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.functions import Function, functions_in, has_lmo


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


def nearest_limit(terms: Iterable[tuple[Function, PyTree, PyTree]]) -> Array:
    """The least limit other than 0, or `inf`. Each term comes with an example of its argument and weights for that."""
    limits = [tree.scale(weights, limit) for f, like, weights in terms for limit in _limits(f, like)]
    negated = tree.tmap(lambda u: jnp.where(jnp.abs(u) > 0, -jnp.abs(u), -jnp.inf), limits)
    return -tree.largest(negated) if limits else jnp.asarray(jnp.inf)


def admits_origin(f: Function, like: PyTree) -> Array:
    return tree.every(tree.tmap(lambda u: u == 0, f.enter_domain(tree.zeros_like(like))))
