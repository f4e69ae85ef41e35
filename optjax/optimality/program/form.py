"""A quadratic or linear program as explicit matrices over the entries of x:

minimise x·Qx/2 + c·x,    with lower ≤ (x, Kx) ≤ upper
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array, Module, PyTree, static, tree
from optjax.core.autodiff import second_derivatives
from optjax.functions import Function, total
from optjax.linalg.kkt.dense import dense_method
from optjax.linalg.kkt.elimination import dense_cost
from optjax.linalg.kkt.matrices import (
    Diagonal,
    Listed,
    Matrix,
    entries_of,
    full_pattern,
    in_full,
    joined,
    of_unit_vectors,
)
from optjax.linalg.kkt.products import ByProducts
from optjax.linalg.kkt.sparse import ByElimination
from optjax.linops import Dense
from optjax.linops.patterned import Pattern
from optjax.optimality import smooth
from optjax.optimality.bounds import bounds_of, is_box

_LARGEST_SIDE, _MOST_ENTRIES = 3000, 2**25  # of a dense factor, and of the matrices that it is made from
_LEAST_SPARSE = 64  # for fewer unknowns a dense factor is as quick, and compiles sooner
_MOST_PLANNED = 2**21  # entries, beyond which no sparse factorisation is planned
_CACHED, _MOST_LANES = 2**15, 256  # numbers in the matrices of the lanes that run at once


class Layout(NamedTuple):
    """How to hold and factorise a program, as its shapes and patterns decide."""

    method: Any
    is_affordable: bool
    of_Q: tuple[Pattern, np.ndarray] | None = None  # as `joined` gives it, for a sparse method
    of_K: tuple[Pattern, np.ndarray] | None = None


def _is_composed_box(term: Function) -> bool:
    return term.linear_operator() is not None and is_box(term.outer_function()) and term.x_template() is None


def _limits(term: Any, x: PyTree) -> list[tuple[Any, Any, Any]]:
    """Each block of rows with its lower and upper limits. Bounds on x itself have None for their rows."""
    if hasattr(term, "linear_limits"):
        return term.linear_limits(x)
    rows = None if is_box(term) else term.linear_operator()
    ends: Any = bounds_of(term, term.outer_function(), x if rows is None else term.linear_map(x))
    return [(rows, *ends)]


class Program(Module):
    objective: Function
    sets: tuple[Function, ...]  # that x must lie in, to rounding
    constraints: tuple[Function, ...]  # that must hold to tol
    x_shapes: tuple[Any, ...] = static()

    @classmethod
    def of(cls, f: Function, g: Function, constraints: tuple[Function, ...], x: PyTree) -> "Program | None":
        """None unless each term is quadratic or confines x by linear limits."""
        terms = f.summands() + g.summands()
        limiting = [term for term in terms if not term.is_quadratic]
        is_linear = lambda term: hasattr(term, "linear_limits") or is_box(term) or _is_composed_box(term)
        leaves = jax.tree.leaves((x, terms, constraints))
        if not all(map(is_linear, limiting)) or any(map(jnp.iscomplexobj, leaves)):
            return None
        if any(map(_is_composed_box, limiting)) and getattr(x, "ndim", 0) != 1:
            return None
        sets, others = ([term for term in limiting if term.has_prox == is_set] for is_set in (True, False))
        objective = total([term for term in terms if term.is_quadratic])
        return cls(objective, tuple(sets), (*others, *constraints), tree.shapes_of(x))

    @property
    def origin(self) -> PyTree:
        return tree.zeros_of(self.x_shapes)

    def given_blocks(self) -> list[tuple[Any, Any, Any]]:
        return [block for term in (*self.sets, *self.constraints) for block in _limits(term, self.origin)]

    def _blocks(self) -> list[tuple[Any, Any, Any]]:
        blocks = self.given_blocks()
        if any(rows is not None for rows, _, _ in blocks):
            return blocks
        # A row of zeros spares the state its empty arrays, which a checkpoint cannot hold.
        zeros = Dense._unflatten((), (tree.ravel(self.origin)[0][None],))
        return [*blocks, (zeros, -jnp.inf, jnp.inf)]

    def rows(self) -> list[Any]:
        """The operators that K stacks."""
        return [rows for rows, _, _ in self._blocks() if rows is not None]

    @property
    def set_rows(self) -> int:
        """How many of the first rows are those of sets."""
        return sum(op.shape[0] for term in self.sets for op, _, _ in _limits(term, self.origin) if op is not None)

    @property
    def slack_shape(self) -> tuple[int, int]:
        """How many inequalities an entry or a row can have, and how many entries and rows there are."""
        is_one_sided = all(getattr(term, "is_one_sided", False) for term in (*self.sets, *self.constraints))
        return 1 if is_one_sided else 2, tree.size(self.origin) + sum(op.shape[0] for op in self.rows())

    def in_blocks(self, y: Array) -> tuple[Array, ...]:
        return tuple(jnp.split(y, list(itertools.accumulate(op.shape[0] for op in self.rows()))[:-1]))

    def limits(self) -> Array:
        """The lower and the upper ones, as two rows."""
        entries = tree.ravel(self.origin)[0]
        lower = jnp.full_like(entries, -jnp.inf)
        upper = jnp.full_like(entries, jnp.inf)
        of_rows = []
        for rows, *ends in self._blocks():
            size = entries.size if rows is None else rows.shape[0]
            low, high = (jnp.broadcast_to(end, size).astype(entries.dtype) for end in ends)
            if rows is None:
                lower = jnp.where(low < lower, lower, low)
                upper = jnp.where(high > upper, upper, high)
            else:
                of_rows.append(jnp.stack([low, high]))
        return jnp.concatenate([jnp.stack([lower, upper]), *of_rows], axis=1)

    def value_and_gradient(self, entries: Array) -> tuple[Array, Array]:
        point = smooth.point_at(self.objective, tree.ravel(self.origin)[1](entries))
        return point.loss.astype(entries.dtype), tree.ravel(point.gradient)[0]

    def _curved_terms(self) -> list[Any]:
        return [term for term in self.objective.summands() if not term.separable]

    def lanes(self) -> int:
        """How many programs like this one stay in the cache together."""
        return min(max(_CACHED // (tree.size(self.origin) * self.slack_shape[1]), 1), _MOST_LANES)

    def layout(self) -> Layout:
        operators = [getattr(term, "constant_hessian", None) for term in self._curved_terms()], self.rows()
        outline = lambda op: getattr(op, "pattern", None) or getattr(op, "shape", None)
        size = tree.size(self.origin)
        layout = _layout(size, *(tuple(map(outline, group)) for group in operators))
        # The Hessian of a linear model is formed from its predictions for all unit vectors.
        predictions = [
            jax.eval_shape(term.linear_map, self.origin) for term in self._curved_terms() if term.linear_operator()
        ]
        return layout._replace(is_affordable=layout.is_affordable and size * tree.size(predictions) <= _MOST_ENTRIES)

    def dense_entries(self) -> int:
        """Of the matrices, their scaled copies and the factor, if those are held in full."""
        if (layout := self.layout()).of_Q is not None:
            return 0
        size = tree.size(self.origin)
        side, other = layout.method.sides(self.slack_shape[1] - size, size)
        return 3 * side * (side + other)

    @property
    def method(self) -> Any:
        return self.layout().method

    def matrices(self) -> tuple[Matrix, Matrix]:
        """Q and K."""
        entries, unravel = tree.ravel(self.origin)
        layout = self.layout()
        curved = self._curved_terms()
        separable = total([term for term in self.objective.summands() if term.separable])
        diagonal = tree.ravel(second_derivatives(separable, self.origin))[0]
        if layout.of_Q is not None and layout.of_K is not None:
            listed = lambda places, parts: Listed.summed(
                places[0], places[1], jnp.concatenate(parts).astype(entries.dtype)
            )
            of_Q = [diagonal, *(entries_of(term.constant_hessian) for term in curved)]
            return listed(layout.of_Q, of_Q), listed(layout.of_K, list(map(entries_of, self.rows())))

        def hessian(term: Any) -> Array:
            if hasattr(term, "constant_hessian"):
                return in_full(term.constant_hessian)
            product = smooth.hessian(term, smooth.evaluate(term, self.origin))
            return of_unit_vectors(lambda v: tree.ravel(product(unravel(v)))[0], entries.size, entries.dtype)

        K = jnp.concatenate(list(map(in_full, self.rows())))
        parts = [hessian(term) for term in curved]
        if separable.summands():
            parts.append(jnp.diag(diagonal))
        Q = Matrix(functools.reduce(jnp.add, parts).astype(entries.dtype)) if curved else Diagonal(diagonal)
        return Q, Matrix(K.astype(entries.dtype))


@functools.lru_cache(maxsize=8)
def _layout(size: int, hessians: tuple[Any, ...], blocks: tuple[Any, ...]) -> Layout:
    """Each matrix is given by its pattern or its shape, or is None if it is known only by its products."""
    shape: Any = lambda outline: getattr(outline, "shape", outline)
    count = sum(shape(block)[0] for block in blocks)
    method: Any = dense_method(count, size, is_separable=not hessians)
    side, other = method.sides(count, size)
    dense = Layout(method, side <= _LARGEST_SIDE and side * other <= _MOST_ENTRIES)
    outlines: Any = *hessians, *blocks
    if None in outlines or not any(isinstance(outline, Pattern) for outline in outlines) or side < _LEAST_SPARSE:
        return dense
    if sum(part[0] * part[1] for part in outlines if not isinstance(part, Pattern)) > _MOST_PLANNED:
        return dense
    listed = lambda part: part if isinstance(part, Pattern) else full_pattern(part)
    diagonal = Pattern(np.arange(size), np.arange(size), (size, size))
    of_Q = joined([(listed(part), 0) for part in (diagonal, *hessians)], (size, size))
    firsts = itertools.accumulate((shape(block)[0] for block in blocks), initial=0)
    of_K = joined(list(zip(map(listed, blocks), firsts, strict=False)), (count, size))
    if not len(of_K[0].rows):
        return dense
    by_products = dense if dense.is_affordable else Layout(ByProducts(), False, of_Q, of_K)
    if len(of_Q[0].rows) + len(of_K[0].rows) > _MOST_PLANNED:
        return by_products
    method = ByElimination.planned(of_Q[0], of_K[0], _LARGEST_SIDE)
    # Besides its factor, a dense step has about four products with the matrices for each solve.
    cost = dense_cost(side, side**3 / 3 + 2 * side**2 * other) + 4 * dense_cost((side * other) ** 0.5, 0)
    if method is None or (dense.is_affordable and cost < method.plan.cost):
        return by_products
    return Layout(method, True, of_Q, of_K)
