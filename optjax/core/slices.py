"""Reading and writing at a traced index, which is never negative and so needs no wrapping round."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def entry(array: Array, index: Any) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_entry(array: Array, index: Any, value: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def window(array: Array, starts: tuple[Any, ...], sizes: tuple[int, ...]) -> Array:
    return jax.lax.dynamic_slice(array, [*map(jnp.int32, starts)], sizes, allow_negative_indices=False)


def with_window(array: Array, starts: tuple[Any, ...], part: Array) -> Array:
    return jax.lax.dynamic_update_slice(array, part, [*map(jnp.int32, starts)], allow_negative_indices=False)
