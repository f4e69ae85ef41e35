"""Finding the linear constraints of a problem, also those of a set inside another function."""

import jax

from optjax.core import Array, PyTree, static, tree
from optjax.core.autodiff import adjoint_of
from optjax.functions import Function, Sum, has_image, is_convex
from optjax.optimality.limits import restricts
from optjax.optimality.program.rows import Between
from optjax.optimality.soft.linear_set import LinearSet


def linear_constraints(terms: list[Function], x: PyTree) -> Function | None:
    """As terms that limit each row or entry by itself; None unless they have two rows that could cancel."""
    restricting = [term for term in terms if restricts(term.outer_function())]
    constraints = Sum(tuple(part for term in restricting for part in _limits_in(term, x)))
    row_count = tree.size(jax.eval_shape(with_matrices(constraints).linear_map, x))
    return constraints if row_count > 1 else None


def with_matrices(constraints: Function) -> Function:
    return Sum(tuple(filter(has_image, constraints.summands())))


def _limits_in(term: Function, x: PyTree) -> list[Function]:
    outer = term.outer_function()
    if outer.separable and is_convex(outer):
        return [term]
    if (whole := LinearSet.of(term, x)) is not None:
        return whole.parts(x)
    found: list[Function] = []
    origin = tree.zeros_like(jax.eval_shape(term.linear_map, x))
    for index, (part, point) in enumerate(_innermost(outer, origin)):
        if (inner := LinearSet.of(part, point)) is not None:
            rows, offset = inner.rows, inner.rows.linear_map(point)
            found.append(_InnerRows(term, rows._replace(lower=rows.lower - offset, upper=rows.upper - offset), index))
    return found


def _innermost(f: Function, x: PyTree) -> list[tuple[Function, PyTree]]:
    """The functions whose domains make up that of `f`, each with the point that it gets."""
    found: list[tuple[Function, PyTree]] = []
    for part, point in f.subtree_terms(x):
        found += _innermost(*part.unwrapped(point)) if hasattr(part, "unwrapped") else [(part, point)]
    return found


class _InnerRows(Function):
    """The `rows` of one of the innermost parts of `term`, for a move away from x = 0."""

    term: Function
    rows: Between
    index: int = static()

    def _handed_on(self, move: PyTree) -> PyTree:
        point = lambda z: _innermost(self.term.outer_function(), z)[self.index][1]
        return jax.jvp(point, (tree.zeros_like(move),), (move,))[1]

    def linear_map(self, x: PyTree) -> Array:
        return self.rows.linear_map(self._handed_on(self.term.linear_map(x)))

    def linear_adjoint(self, y: PyTree, x: PyTree) -> PyTree:
        z = self.term.linear_map(x)
        pulled = adjoint_of(self._handed_on, z, self.rows.linear_adjoint(y, self._handed_on(z)))
        return self.term.linear_adjoint(pulled, x)

    def outer_function(self) -> Function:
        return self.rows.outer_function()
