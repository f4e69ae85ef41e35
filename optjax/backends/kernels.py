"""Scalar loops on a CPU, where each operation of a loop would otherwise be a kernel of its own."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version
from jax import Array

from optjax.backends import platform

_NEEDS_HINT = jaxlib.version.__version__.startswith(("0.10.", "0.11."))


def scalar_loop(go_on: Callable[[Any], Array], step: Callable[[Any], Any], start: Any) -> Any:
    """`lax.while_loop` as one kernel, for a body of slices, updates, `cond` and entrywise arithmetic alone.

    An array is updated in place only if the step reads it after writing. From JAX 0.12 on, XLA needs no hint.
    """
    if not (_NEEDS_HINT and platform.is_cpu()):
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
