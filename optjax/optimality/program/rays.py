"""Proofs that a program has no solution, from directions in which its iterates run away."""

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
    push, noise = -scaled.K.adjoint(y), rounding.PRODUCT * eps * scaled.sizes[1].adjoint(jnp.abs(y))
    needed, size = tree.sums_and_peaks([], [jnp.abs(jnp.clip(0, *scaled.limits)), jnp.abs(x)])
    reach, corner = eps**BEYOND_REACH * jnp.maximum(needed, jnp.minimum(size, 1)), faced(push, bounds)
    push = jnp.where((jnp.abs(push) <= noise) & (jnp.abs(corner) > reach), 0, push)
    terms = jnp.concatenate([push * jnp.clip(corner, -reach, reach), jnp.where(y == 0, 0, y * faced(y, limits))])
    support, sizes, hidden = tree.sums_and_peaks([terms, jnp.abs(terms), noise * jnp.abs(x)])
    return support + rounding.SOLVE * eps * sizes + hidden < 0


def is_unbounded(scaled: Scaled, x: Array, ray: Array) -> Array:
    """Whether the objective falls linearly along `ray`, and no limit stops that."""
    ray = jnp.where(jnp.isfinite(faced(ray, scaled.limits[:, : len(x)])), 0, ray)
    eps = tree.epsilon(x)
    image = jnp.concatenate([ray, scaled.K.times(ray)])
    bent = scaled.Q.times(ray)
    leaks = jnp.where(jnp.isfinite(faced(image, scaled.limits)), jnp.abs(image), 0)
    stiffness = scaled.sizes[0].times(jnp.ones_like(x))
    peaks = leaks, jnp.abs(bent) / (stiffness + (stiffness == 0)), jnp.abs(scaled.c), jnp.abs(x)
    sums = ray**2, scaled.c * ray, x * bent, ray * bent, stiffness * ray**2
    square, rate, easing, curvature, stiff, leak, bend, cost, size = tree.sums_and_peaks(sums, peaks)
    length = jnp.sqrt(square)
    # A ray that is off by √eps still has no curvature, but counts only if the objective is as steep at x as at 0.
    is_flat = (curvature <= eps * stiff) & (easing < -rate / 2) & (rate < -_PRICE * cost * eps**_LEAK * length)
    is_straight = (leak <= eps**_LEAK * length) & (is_flat | (bend <= rounding.PROJECTION * eps * length))
    falls = rate < -_PRICE * cost * (leak + rounding.SUM * eps * length)
    return is_straight & falls & (size > _FAR) & (length < jnp.inf)
