"""Proofs that a program has no solution, from directions in which its iterates run away."""

from typing import NamedTuple

import jax.numpy as jnp

from optjax.core import Array, rounding, tree
from optjax.linalg.programs.limits import faced
from optjax.linalg.programs.scaling import Scaled
from optjax.optimality.accuracy import BEYOND_REACH

_LEAK = 0.5  # a power of eps: the share of a ray's length by which it may leave the limits
_PRICE = 16  # the most that a leak is taken to be worth, in largest costs
_FAR = 100  # x must have outgrown the scaled program's units so many times


def is_infeasible(scaled: Scaled, x: Array, y: Array) -> Array:
    """Farkas' lemma: whether the rows weighted by `y` contradict the bounds, for any point within reach of `x`."""
    eps = tree.epsilon(x)
    bounds, limits = jnp.split(scaled.limits, [len(x)], 1)
    y = jnp.where(jnp.isfinite(faced(y, limits)), y, 0)
    slopes = -scaled.K.adjoint(y)
    noise = rounding.PRODUCT * eps * scaled.sizes[1].adjoint(jnp.abs(y))
    needed, size = tree.sums_and_peaks([], [jnp.abs(jnp.clip(0, *scaled.limits)), jnp.abs(x)])
    reach = eps**BEYOND_REACH * jnp.maximum(needed, jnp.minimum(size, 1))

    # The support function of the limits, which is negative if they contradict each other.
    corner = faced(slopes, bounds)
    is_noise = (jnp.abs(slopes) <= noise) & (jnp.abs(corner) > reach)
    of_bounds = jnp.where(is_noise, 0, slopes) * jnp.clip(corner, -reach, reach)
    of_rows = jnp.where(y == 0, 0, y * faced(y, limits))
    terms = jnp.concatenate([of_bounds, of_rows])
    support, sizes, hidden = tree.sums_and_peaks([terms, jnp.abs(terms), noise * jnp.abs(x)])
    return support + rounding.SOLVE * eps * sizes + hidden < 0


class _Ray(NamedTuple):
    """The sums along a ray, and then the largest entries."""

    square: Array
    slope: Array  # of the objective at 0
    easing: Array  # what the curvature adds to that at x
    curvature: Array
    usual_curvature: Array  # if no terms cancelled
    leak: Array  # towards a limit
    bend: Array  # of the gradient, beside each row of Q
    cost: Array
    size: Array  # of x


def _measure(scaled: Scaled, x: Array, ray: Array) -> _Ray:
    image = jnp.concatenate([ray, scaled.K.times(ray)])
    bent = scaled.Q.times(ray)
    row_sizes = scaled.sizes[0].times(jnp.ones_like(x))
    sums = ray**2, scaled.c * ray, x * bent, ray * bent, row_sizes * ray**2

    leaks = jnp.where(jnp.isfinite(faced(image, scaled.limits)), jnp.abs(image), 0)
    bends = jnp.abs(bent) / jnp.where(row_sizes == 0, 1, row_sizes)
    return _Ray._make(tree.sums_and_peaks(sums, [leaks, bends, jnp.abs(scaled.c), jnp.abs(x)]))


def is_unbounded(scaled: Scaled, x: Array, ray: Array) -> Array:
    """Whether the objective falls linearly along `ray`, and no limit stops that."""
    eps = tree.epsilon(x)
    meets_bound = jnp.isfinite(faced(ray, scaled.limits[:, : len(x)]))
    along = _measure(scaled, x, jnp.where(meets_bound, 0, ray))
    length = jnp.sqrt(along.square)
    most_leak = eps**_LEAK * length

    # A ray that is off by √eps still has no curvature, but counts only if the objective is as steep at x as at 0.
    stays_steep = (along.easing < -along.slope / 2) & (along.slope < -_PRICE * along.cost * most_leak)
    is_flat = (along.curvature <= eps * along.usual_curvature) & stays_steep
    is_straight = is_flat | (along.bend <= rounding.PROJECTION * eps * length)
    is_open = (along.leak <= most_leak) & (length < jnp.inf)
    falls = along.slope < -_PRICE * along.cost * (along.leak + rounding.SUM * eps * length)
    return is_straight & is_open & falls & (along.size > _FAR)
