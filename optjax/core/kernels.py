"""Scalar loops on a CPU, where each operation of a loop would otherwise be a kernel of its own."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
from jax import Array

_NEEDS_HINT = jaxlib.version.__version__.startswith(("0.10.", "0.11."))


def is_sharded(data: Any) -> bool:
    """Whether some array may be spread over devices. Inside `shard_map`, each device has its own."""
    meshes = {jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array)}
    return any(mesh.shape[axis] > 1 for mesh in meshes for axis in {*mesh.axis_names} - {*mesh.manual_axes})


def runs_on_one_cpu(data: Any) -> bool:
    """Elsewhere a vectorised method is the faster, and it leaves sharded data where they are."""
    return jax.default_backend() == "cpu" and not is_sharded(data)


def scalar_loop(go_on: Callable[[Any], Array], step: Callable[[Any], Any], start: Any) -> Any:
    """`lax.while_loop` as one kernel, for a body of slices, updates, `cond` and entrywise arithmetic alone.

    An array is updated in place only if the step reads it after writing. From JAX 0.12 on, XLA needs no hint.
    """
    if not _NEEDS_HINT:
        return jax.lax.while_loop(go_on, step, start)
    from jax.experimental.scheduling_groups import xla_metadata_call

    loop = lambda start, is_on: jax.lax.while_loop(lambda carry: go_on(carry) & is_on, step, start)
    traced, (leaves, structure) = jax.make_jaxpr(loop)(start, True), jax.tree.flatten(start)
    run = functools.partial(jax.core.eval_jaxpr, traced.jaxpr)

    def kernel(consts: list[Array], leaves: list[Array], yes: Array) -> list[Array]:
        # XLA aborts on an operand that the kernel does not use. So it seems to need them all.
        firsts = [jax.lax.slice(a, [0] * a.ndim, [1] * a.ndim).reshape(()) for a in (*consts, *leaves) if a.size]
        return run(consts, *leaves, functools.reduce(jax.lax.bitwise_or, [a.astype(bool) for a in firsts], yes))

    as_one = xla_metadata_call(kernel, xla_cpu_small_call="true", inlineable="false")
    hinted = lambda: as_one(*jax.lax.optimization_barrier((traced.consts, leaves, True)))
    plain = lambda: run(traced.consts, *leaves, True)
    return jax.tree.unflatten(structure, jax.lax.platform_dependent(cpu=hinted, default=plain))


def entry(array: Array, index: Any) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_entry(array: Array, index: Any, value: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def window(array: Array, starts: tuple[Any, ...], sizes: tuple[int, ...]) -> Array:
    return jax.lax.dynamic_slice(array, [*map(jnp.int32, starts)], sizes, allow_negative_indices=False)


def with_window(array: Array, starts: tuple[Any, ...], part: Array) -> Array:
    return jax.lax.dynamic_update_slice(array, part, [*map(jnp.int32, starts)], allow_negative_indices=False)
