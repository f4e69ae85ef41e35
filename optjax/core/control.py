"""Control flow that stays cheap under `jax.vmap`, where a plain `cond` runs both branches."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core import tree

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def lane_max(value: Array) -> Array:
    """`value`, or under `vmap` its maximum over all lanes, as one unbatched number."""
    return value


@lane_max.def_vmap
def _lane_max_batched(axis_size: int, in_batched: Any, value: Array) -> tuple[Array, bool]:
    return lane_max(jnp.max(value, axis=0)), False


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition`, else `value`. Under `vmap` the work is skipped unless a lane needs it."""
    apply = lambda value: tree.select(condition, change(value), value)
    return jax.lax.cond(lane_max(jnp.asarray(condition)), apply, lambda value: value, value)


def repeat_while(go_on: Callable[[T], Array], step: Callable[[T], T], value: T, most: int) -> T:
    """A `while` loop of at most `most` steps, which reverse mode can differentiate."""
    return jax.lax.scan(lambda value, _: (when(go_on(value), step, value), None), value, length=most)[0]
