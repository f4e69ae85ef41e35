"""A different function for each subtree."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.functions.base import Function, has_image, of_all
from optjax.functions.closure import as_function
from optjax.functions.penalty import Zero


def _is_entry(node: Any) -> bool:
    return node is None or isinstance(node, Function)


class PerLeaf(Function):
    """A function of its own for each part of a pytree.

        Σ_i f_i(x_i)

    Args:
        functions: a pytree like `x`, or like its top. Each subtree of `x` gets the function at its place, or none for
            `None`.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import prox
        >>> g = prox.PerLeaf({"weights": prox.L1(1.0), "bias": None})
        >>> print(g({"weights": jnp.array([1.0, -2.0]), "bias": 5.0}))
        3.0
    """

    functions: PyTree
    takes_entry_steps = True  # each part checks its own
    smooth, separable, is_quadratic = of_all("_parts", "smooth separable is_quadratic")
    has_prox, has_conjugate, selects_entries = of_all("_parts", "has_prox has_conjugate selects_entries")

    def __init__(self, functions: PyTree) -> None:
        clean = lambda f: None if f is None else as_function("each entry of PerLeaf", f)
        self.functions = jax.tree.map(clean, functions, is_leaf=_is_entry)

    @property
    def _parts(self) -> list[Function]:
        return [Zero() if f is None else f for f in jax.tree.leaves(self.functions, is_leaf=_is_entry)]

    @property
    def _structure(self) -> Any:
        return jax.tree.structure(self.functions, is_leaf=_is_entry)

    def _split(self, x: PyTree) -> list[PyTree]:
        # People write a pair as a list or as a tuple.
        if {type(x), type(self.functions)} == {list, tuple}:
            x = type(self.functions)(x)
        try:
            return self._structure.flatten_up_to(x)
        except (ValueError, TypeError):
            raise ValueError(
                f"PerLeaf has functions in the structure {self._structure}, but x has {jax.tree.structure(x)}"
            ) from None

    def _join(self, parts: list[PyTree], like: PyTree) -> PyTree:
        joined = self._structure.unflatten(parts)
        return type(like)(joined) if {type(like), type(joined)} == {list, tuple} else joined

    def _each(self, action: Callable[..., Any], *trees: PyTree) -> list[Any]:
        return [action(*row) for row in zip(self._parts, *map(self._split, trees), strict=True)]

    def _split_step(self, step: PyTree) -> list[PyTree]:
        is_leaf = isinstance(step, float | jax.Array)
        return [step] * len(self._parts) if is_leaf else self._split(step)

    def _each_with_step(self, action: Callable[..., Any], x: PyTree, step: PyTree) -> list[Any]:
        return [action(*row) for row in zip(self._parts, self._split(x), self._split_step(step), strict=True)]

    def __call__(self, x: PyTree) -> Array:
        return tree.total(self._each(lambda f, part: f(part), x))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self._join(self._each_with_step(lambda f, part, s: f.prox(part, s), x, step), x)

    @property
    def is_indicator(self) -> bool:
        return {f.is_indicator for f in self._parts if f.summands()} == {True}

    def subtree_terms(self, x: PyTree) -> list[tuple[Function, PyTree]]:
        return [pair for pairs in self._each(lambda f, part: f.subtree_terms(part), x) for pair in pairs]

    def value_inside(self, x: PyTree) -> Array:
        return tree.total(self._each(lambda f, part: f.value_inside(part), x))

    def prox_and_value(self, x: PyTree, step: PyTree) -> tuple[PyTree, Array]:
        pairs = self._each_with_step(lambda f, part, s: f.prox_and_value(part, s), x, step)
        return self._join([point for point, _ in pairs], x), tree.total([value for _, value in pairs])

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        return self._join(self._each_with_step(lambda f, part, s: f.prox_residual(part, s), x, step), x)

    def admissible_steps(self, steps: PyTree) -> PyTree:
        return self._join(self._each(lambda f, part: f.admissible_steps(part), steps), steps)

    def enter_domain(self, x: PyTree) -> PyTree:
        return self._join(self._each(lambda f, part: f.enter_domain(part), x), x)

    def summands(self) -> list[Function]:
        if self.has_prox or self.smooth:
            return [self]
        # The terms of each part that has no prox come apart, so that a solver can split them.
        parts = self._parts
        only = lambda at, f: PerLeaf(self._structure.unflatten([f if i == at else None for i in range(len(parts))]))
        apart: list[Function] = [only(i, term) for i, f in enumerate(parts) if not f.has_prox for term in f.summands()]
        together = [f if f.has_prox and f.summands() else None for f in parts]
        return apart + [PerLeaf(self._structure.unflatten(together))] * any(f is not None for f in together)

    @property
    def _has_image(self) -> bool:
        return not self.has_prox and any(has_image(f) for f in self._parts)

    def linear_map(self, x: PyTree) -> PyTree:
        return tuple(self._each(lambda f, part: f.linear_map(part), x)) if self._has_image else x

    def outer_function(self) -> Function:
        return PerLeaf(tuple(f.outer_function() for f in self._parts)) if self._has_image else self

    def linear_adjoint(self, y: PyTree, x: PyTree) -> PyTree:
        if not self._has_image:
            return y
        rows = zip(self._parts, y, self._split(x), strict=True)
        return self._join([f.linear_adjoint(dual, part) for f, dual, part in rows], x)

    def hessian_diagonal(self, x: PyTree) -> PyTree | None:
        parts = self._each(lambda f, part: f.hessian_diagonal(part), x)
        return None if any(part is None for part in parts) else self._join(parts, x)

    def rescaled(self, factor: Any) -> Function:
        return PerLeaf(self._structure.unflatten([factor * f for f in self._parts]))

    def merged_with(self, other: Function) -> Function | None:
        if isinstance(other, PerLeaf) and other._structure == self._structure:
            others = other._parts
        elif other.separable and not any(map(jnp.ndim, jax.tree.leaves(other))) and _acts_alike(other):
            others = [other] * len(self._parts)
        else:
            return None
        return PerLeaf(self._structure.unflatten([a + b for a, b in zip(self._parts, others, strict=True)]))

    def conjugate_value(self, v: PyTree) -> Array:
        return tree.total(self._each(lambda f, part: f.conjugate_value(part), v))

    def conjugate_project(self, v: PyTree) -> PyTree:
        return self._join(self._each(lambda f, part: f.conjugate_project(part), v), v)

    def conjugate_gauge(self, v: PyTree) -> Array:
        return functools.reduce(jnp.maximum, self._each(lambda f, part: f.conjugate_gauge(part), v))

    def fenchel_gap(self, x: PyTree, v: PyTree) -> Array:
        return tree.total(self._each(lambda f, a, b: f.fenchel_gap(a, b), x, v))


def _acts_alike(f: Function) -> bool:
    """Whether no parameter of `f` is a container, which would tie it to one structure of x."""
    is_plain = lambda u: _acts_alike(u) if isinstance(u, Function) else not isinstance(u, dict | list | tuple)
    return all(map(is_plain, f._flatten()[0]))
