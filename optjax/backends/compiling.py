"""Options of a CPU's compiler that shorten the first eager call."""

import enum
import os
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version

from optjax.backends import platform
from optjax.core.control import is_eager

_LEVEL = "xla_backend_optimization_level"


class Optimisation(enum.Enum):
    NONE = 0
    QUICK = 1
    USUAL = None


def jit(fn: Callable[..., Any], static_argnames: tuple[str, ...]) -> Callable[..., Any]:
    """`jax.jit(fn)`, which also takes a function `optimisation()` that says how much of it is worth the time.

    Less than usual also means XLA's older code generator on JAX 0.10. A level in `XLA_FLAGS` holds.
    """
    older = {"xla_cpu_use_fusion_emitters": False} if jaxlib.version.__version__.startswith("0.10.") else {}
    is_chosen = _LEVEL in os.environ.get("XLA_FLAGS", "")

    def options(level: Optimisation) -> dict[str, Any] | None:
        if level is Optimisation.USUAL:
            return None
        return older if is_chosen else older | {_LEVEL: level.value}

    jitted = {
        level: jax.jit(fn, static_argnames=static_argnames, compiler_options=options(level)) for level in Optimisation
    }

    def call(*args: Any, optimisation: Callable[[], Optimisation], **static: Any) -> Any:
        # Only an outermost jit takes compiler options.
        level = optimisation() if is_eager() and platform.is_cpu() else Optimisation.USUAL
        return jitted[level](*args, **static)

    return call
