"""The test by which every method judges a step: its length times the curvature that it met must be at most 1."""

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, rounding, tree
from optjax.optimality import Point

_AIM = 0.8  # sizes are steered to this share of the limit, so that few trials are rejected
_RUNGS = 8  # to a doubling: fine enough to lose little of the longest step
_FAR_BELOW, _WELL_BELOW, _QUICK_RUNGS = 0.01, 0.25, 3  # a step so short of its limit doubles, or grows quickly
_MOST_HALVINGS, _HALVINGS_OFF_DOMAIN = 10, 2  # one wild trial must not undo all that was learnt
_RANGE = 0.8  # sizes keep to this power of the dtype's range, so that their products stay finite


def curvature_between(start: Point, end: Point) -> Array:
    """The change of the gradient along the move, from products already made."""
    return tree.vdot(tree.sub(end.dual, start.dual), tree.sub(end.z, start.z))


def squared_move(start: PyTree, end: PyTree, steps: PyTree, roundings: float = rounding.FORMULA) -> Array:
    """The move's squared length over the steps, with that of some roundings of `start`."""
    noise = (roundings * tree.epsilon(start)) ** 2
    return tree.total_of(lambda a, b, step: (tree.abs2(b - a) + noise * tree.abs2(a)) / step, start, end, steps)


def curvature_ratio(curvature: Array, squared: Array, value: Scalar) -> Array:
    """The step times the curvature; NaN off the domain, where the `value` reached is not finite."""
    ratio = tree.ratio(curvature, squared, _AIM / 2)
    return jax.lax.stop_gradient(jnp.where(jnp.isfinite(curvature + squared + value), ratio, jnp.nan))


def ladder(rungs: Array, like: Array) -> Array:
    """A factor of so many rungs. Sizes that change by whole rungs are locally constant in what decides them."""
    return jnp.exp2(jax.lax.stop_gradient(rungs) / _RUNGS).astype(like.dtype)


def rungs_in(factor: Array) -> Array:
    return jnp.ceil(_RUNGS * jnp.log2(factor))


def adapted_step(size: Array, strain: Array) -> Array:
    """The size after a trial with this `curvature_ratio`."""
    up = jnp.where(strain < _FAR_BELOW, _RUNGS, jnp.where(strain < _WELL_BELOW, _QUICK_RUNGS, 1))
    down = jnp.minimum(rungs_in(strain / _AIM), _RUNGS * _MOST_HALVINGS)
    down, limits = jnp.where(jnp.isfinite(strain), down, _RUNGS * _HALVINGS_OFF_DOMAIN), jnp.finfo(size.dtype)
    return jnp.clip(size * ladder(jnp.where(strain <= _AIM, up, -down), size), limits.tiny**_RANGE, limits.max**_RANGE)
