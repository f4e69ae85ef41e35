"""Hints that shorten the first call. Results are right without them."""

import os
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version

from optjax.core.control import is_eager
from optjax.core.module import modules_in
from optjax.core.tracing.capture import Captured
from optjax.problems import Composite

_LEVEL = "xla_backend_optimization_level"
_SMALL = 2**16  # up to so many numbers, a solve takes far less time than its compilation, however good the code
_TINY = 2**11  # and up to so many, a few steps take less time than the call


def jit(fn: Callable[..., Any], static_argnames: tuple[str, ...]) -> Callable[..., Any]:
    """`jax.jit` for `fn(problem, solver, x0, ...)`, with options that shorten the compilation of an eager call.

    One that is small, or spends its time in products, is optimised less, and on 0.10 by XLA's older code generator. A
    tiny one that `is_brief`, by that keyword, is not optimised at all. A level in `XLA_FLAGS` holds.
    """
    older = {"xla_cpu_use_fusion_emitters": False} if jaxlib.version.__version__.startswith("0.10.") else {}
    is_chosen = _LEVEL in os.environ.get("XLA_FLAGS", "")
    at_level = lambda level: older | ({} if is_chosen else {_LEVEL: level})
    usual, quick, plain = (
        jax.jit(fn, static_argnames=static_argnames, compiler_options=options)
        for options in (None, at_level(1), at_level(0))
    )

    def call(problem: Any, solver: Any, x0: Any, *rest: Any, is_brief: Callable[[], bool], **options: Any) -> Any:
        args = problem, solver, x0, *rest
        # Only an outermost jit takes compiler options.
        size = _size(args) if is_eager() and jax.default_backend() == "cpu" else None
        if size is None or (size > _SMALL and not _is_mostly_products(problem, x0)):
            return usual(*args, **options)
        return (plain if size <= _TINY and is_brief() else quick)(*args, **options)

    return call


def _size(parts: Any) -> int:
    return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(parts))


def _is_mostly_products(problem: Any, x0: Any) -> bool:
    """True of a penalised linear model, and of callables that make only small arrays from large ones."""
    if isinstance(problem, Composite) and not problem.g.smooth and problem.f.linear_operator() is not None:
        return True
    traces = [module for module in modules_in(problem) if isinstance(module, Captured)]
    return max([_size((problem, x0)) - _size(traces), *(trace.largest_result for trace in traces)]) <= _SMALL
