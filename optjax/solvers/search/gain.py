"""Judging a trial step by the share of the promised decrease that it brought."""

import jax
import jax.numpy as jnp

from optjax.core import Array, rounding, tree

POOR, GOOD = 1 / 4, 3 / 4  # gain ratios at which the next step is to be shorter, and longer


def gain_ratio(rise: Array, by_slopes: Array, promised: Array, size: Array) -> Array:
    """`rise / promised`, or -1 if the trial has failed outright. A promise is negative.

    Where the rounding of terms of this `size` could hide the rise, its estimate `by_slopes` stands in for it.
    """
    noise = rounding.SUM * tree.epsilon(size) * size
    rise = jnp.where((jnp.abs(rise) <= noise) & (jnp.abs(by_slopes) <= noise), by_slopes, rise)
    is_sound = (promised < 0) & ~jnp.isnan(rise + by_slopes) & (rise < jnp.inf)
    return jax.lax.stop_gradient(jnp.where(is_sound, tree.ratio(rise, promised), -1))
