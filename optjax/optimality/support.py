"""The derivative of a sparse solution, from the columns of its support alone."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, lane_max, tree
from optjax.core.autodiff import second_derivatives
from optjax.functions import caveats_in, has_known_blocks
from optjax.functions.subsets import on_rows, pooled
from optjax.linalg.fixed_point import Linearisation
from optjax.linalg.gram import TILE, Gram, Slots, put, take
from optjax.linalg.krylov import LinearMap, linear_solve
from optjax.optimality import smooth
from optjax.optimality.penalised import Penalised, column_means, gram_slots


def solve_on_support(model: Penalised, system: Linearisation, point: smooth.Point, r: PyTree) -> PyTree:
    """`system.solve(r)`, with the iterations on the rows that the penalty does not hold."""
    f = model.f
    width = model.gram_width(point.z.dtype.itemsize)
    coef = model.unpack(point.x)[0]
    if not width or not has_known_blocks(model.penalty):
        return system.solve(r)
    # A norm holds its entries at zero, so that r and the result vanish there. A bound moves those that it holds.
    holds_at_zero = all(term.is_homogeneous or term.smooth for term in model.penalty.summands())
    may_be_concave = caveats_in(f).may_be_concave or not f.outer_function().has_conjugate

    def cut(whole: PyTree, rows: Array | None) -> tuple[Array, Any]:
        part, offset = model.unpack(whole)
        return take(part, rows), offset

    def restricted(slots: Slots | None, weights: Array) -> Linearisation:
        rows = slots and slots.rows
        nonzero = lambda whole: tree.tmap(lambda leaf: jnp.where(leaf > 0, leaf, 1), cut(whole, rows))
        penalty = on_rows(model.penalty, coef, rows)
        steps = nonzero(system.steps)
        prox = lambda w: (penalty.prox(w[0], steps[0]), w[1])
        at = cut(point.x, rows), cut(system.gradient, rows)
        return Linearisation(prox, *at, _hessian(model, slots, weights), steps, nonzero(system.metric))

    def by_support(inverse: Callable[[Linearisation, PyTree], PyTree]) -> LinearMap:
        def solve(r: PyTree) -> PyTree:
            free = model.unpack(system.prox_jacobian(tree.probe(point.x)))[0]
            support = lane_max(pooled(model.penalty, jnp.abs(free)) > 0)
            count = jnp.sum(support)
            weights = second_derivatives(f.outer_function(), point.z).reshape(len(point.z), -1)[:, 0]

            def on_support() -> PyTree:
                slots = gram_slots(support, count, width)
                rows = slots and slots.rows
                small = restricted(slots, weights)

                def pasted(pair: tuple[Array, Any]) -> PyTree:
                    return model.pack(put(pair[0], rows, coef), pair[1], r)

                if holds_at_zero:
                    return pasted(inverse(small, cut(r, rows)))
                mixed: Any = copy.copy(system)
                mixed.invert_reduced = lambda force: pasted(small.invert_reduced(cut(force, rows)))
                return inverse(mixed, r)

            if width == len(coef) <= TILE and not may_be_concave:
                return on_support()
            # For one solve on few columns the condition is a constant, and the compiler drops the other branch.
            fits = ~model.needs_many_grams(weights)
            if width < len(coef):
                fits &= count <= width
            if may_be_concave:
                fits &= ~lane_max(jnp.any(weights < 0))
            return jax.lax.cond(fits, on_support, lambda: inverse(system, r))

        return solve

    forward = by_support(Linearisation.inverse)
    backward = by_support(Linearisation.inverse_adjoint)
    return linear_solve(system.jacobian, r, forward, backward)


def _hessian(model: Penalised, slots: Slots | None, weights: Array) -> LinearMap:
    """The Hessian of the loss on pairs of the coefficients in `slots` and the intercept or None."""
    dtype = weights.dtype
    centre = column_means(model.A, model.typical_weights) if model.intercept else None
    # Stored in the precision of the data, the matrix needs no scaling.
    gram = Gram.of(model.A, slots, weights, jnp.ones(model.A.shape[1], dtype), centre, dtype)
    times, mass = gram.product(), jnp.sum(weights)

    def hessian(v: tuple[Array, Any]) -> PyTree:
        if gram.means is None:
            return times(v[0]), None
        means = tree.along_rows(gram.means, v[0])
        level = mass * (v[1] + jnp.sum(means * v[0], axis=0))
        return tree.cast_like((times(v[0]) + means * level, level), v)

    return hessian
