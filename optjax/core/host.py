"""Bringing NumPy arrays to the device with one copy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optjax.core.control import is_eager

_ALIGNMENT = 64  # bytes, with which a CPU array can use the memory where it is


class _Private(np.ndarray):
    """Memory that no user holds."""


def converted(array: np.ndarray, dtype: Any) -> np.ndarray:
    """`array` itself, or a copy of another dtype that `on_device` need not copy again."""
    return array if array.dtype == dtype else _copied(array, dtype)


def _copied(array: np.ndarray, dtype: Any) -> np.ndarray:
    """NumPy asks the system for large pages, and so copies a large array several times as fast as JAX."""
    size = array.size * np.dtype(dtype).itemsize
    memory = _Private(size + _ALIGNMENT, np.uint8)
    copy = np.ndarray(array.shape, dtype, memory, -memory.__array_interface__["data"][0] % _ALIGNMENT)
    np.copyto(copy, array, casting="unsafe")
    return copy


def on_device(array: Any) -> Array:
    """A JAX array that later changes to a NumPy original cannot reach."""
    if isinstance(array, jax.Array):
        return array
    if not (is_eager() and isinstance(array, np.ndarray) and array.flags.c_contiguous):
        return jnp.array(array)
    return jax.device_put(array if isinstance(array.base, _Private) else _copied(array, array.dtype), may_alias=True)
