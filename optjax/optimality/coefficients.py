"""A linear model's coefficients as one array, with any intercept as one more row."""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.functions import has_intercept


def plain_shapes(loss: Any) -> list[tuple[int, ...]]:
    """Those of a linear model's coefficients, and of any intercept."""
    mean = loss.mean_over_samples()
    outputs = mean[0].output_shape if mean else ()
    of_coef = (loss.linear_operator().shape[1], *outputs)
    return [of_coef, outputs] if has_intercept(loss) else [of_coef]


def stacked(x: PyTree) -> Array:
    coef, *offset = jax.tree.leaves(x)
    return jnp.concatenate([coef, *(leaf[None] for leaf in offset)])


def unstacked(rows: Array, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    parts = [rows[:-1], rows[-1]] if len(leaves) == 2 else [rows]
    return tree.cast_like(jax.tree.unflatten(structure, parts), like)
