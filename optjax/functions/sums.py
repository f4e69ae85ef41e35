"""Sums of functions, and the prox of those for which one is known."""

import functools
import numbers
from typing import Any

from optjax.core import Array, PyTree, overrides, tree
from optjax.functions.base import Function, forwards, of_all
from optjax.functions.closure import as_function
from optjax.functions.penalty import Zero
from optjax.functions.per_leaf import PerLeaf


@forwards("_equivalent", "smooth separable block_labels takes_entry_steps selects_entries has_prox has_conjugate")
@forwards("_equivalent", "is_indicator")
@forwards("_known", methods="value_inside prox_and_value prox_residual enter_domain admissible_steps")
@forwards("_known", methods="conjugate_value conjugate_project conjugate_gauge fenchel_gap")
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


class Sum(Delegating):
    """What `f + g` returns."""

    terms: tuple[Function, ...]
    smooth, is_quadratic, is_indicator = of_all("terms", "smooth is_quadratic is_indicator")

    def __call__(self, x: PyTree) -> Array:
        return tree.total([term(x) for term in self.terms])

    @property
    def _equivalent(self) -> Function | None:
        return as_one(self)

    def summands(self) -> list[Function]:
        return [part for term in self.terms for part in term.summands()]

    def subtree_terms(self, x: PyTree) -> list[tuple[Function, PyTree]]:
        return self._known.subtree_terms(x) if self.has_prox else [(self, x)]

    def x_template(self) -> PyTree | None:
        return next((t for t in (term.x_template() for term in self.terms) if t is not None), None)

    def value_inside(self, x: PyTree) -> Array:
        return tree.total([term.value_inside(x) for term in self.terms])

    def linear_map(self, x: PyTree) -> PyTree:
        return tuple(term.linear_map(x) for term in self.terms)

    def outer_function(self) -> Function:
        return PerLeaf(tuple(term.outer_function() for term in self.terms))

    def linear_adjoint(self, y: PyTree, x: PyTree) -> PyTree:
        parts = (term.linear_adjoint(part, x) for term, part in zip(self.terms, y, strict=True))
        return functools.reduce(tree.add, parts) if self.terms else tree.zeros_like(x)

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


def _generality(f: Function) -> tuple[bool, ...]:
    """Bounds, squares and linear terms merge with ever more, and would take a partner from a better formula."""
    merges = f.separable and overrides(f, Function, "merged_with")
    return (f.is_homogeneous and f.smooth, f.is_quadratic, f.is_indicator) if merges else (False,) * 3


def merge(terms: list[Function]) -> list[Function]:
    """The terms, with each group whose sum has a known prox made into one function."""
    merged: list[Function] = []
    for new in sorted(terms, key=_generality):
        for index, term in enumerate(merged):
            pair = term.has_prox and new.has_prox and (term.merged_with(new) or new.merged_with(term))
            if pair and pair.has_prox:
                merged[index] = pair
                break
        else:
            merged.append(new)
    return merged


def as_one(f: Function) -> Function | None:
    """`f` as a single term with a prox, if it is one."""
    merged = merge(f.summands()) or [Zero()]
    return merged[0] if len(merged) == 1 and merged[0].has_prox else None


def total(terms: list[Function]) -> Function:
    return Zero() if not terms else terms[0] if len(terms) == 1 else Sum(tuple(terms))
