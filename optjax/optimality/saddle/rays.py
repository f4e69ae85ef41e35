"""Recognising, from iterates that run away, that a splitting has no solution."""

import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.optimality import smooth
from optjax.optimality.accuracy import BEYOND_REACH
from optjax.optimality.limits import restricts
from optjax.optimality.saddle.probing_scale import ProbingScale
from optjax.optimality.scaling import Scaling
from optjax.optimality.splitting import Splitting

_SLACK, _LATE, _LATE_SLACK = 1e-9, 50_000, 1e-4  # without a linear solve x grows only linearly, so a late ray is rough
_SQUARABLE, _LEAST_STRETCH, _MOST_STRETCH = 0.48, -1.5, 0.9  # powers of the range, of eps and of the range
_LINEAR = 1e-2  # the share by which the objective on a ray may differ from its rate


def is_infeasible(
    form: Splitting, scale: ProbingScale, x: PyTree, y: PyTree, z: PyTree, steps: PyTree, value: Array
) -> Array:
    """Whether any feasible point would have to be far larger than the data suggest.

    Here `y` is normal to the constraints at `z`, and the imbalance is `Kᴴy` plus a normal of g's domain at `x`.
    Then every feasible `x'` has `⟨imbalance, x - x'⟩ ≥ ⟨y, Kx - z⟩`. The gradient of a penalty is no such normal.
    """
    limiting = [restricts(term.outer_function()) for term in form.coupled.terms]
    y = tuple(tree.scale(is_limit, part) for is_limit, part in zip(limiting, y, strict=True))
    imbalance = form.adjoint(y, x)
    if restricts(form.g):
        pushed = tree.axpy(tree.neg(steps), imbalance, x)
        x = form.g.enter_domain(pushed)
        imbalance = tree.add(imbalance, tree.divide(tree.sub(pushed, x), steps))
    of_x, force = tree.rough_norms(tree.divide(x, scale.inverse_roots), tree.scale(scale.inverse_roots, imbalance))
    size = jnp.hypot(of_x, tree.norm(tree.scale(tree.sqrt(scale.scaling.rows), z)))
    violation = tree.vdot(y, tree.sub(form.forward(x), z))
    return violation > tree.epsilon(x) ** BEYOND_REACH * (force * size + jnp.abs(value))


def is_unbounded(form: Splitting, scaling: Scaling, x: PyTree, value: Array, steps: Array) -> Array:
    """Whether the objective keeps falling, and the constraints keep holding, along the ray through `x`."""
    eps = tree.epsilon(x)
    slack = jnp.where(steps > _LATE, _LATE_SLACK, max(rounding.RANK * eps, _SLACK))
    # x may be tiny beside the limits, so the ray is followed for as long as the dtype holds its squares.
    most = jnp.finfo(value.dtype).max
    peak = tree.largest(tree.absolute(x))
    stretch = jnp.clip(most**_SQUARABLE / peak, eps**_LEAST_STRETCH, most**_MOST_STRETCH)
    far = tree.scale(stretch, x)
    columns, rows = tree.sqrt((smooth.positive(tree.add(scaling.columns, scaling.curvatures)), scaling.rows))
    Kx = form.forward(far)
    grad, far_grad = (smooth.point_at(form.smooth, at).gradient for at in (tree.zeros_like(x), far))
    outside = tree.sub(far, form.g.enter_domain(far))
    change = tree.divide(tree.sub(far_grad, grad), columns)
    length, outside_g, bend = tree.rough_norms(tree.scale(columns, far), tree.scale(columns, outside), change)
    outside_h = tree.norm(tree.scale(rows, tree.sub(Kx, form.h.enter_domain(Kx))))
    inside = jnp.maximum(outside_g, outside_h) <= slack * length
    flat = bend <= slack * length
    flat &= form.smooth.is_quadratic or form.smooth(far) < stretch * (form.smooth(x) + jnp.abs(value) / 2)
    rate = tree.vdot(grad, x) + (form.g.value_inside(far) + form.h.value_inside(Kx)) / stretch
    return inside & flat & (value < 0) & (jnp.abs(rate - value) < -_LINEAR * value)
