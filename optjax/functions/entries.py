"""A separable function, a few entries at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.checks import per_entry
from optjax.core.tree import PyTree
from optjax.functions.base import Function
from optjax.functions.per_leaf import PerLeaf


def leaf_functions(g: Function, x: PyTree) -> list[Function]:
    """A separable `g` as one function for each leaf of `x`, with its array parameters flat like the leaf."""
    if isinstance(g, PerLeaf):
        return [part for parts in g._each(leaf_functions, x) for part in parts]
    leaves = jax.tree.leaves(x)

    def split(name: str) -> list[Any]:
        field = getattr(g, name)
        if isinstance(field, Function):
            return leaf_functions(field, x)
        if isinstance(field, tuple) and all(isinstance(term, Function) for term in field):
            return list(zip(*(leaf_functions(term, x) for term in field), strict=True))
        if field is None:
            return [None] * len(leaves)
        pairs = zip(jax.tree.leaves(per_entry(name, field, x)), leaves, strict=True)
        return [jnp.broadcast_to(p, leaf.shape).ravel() if jnp.ndim(p) else p for p, leaf in pairs]

    fields = {name: split(name) for name in g._leaf_names}
    return [g._replace(**{name: parts[i] for name, parts in fields.items()}) for i in range(len(leaves))]


def prox_of_entries(g: Function, x: PyTree) -> Callable[[Array, Array, Array], Array]:
    """`prox(indices, values, steps)` for entries of `tree.ravel(x)`, at a cost that does not grow with `x`."""
    pairs = list(zip(leaf_functions(g, x), jax.tree.leaves(x), strict=True))

    def prox(indices: Array, values: Array, steps: Array) -> Array:
        result, first = values, 0
        for function, leaf in pairs:
            at = indices - first
            local = tree.tmap(lambda p, at=at: jnp.take(p, at, mode="clip") if jnp.ndim(p) else p, function)
            result = jnp.where(at >= 0, local.prox(tree.cast_like(values, leaf), steps), result)
            first += leaf.size
        return result

    return prox
