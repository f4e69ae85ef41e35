"""A hint that shortens the first call on a small problem. Results are right without it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jaxlib.version

_SMALL = 2**16  # up to so many numbers, a solve takes far less time than its compilation, however good the code


def jit(fn: Callable[..., Any], static_argnames: tuple[str, ...]) -> Callable[..., Any]:
    """`jax.jit`. On 0.10, a small eager call uses XLA's older code generator, which takes half as long on a CPU."""
    usual = jax.jit(fn, static_argnames=static_argnames)
    if not jaxlib.version.__version__.startswith("0.10."):  # later versions have dropped it
        return usual
    quick = jax.jit(fn, static_argnames=static_argnames, compiler_options={"xla_cpu_use_fusion_emitters": False})
    with jax.core.eval_context():
        untraced = jax.extend.core.find_top_trace(())

    def call(*args: Any, **options: Any) -> Any:
        # Only an outermost jit takes compiler options.
        is_eager = jax.extend.core.find_top_trace(()) is untraced
        is_small = is_eager and sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(args)) <= _SMALL
        return (quick if is_small else usual)(*args, **options)

    return call
