"""How much optimisation an eager solve repays."""

from typing import Any

import jax

from optjax.backends.compiling import Optimisation
from optjax.core.module import modules_in
from optjax.core.tracing.capture import Captured
from optjax.problems import Composite

_SMALL = 2**16  # up to so many numbers, a solve takes far less time than its compilation, however good the code
_TINY = 2**11  # and up to so many, a few steps take less time than the call


def worthwhile_optimisation(problem: Any, x0: Any, others: Any, takes_few_steps: bool) -> Optimisation:
    size = _size((problem, x0, others))
    if size <= _TINY and takes_few_steps:
        return Optimisation.NONE
    if size <= _SMALL or _is_mostly_products(problem, x0):
        return Optimisation.QUICK
    return Optimisation.USUAL


def _size(parts: Any) -> int:
    return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(parts))


def _is_mostly_products(problem: Any, x0: Any) -> bool:
    """True of a penalised linear model, and of callables that make only small arrays from large ones."""
    if isinstance(problem, Composite) and not problem.g.smooth and problem.f.linear_operator() is not None:
        return True
    traces = [module for module in modules_in(problem) if isinstance(module, Captured)]
    outside_traces = _size((problem, x0)) - _size(traces)
    return outside_traces <= _SMALL and all(trace.largest_result <= _SMALL for trace in traces)
