"""Sums of functions, and the prox of those for which one is known."""

import functools
import numbers
from typing import Any

from jax import Array

from optjax.core import tree
from optjax.core.tree import PyTree
from optjax.functions.base import Function
from optjax.functions.closure import as_function
from optjax.functions.penalty import Zero
from optjax.functions.per_leaf import PerLeaf


class Delegating(Function):
    """A penalty that hands its prox and its conjugate to an equal function, `_equivalent`."""

    @property
    def _equivalent(self) -> Function | None:
        raise NotImplementedError

    @property
    def _known(self) -> Function:
        equivalent = self._equivalent
        if equivalent is None:
            raise TypeError(f"{self!r} has no closed-form prox; optjax.solve splits such a sum")
        return equivalent

    def __call__(self, x: PyTree) -> Array:
        return self._known(x)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self._known.prox(x, step)

    def value_inside(self, x: PyTree) -> Array:
        return self._known.value_inside(x)


def _forward_ability(name: str) -> property:
    return property(lambda self: self._equivalent is not None and getattr(self._equivalent, name))


def _forward_method(name: str) -> Any:
    return lambda self, *args: getattr(self._known, name)(*args)


for _name in ("smooth", "separable", "takes_entry_steps", "has_prox", "has_conjugate", "is_indicator"):
    setattr(Delegating, _name, _forward_ability(_name))
for _name in (
    *("prox_and_value", "prox_residual", "admissible_steps", "enter_domain"),
    *("conjugate_value", "conjugate_project", "conjugate_gauge", "fenchel_gap"),
):
    setattr(Delegating, _name, _forward_method(_name))


class Sum(Delegating):
    """What `f + g` returns."""

    terms: tuple[Function, ...]

    def __call__(self, x: PyTree) -> Array:
        return tree.total([term(x) for term in self.terms])

    @property
    def _equivalent(self) -> Function | None:
        merged = merge(self.summands()) or [Zero()]
        return merged[0] if len(merged) == 1 and merged[0].has_prox else None

    @property
    def smooth(self) -> bool:
        return all(term.smooth for term in self.terms)

    @property
    def is_quadratic(self) -> bool:
        return all(term.is_quadratic for term in self.terms)

    def summands(self) -> list[Function]:
        return [part for term in self.terms for part in term.summands()]

    def x_template(self) -> PyTree | None:
        return next((t for t in (term.x_template() for term in self.terms) if t is not None), None)

    def value_inside(self, x: PyTree) -> Array:
        return tree.total([term.value_inside(x) for term in self.terms])

    def linear_map(self, x: PyTree) -> PyTree:
        return tuple(term.linear_map(x) for term in self.terms)

    def outer_function(self) -> Function:
        return PerLeaf(tuple(term.outer_function() for term in self.terms))

    def linear_adjoint(self, slope: PyTree, x: PyTree) -> PyTree:
        parts = (term.linear_adjoint(part, x) for term, part in zip(self.terms, slope, strict=True))
        return functools.reduce(tree.add, parts)

    def linear_column(self, index: Array, x: PyTree) -> PyTree:
        return tuple(term.linear_column(index, x) for term in self.terms)

    def hessian_diagonal(self, x: PyTree) -> PyTree | None:
        parts = [term.hessian_diagonal(x) for term in self.terms]
        return None if any(part is None for part in parts) else functools.reduce(tree.add, parts)

    def null_loss(self, x: PyTree) -> Array | None:
        known = [scale for scale in (term.null_loss(x) for term in self.terms) if scale is not None]
        return tree.total(known) if known else None

    def __repr__(self) -> str:
        return "(" + " + ".join(map(repr, self.terms)) + ")"


def add(left: Any, right: Any) -> Function:
    if isinstance(left, numbers.Number) and left == 0:  # how the built-in sum() starts
        return right
    operands = [as_function("each term of a sum", operand) for operand in (left, right)]
    return Sum(tuple(term for f in operands for term in (f.terms if isinstance(f, Sum) else (f,))))


def merge(terms: list[Function]) -> list[Function]:
    """The terms, with each group whose sum has a known prox made into one function."""
    merged: list[Function] = []
    for new in sorted(terms, key=lambda term: term.merge_order):
        for index, term in enumerate(merged):
            pair = term.has_prox and new.has_prox and (term.merged_with(new) or new.merged_with(term))
            if pair and pair.has_prox:
                merged[index] = pair
                break
        else:
            merged.append(new)
    return merged
