"""The leaves of `x0` that are no unknowns: a network's random keys, running statistics, rates and functions.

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
from optjax.problems.base import Problem


def _is_instance(node: Any, module: str, *names: str) -> bool:
    """A framework that has not been imported has made nothing."""
    return module in sys.modules and isinstance(node, tuple(getattr(sys.modules[module], name) for name in names))


def _is_of_framework(node: Any) -> bool:
    return _is_instance(node, "flax.nnx", "Variable", "Module") or _is_instance(node, "equinox", "Module")


def _held_in(node: Any) -> list[bool]:
    """For each leaf, whether the rule of the framework that made it leaves it out of a gradient."""
    if _is_instance(node, "flax.nnx", "Variable"):
        return [not _is_instance(node, "flax.nnx", "Param")] * len(jax.tree.leaves(node))
    if _is_instance(node, "flax.nnx", "Module"):
        is_variable = lambda part: _is_instance(part, "flax.nnx", "Variable")
        parts = jax.tree.leaves(node, is_leaf=is_variable)
        return [flag for part in parts for flag in (_held_in(part) if is_variable(part) else [True])]
    return [not sys.modules["equinox"].is_inexact_array(leaf) for leaf in jax.tree.leaves(node)]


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
        for path, node in jax.tree.leaves_with_path(x0, is_leaf=_is_of_framework):
            flags += _held_in(node) if _is_of_framework(node) else [_is_setting(node) or _is_count(path, node)]
        if all(flags):  # with nothing else to solve for, its plain numbers are meant
            flags = [_is_setting(leaf) or _is_count(path, leaf) for path, leaf in jax.tree.leaves_with_path(x0)]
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


def require_only_unknowns(x0: PyTree) -> None:
    """A state has no place for other leaves, and `update` sees nothing but the state."""
    if (held := Held.of(x0)) is None:
        return
    pairs = zip(jax.tree.leaves_with_path(x0), held.leaves, strict=True)
    path = next(path for (path, _), leaf in pairs if leaf is not None)
    raise TypeError(
        f"x0{jax.tree_util.keystr(path)} is no unknown. solve holds such leaves fixed, but init cannot: split them off "
        "with eqx.partition or nnx.split, and put them back inside the loss. "
        "For the target of a checkpoint, take solve(problem, x0, max_steps=0, tol=0).state"
    )


class _OnWhole:
    def __init__(self, held: Held, fn: Callable[..., Any]) -> None:
        self.held, self.fn, self.__name__ = held, fn, repr(fn)

    def __call__(self, *args: Any) -> Any:
        held = self.held
        result = self.fn(*(held.restored(arg) if jax.tree.structure(arg) == held.free else arg for arg in args))
        is_point = lambda node: jax.tree.structure(node) == held.whole
        return jax.tree.map(lambda node: held.removed(node) if is_point(node) else node, result, is_leaf=is_point)
