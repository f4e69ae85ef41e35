"""Recognising, from iterates that run away, that a splitting has no solution."""

import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.tree import PyTree
from optjax.problems import smooth
from optjax.problems.splitting import Scaling, Splitting


def is_infeasible(
    form: Splitting, scaling: Scaling, x: PyTree, y: PyTree, z: PyTree, imbalance: PyTree, value: Array
) -> Array:
    """Whether any feasible point would have to be far larger than the data suggest.

    Here `y` is normal to the constraints at `z`, and `imbalance` is `Kᴴy` plus a normal of g's domain at `x`.
    Then every feasible `x'` has `⟨imbalance, x - x'⟩ ≥ ⟨y, Kx - z⟩`, less what the objective accounts for.
    """
    columns = smooth.positive(scaling.columns)
    size = jnp.sqrt(tree.vdot(x, tree.scale(columns, x)) + tree.vdot(z, tree.scale(scaling.rows, z)))
    force = jnp.sqrt(tree.vdot(imbalance, tree.divide(imbalance, columns)))
    return tree.vdot(y, tree.sub(form.image(x), z)) > tree.epsilon(x) ** -0.4 * (force * size + jnp.abs(value))


def is_unbounded(form: Splitting, scaling: Scaling, x: PyTree, value: Array, steps: Array) -> Array:
    """Whether the objective keeps falling, and the constraints keep holding, along the ray through `x`."""
    eps = tree.epsilon(x)
    # Without a linear solve x grows only linearly, so after very many steps a rougher ray has to do.
    slack, stretch = jnp.where(steps > 50_000, 1e-4, max(100 * eps, 1e-9)), eps**-1.5
    far = tree.scale(stretch, x)
    metric = smooth.positive(tree.add(scaling.columns, scaling.curvatures))
    length = lambda v, weights: tree.norm(tree.scale(tree.tmap(jnp.sqrt, weights), v))
    image = form.image(far)
    inside = length(tree.sub(far, form.g._enter_domain(far)), metric) <= slack * length(far, metric)
    inside &= length(tree.sub(image, form.h._enter_domain(image)), scaling.rows) <= slack * length(far, metric)
    slope, far_slope = (
        smooth.gradient(form.smooth, smooth.evaluate(form.smooth, at)) for at in (tree.zeros_like(x), far)
    )
    flat = length(tree.sub(far_slope, slope), tree.tmap(jnp.reciprocal, metric)) <= slack * length(far, metric)
    flat &= form.smooth._is_quadratic or form.smooth(far) < stretch * (form.smooth(x) + jnp.abs(value) / 2)
    rate = tree.vdot(slope, x) + (form.g._inside_value(far) + form.h._inside_value(image)) / stretch
    return inside & flat & (value < 0) & (jnp.abs(rate - value) < -value / 100)
