"""Running the lanes of a wide `vmap` a batch at a time. On a CPU they then stay in the cache, and wait less."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from optjax.backends import platform
from optjax.backends.products import with_fast_products
from optjax.core import tree
from optjax.core.modes import lenient
from optjax.core.tree import PyTree


def in_batches(run: Callable[..., PyTree], lanes: int | None, *args: Any, shares_first: bool = False) -> PyTree:
    """`run(*args)`, which has no derivative and captures no traced value. A `vmap` takes `lanes` lanes at once.

    With `shares_first` it takes all if they have the same first argument, so that the work on that is done once.
    """
    if lanes is not None and platform.is_cpu():
        run = _batch_by_batch(run, lanes, shares_first)
    return with_fast_products(run, *args)


def _batch_by_batch(run: Callable[..., PyTree], lanes: int, shares_first: bool) -> Callable[..., PyTree]:
    traced_once = jax.jit(run)
    batched = jax.custom_batching.custom_vmap(traced_once)

    @batched.def_vmap
    @lenient
    def rule(size: int, differs: Any, *args: Any) -> tuple[PyTree, PyTree]:
        (leaves, structure), flags = jax.tree.flatten(args), jax.tree.leaves(differs)
        own = {index: leaf for index, (leaf, flag) in enumerate(zip(leaves, flags, strict=True)) if flag}
        one = lambda own: traced_once(
            *jax.tree.unflatten(structure, [own.get(i, leaf) for i, leaf in enumerate(leaves)])
        )
        is_explicit = any(jax.typeof(leaf).sharding.mesh.explicit_axes for leaf in own.values())
        is_whole = size <= 2 * lanes or is_explicit or (shares_first and not any(jax.tree.leaves(differs[0])))
        result = jax.vmap(one)(own) if is_whole else _strided_map(one, own, size, lanes)
        return result, tree.tmap(lambda _: True, result)

    return batched


def _strided_map(one: Callable[[PyTree], PyTree], stacked: PyTree, size: int, lanes: int) -> PyTree:
    """A batch takes lanes from all along the axis, so that a sharded sweep keeps every device at work."""
    count = math.ceil(size / lanes)
    width = math.ceil(size / count)

    def dealt(leaf: Array) -> Array:
        padded = jnp.concatenate([leaf, leaf[: count * width - size]])
        return padded.reshape(width, count, *leaf.shape[1:])

    table = tree.tmap(dealt, stacked)
    batch = lambda turn: tree.tmap(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, turn, 1, keepdims=False), table)
    results = jax.lax.map(lambda turn: jax.vmap(one)(batch(turn)), jnp.arange(count))
    return tree.tmap(lambda leaf: leaf.swapaxes(0, 1).reshape(count * width, *leaf.shape[2:])[:size], results)
