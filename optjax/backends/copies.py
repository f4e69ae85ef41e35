"""Compiling a user's long function once, although a solve holds several copies of it.

On a CPU, XLA compiles equal kernels once. Those of two copies are equal if neither is batched, nor fused with the code
around it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.backends.platform import runs_on_one_cpu
from optjax.core import Array, PyTree, tree
from optjax.core.differences import map_over
from optjax.core.meshes.manual import is_manual
from optjax.core.module import modules_in
from optjax.core.tracing.capture import Captured

_LONG = 64  # operations; fewer compile sooner than the loops and branches that would keep them apart
_FEW_ROWS = 16  # more would take too long one after another


def _is_long(owner: Any) -> bool:
    operations = sum(module.operations for module in modules_in(owner) if isinstance(module, Captured))
    return operations > _LONG and runs_on_one_cpu(owner) and not is_manual()


def apart(fn: Callable[[PyTree], PyTree], x: PyTree, owner: Any) -> PyTree:
    """`fn(x)`, where `owner` holds whatever code of a user's it runs."""
    if not (_is_long(owner) and runs_on_one_cpu(x)):
        return fn(x)
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(x)
    run = lambda: jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *jax.tree.leaves(x))
    # Nothing is fused across a branch, and the compiler cannot see that this one is always taken.
    always = jax.lax.optimization_barrier(jnp.asarray(True))
    found = jax.lax.cond(always, run, lambda: jax.tree.leaves(tree.zeros_like(shapes)))
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def over_rows(fn: Callable[[Array], PyTree], rows: Array, owner: Any) -> PyTree:
    """`jax.vmap(fn)(rows)`."""
    if len(rows) <= _FEW_ROWS and _is_long(owner):
        return jax.lax.map(fn, rows)
    return map_over(fn, rows)
