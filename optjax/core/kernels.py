"""Scalar loops on a CPU, where each operation of a loop would otherwise be a kernel of its own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
from jax import Array

_NEEDS_HINT = jaxlib.version.__version__.startswith(("0.10.", "0.11."))


def runs_on_one_cpu() -> bool:
    """Elsewhere a vectorised method is the faster, and it leaves sharded data where they are."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def scalar_loop(go_on: Callable[[Any], Array], step: Callable[[Any], Any], start: Any) -> Any:
    """`lax.while_loop` as one kernel, for a body of slices, updates, `cond` and entrywise arithmetic alone.

    An array is updated in place only if the step reads it after writing. From JAX 0.12 on, XLA needs no hint.
    """
    loop = lambda start: jax.lax.while_loop(go_on, step, start)
    if not _NEEDS_HINT:
        return loop(start)
    from jax.experimental.scheduling_groups import xla_metadata_call

    def hinted(start: Any) -> Any:
        traced, result = jax.make_jaxpr(loop, return_shape=True)(start)
        run = lambda consts, leaves: jax.core.eval_jaxpr(traced.jaxpr, consts, *leaves)
        # XLA aborts on an operand that the kernel does not use. So it returns them all, and none is a known constant.
        operands = jax.lax.optimization_barrier((traced.consts, jax.tree.leaves(start)))
        kernel = xla_metadata_call(lambda *given: (run(*given), given), xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(jax.tree.structure(result), kernel(*operands)[0])

    return jax.lax.platform_dependent(start, cpu=hinted, default=loop)


def unfused(compute: Callable[[], Array], always: Array) -> Array:
    """`compute()` as a kernel of its own, given a flag that the compiler cannot know to be true."""
    return jax.lax.cond(always, compute, lambda: jnp.zeros_like(jax.eval_shape(compute)))


def entry(array: Array, index: Any) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_entry(array: Array, index: Any, value: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def window(array: Array, starts: tuple[Any, ...], sizes: tuple[int, ...]) -> Array:
    return jax.lax.dynamic_slice(array, [*map(jnp.int32, starts)], sizes, allow_negative_indices=False)


def with_window(array: Array, starts: tuple[Any, ...], part: Array) -> Array:
    return jax.lax.dynamic_update_slice(array, part, [*map(jnp.int32, starts)], allow_negative_indices=False)
