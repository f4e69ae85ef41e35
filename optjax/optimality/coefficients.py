"""A linear model's coefficients as one array, with any intercept as one more row."""

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree


def stacked(x: PyTree) -> Array:
    coef, *offset = jax.tree.leaves(x)
    return jnp.concatenate([coef, *(leaf[None] for leaf in offset)])


def unstacked(rows: Array, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    parts = [rows[:-1], rows[-1]] if len(leaves) == 2 else [rows]
    return tree.cast_like(jax.tree.unflatten(structure, parts), like)
