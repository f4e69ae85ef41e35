"""The leaves of `x0` that are no unknowns: a network's random keys, running statistics and activation functions.

The solver sees None in their places, and users' callables see the whole.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import PyTree
from optjax.core.module import substitute
from optjax.core.tracing.capture import UserCallable
from optjax.problems import Problem


def _is_statistic(node: Any) -> bool:
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(node, nnx.RngState | nnx.BatchStat)


def _is_setting(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array):
        return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return callable(leaf) or isinstance(leaf, str)


def _is_count(path: Any, leaf: Any) -> bool:
    """A flag or a counter, as opposed to a start that is written in whole numbers."""
    is_attribute = bool(path) and isinstance(path[-1], jax.tree_util.GetAttrKey)
    return is_attribute and (isinstance(leaf, bool) or getattr(leaf, "dtype", None) in (np.bool_, np.uint32))


class Held(NamedTuple):
    leaves: list[Any]  # None in the places of the unknowns
    whole: Any  # the structure of x0
    free: Any  # and that without the held leaves

    @classmethod
    def of(cls, x0: PyTree) -> "Held | None":
        if x0 is None or hasattr(x0, "shape"):
            return None
        flags = []
        for path, node in jax.tree.leaves_with_path(x0, is_leaf=_is_statistic):
            is_held = _is_statistic(node) or _is_setting(node) or _is_count(path, node)
            flags += [is_held] * len(jax.tree.leaves(node))
        if all(flags) or not any(flags):
            return None
        leaves, whole = jax.tree.flatten(x0)
        free = jax.tree.unflatten(whole, [None if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)])
        held = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]
        return cls(held, whole, jax.tree.structure(free))

    def removed(self, x: PyTree) -> PyTree:
        pairs = zip(self.whole.flatten_up_to(x), self.leaves, strict=True)
        return self.whole.unflatten([leaf if held is None else None for leaf, held in pairs])

    def restored(self, x: PyTree) -> PyTree:
        unknowns = iter(jax.tree.leaves(x))
        return self.whole.unflatten([next(unknowns) if held is None else held for held in self.leaves])

    def taken_out_of(self, problem: Problem) -> Problem:
        return substitute(problem, UserCallable, lambda fn: UserCallable("fn", _OnWhole(self, fn)))


class _OnWhole:
    def __init__(self, held: Held, fn: Callable[..., Any]) -> None:
        self.held, self.fn, self.__name__ = held, fn, repr(fn)

    def __call__(self, *args: Any) -> Any:
        held = self.held
        result = self.fn(*(held.restored(arg) if jax.tree.structure(arg) == held.free else arg for arg in args))
        is_point = lambda node: jax.tree.structure(node) == held.whole
        return jax.tree.map(lambda node: held.removed(node) if is_point(node) else node, result, is_leaf=is_point)
