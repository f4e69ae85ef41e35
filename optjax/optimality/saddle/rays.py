"""Recognising, from iterates that run away, that a splitting has no solution."""

import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.tree import PyTree
from optjax.optimality import smooth
from optjax.optimality.limits import restricts
from optjax.optimality.saddle.probing_scale import ProbingScale
from optjax.optimality.splitting import Scaling, Splitting


def is_infeasible(
    form: Splitting, scale: ProbingScale, x: PyTree, y: PyTree, z: PyTree, steps: PyTree, value: Array
) -> Array:
    """Whether any feasible point would have to be far larger than the data suggest.

    Here `y` is normal to the constraints at `z`, and the imbalance is `Kᴴy` plus a normal of g's domain at `x`.
    Then every feasible `x'` has `⟨imbalance, x - x'⟩ ≥ ⟨y, Kx - z⟩`. The slope of a penalty is no such normal.
    """
    limiting = [restricts(term.outer_function()) for term in form.coupled.terms]
    y = tuple(tree.scale(is_limit, part) for is_limit, part in zip(limiting, y, strict=True))
    imbalance = form.adjoint(y, x)
    if restricts(form.g):
        pushed = tree.axpy(tree.neg(steps), imbalance, x)
        x = form.g.enter_domain(pushed)
        imbalance = tree.add(imbalance, tree.divide(tree.sub(pushed, x), steps))
    of_x, force = tree.rough_norms(tree.divide(x, scale.inverse_roots), tree.scale(scale.inverse_roots, imbalance))
    size = jnp.hypot(of_x, tree.norm(tree.scale(tree.tmap(jnp.sqrt, scale.scaling.rows), z)))
    return tree.vdot(y, tree.sub(form.image(x), z)) > tree.epsilon(x) ** -0.4 * (force * size + jnp.abs(value))


def is_unbounded(form: Splitting, scaling: Scaling, x: PyTree, value: Array, steps: Array) -> Array:
    """Whether the objective keeps falling, and the constraints keep holding, along the ray through `x`."""
    eps = tree.epsilon(x)
    # Without a linear solve x grows only linearly, so after very many steps a rougher ray has to do.
    slack = jnp.where(steps > 50_000, 1e-4, max(100 * eps, 1e-9))
    # x may be tiny beside the limits, so the ray is followed for as long as the dtype holds its squares.
    most, peak = jnp.finfo(value.dtype).max, tree.largest(tree.tmap(jnp.abs, x))
    stretch = jnp.clip(most**0.48 / peak, eps**-1.5, most**0.9)
    far = tree.scale(stretch, x)
    columns, rows = tree.tmap(jnp.sqrt, (smooth.positive(tree.add(scaling.columns, scaling.curvatures)), scaling.rows))
    image = form.image(far)
    slope, far_slope = (smooth.gradient_at(form.smooth, at) for at in (tree.zeros_like(x), far))
    length, outside_g, bend = tree.rough_norms(
        tree.scale(columns, far),
        tree.scale(columns, tree.sub(far, form.g.enter_domain(far))),
        tree.divide(tree.sub(far_slope, slope), columns),
    )
    outside_h = tree.norm(tree.scale(rows, tree.sub(image, form.h.enter_domain(image))))
    inside = jnp.maximum(outside_g, outside_h) <= slack * length
    flat = bend <= slack * length
    flat &= form.smooth.is_quadratic or form.smooth(far) < stretch * (form.smooth(x) + jnp.abs(value) / 2)
    rate = tree.vdot(slope, x) + (form.g.value_inside(far) + form.h.value_inside(image)) / stretch
    return inside & flat & (value < 0) & (jnp.abs(rate - value) < -value / 100)
