"""The derivative of a sparse solution, from the columns of its support alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.control import lane_max
from optjax.core.module import modules_in
from optjax.core.tree import PyTree
from optjax.linalg.fixed_point import Linearisation
from optjax.linalg.gram import TILE, Gram, Slots, put, take
from optjax.linalg.krylov import LinearMap, linear_solve
from optjax.optimality import smooth
from optjax.optimality.penalised import Penalised, gram_slots
from optjax.prox.rows import on_rows, pooled
from optjax.sets import Box


def solve_on_support(model: Penalised, system: Linearisation, point: smooth.Point, r: PyTree) -> PyTree:
    """`system.solve(r)`. Rows that the penalty holds at zero stay there, so `r` and the result vanish on them."""
    loss, width = model.loss, model.gram_width(point.z.dtype.itemsize)
    # A bound moves the entries that it holds.
    if not width or any(isinstance(part, Box) for part in modules_in(model.penalty)):
        return system.solve(r)
    coef = loss.unpack(point.x)[0]

    def curvatures() -> Array:
        return loss.sample_shares if loss.is_quadratic else smooth.outer_hessian(loss, point)(jnp.ones_like(point.z))

    def cut(whole: PyTree, slots: Slots | None) -> tuple[Array, Any]:
        part, offset = loss.unpack(whole)
        return take(part, slots and slots.rows), offset

    def restricted(slots: Slots | None) -> Linearisation:
        nonzero = lambda whole: tree.tmap(lambda leaf: jnp.where(leaf > 0, leaf, 1), cut(whole, slots))
        penalty, steps = on_rows(model.penalty, slots and slots.rows, coef), nonzero(system.steps)
        prox = lambda w: (penalty.prox(w[0], steps[0]), w[1])
        x, gradient = cut(point.x, slots), cut(system.gradient, slots)
        return Linearisation(
            prox, x, gradient, _hessian(loss, slots, curvatures().astype(point.z.dtype)), steps, nonzero(system.metric)
        )

    def by_support(inverse: Callable[[Linearisation, PyTree], PyTree]) -> LinearMap:
        def solve(r: PyTree) -> PyTree:
            free = loss.unpack(system.prox_jacobian(tree.probe(point.x)))[0]
            support = lane_max(pooled(model.penalty, jnp.abs(free)) > 0)
            count = jnp.sum(support)

            def on_support() -> PyTree:
                slots = gram_slots(support, count, width)
                part, offset = inverse(restricted(slots), cut(r, slots))
                return loss.pack(put(part, slots and slots.rows, coef), offset, r)

            if width == len(coef) <= TILE:
                return on_support()
            # For one solve on few columns the condition is a constant, and the compiler drops the other branch.
            fits = ~model.needs_many_grams(curvatures()) & (width == len(coef) or count <= width)
            return jax.lax.cond(fits, on_support, lambda: inverse(system, r))

        return solve

    forward, backward = by_support(Linearisation.inverse), by_support(Linearisation.inverse_adjoint)
    return linear_solve(system.jacobian, r, forward, backward)


def _hessian(loss: Any, slots: Slots | None, weights: Array) -> LinearMap:
    """The Hessian of `loss` on pairs of the coefficients in `slots` and the intercept or None."""
    dtype = weights.dtype
    centre = loss.A.adjoint(loss.sample_shares) if loss.intercept else None
    # Stored in the precision of the data, the matrix needs no scaling.
    gram = Gram.of(loss.A, slots, weights, jnp.ones(loss.A.shape[1], dtype), centre, dtype)
    times, mass = gram.product(), jnp.sum(weights)

    def hessian(v: tuple[Array, Any]) -> PyTree:
        if gram.means is None:
            return times(v[0]), None
        means = tree.along_rows(gram.means, v[0])
        level = mass * (v[1] + jnp.sum(means * v[0], axis=0))
        return tree.cast_like((times(v[0]) + means * level, level), v)

    return hessian
