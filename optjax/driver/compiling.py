"""Hints that shorten the first call on a small problem. Results are right without them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version

from optjax.core.control import is_eager

_SMALL = 2**16  # up to so many numbers, a solve takes far less time than its compilation, however good the code
_TINY = 2**11  # and up to so many, a few steps take less time than the call


def jit(fn: Callable[..., Any], static_argnames: tuple[str, ...]) -> Callable[..., Any]:
    """`jax.jit`, with two options for small eager calls that each halve the compilation on a CPU.

    On 0.10 they use XLA's older code generator, as does a model that `is_linear`, by that keyword, since it spends its
    time in products. A tiny one that `is_brief` is not optimised.
    """
    older = {"xla_cpu_use_fusion_emitters": False} if jaxlib.version.__version__.startswith("0.10.") else {}
    usual = jax.jit(fn, static_argnames=static_argnames)
    quick = jax.jit(fn, static_argnames=static_argnames, compiler_options=older) if older else usual
    plain = jax.jit(fn, static_argnames=static_argnames, compiler_options=older | {"xla_backend_optimization_level": 0})

    def call(*args: Any, is_brief: Callable[[], bool], is_linear: bool, **options: Any) -> Any:
        # Only an outermost jit takes compiler options.
        size = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(args)) if is_eager() else math.inf
        if size <= _TINY and is_brief() and jax.default_backend() == "cpu":
            return plain(*args, **options)
        return (quick if size <= _SMALL or (is_linear and size < math.inf) else usual)(*args, **options)

    return call
