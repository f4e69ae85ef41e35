"""Nesterov's momentum and its restart test, for every method that accelerates."""

import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.tree import PyTree, Scalar


def momentum(t: Array, step_ratio: Scalar = 1.0) -> tuple[Array, Array]:
    """The next `t` and the weight of the last move. `t = 0` starts afresh."""
    t_next = (1 + jnp.sqrt(1 + 4 * t**2 * step_ratio)) / 2
    return t_next, jnp.maximum(t - 1, 0) / t_next


def extrapolate(weight: Scalar, now: PyTree, before: PyTree) -> PyTree:
    return tree.axpy(weight, tree.sub(now, before), now)


def points_uphill(start: PyTree, end: PyTree, last: PyTree, shape: PyTree) -> Array:
    """Whether the move from `last` to `end` goes against the proximal gradient step from `start` to `end`."""
    return tree.vdot(tree.divide(tree.sub(start, end), shape), tree.sub(end, last)) > 0
