"""Refusing at once what cannot fit. An attempt could take minutes to fail, or end the process."""

import math

import jax
import psutil

from optjax.core.tree import PyTree

_ALWAYS_FITS = 2**28  # bytes, for which the system is not asked


def bytes_in(arrays: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(arrays) if hasattr(leaf, "dtype"))


def available_bytes() -> float:
    """All the memory of the devices, used or not. Those of a CPU share their host's."""
    if jax.default_backend() == "cpu":
        return psutil.virtual_memory().total * jax.process_count()
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)  # not every allocator has one
    return limit * jax.device_count()


def require_room(what: str, size: int, instead: str) -> None:
    """`size` is in bytes."""
    if size > _ALWAYS_FITS and size > (available := available_bytes()):
        raise ValueError(
            f"{what} needs {size / 1e9:,.0f} GB of memory, and there are {available / 1e9:,.0f} GB. {instead}"
        )
