"""Restarted Halpern iteration, which speeds up any splitting method `z ↦ T(z)`:

    z⁺ = (k + 1)/(k + 2) · (z + relaxation·(T(z) - z)) + 1/(k + 2) · anchor

The anchor moves to the current point whenever `‖T(z) - z‖` has fallen enough.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.tree import PyTree

# The share of the multipliers that may be rounding errors.
_DUAL_NOISE = 3e-6


class Cycle(NamedTuple):
    anchor: PyTree
    age: Array  # steps since the anchor was set
    first_error: Array  # ‖T(z) - z‖² at that time
    last_error: Array


def start_cycle(anchor: PyTree, like: Array) -> Cycle:
    return Cycle(tree.tmap(jnp.copy, anchor), jnp.int32(0), jnp.zeros_like(like), jnp.zeros_like(like))


def anchored(
    cycle: Cycle, now: PyTree, target: PyTree, error: Array, total_steps: Array, relaxation: float
) -> tuple[PyTree, Cycle, Array]:
    """The next iterate, the cycle, and whether it has restarted. `target` is `T(now)`."""
    error = jax.lax.stop_gradient(error).astype(cycle.last_error.dtype)
    first = jnp.where(cycle.age == 0, error, cycle.first_error)
    enough = (error <= 0.04 * first) | ((error <= 0.3 * first) & (error > cycle.last_error))
    restarts = (cycle.age >= 5) & (enough | (cycle.age >= 0.3 * total_steps))
    relaxed = tree.axpy(relaxation, tree.sub(target, now), now)
    mixed = tree.axpy(1 / (cycle.age + 2), tree.sub(cycle.anchor, relaxed), relaxed)
    going_on = mixed, Cycle(cycle.anchor, cycle.age + 1, first, error)
    iterate, cycle = tree.select(restarts, (target, start_cycle(target, error)), going_on)
    return iterate, cycle, restarts


def rebalanced(balance: Array, travelled: tuple[Array, Array], sizes: tuple[Array, Array], eps: float) -> Array:
    """A step towards the balance under which primal and dual travelled equally far. Lengths are squared."""
    # The square of a balance can leave the dtype's range.
    travelled, sizes = tree.tmap(jnp.sqrt, jax.lax.stop_gradient((travelled, sizes)))
    primal, dual = (jnp.maximum(far, 8 * eps * size) for far, size in zip(travelled, sizes, strict=True))
    together = lambda pair: jnp.hypot(pair[0], tree.ratio(pair[1], balance))
    moving = together(travelled) > 64 * eps * together(sizes)
    wanted = tree.ratio(dual, primal, jnp.inf) / balance
    # The multipliers take up the rounding of x times the balance, which would hide a solution from its test.
    most = min(_DUAL_NOISE, eps**0.5) / eps * tree.ratio(sizes[1], sizes[0], jnp.inf) / balance
    is_noisy = (most < 1) & (sizes[1] > 0)
    wanted, moving = jnp.where(sizes[1] > 0, jnp.minimum(wanted, most), wanted), moving | is_noisy
    # Whole rungs of a ladder keep the result locally constant in the data.
    rungs = jax.lax.stop_gradient(jnp.round(jnp.clip(2 * jnp.log2(wanted), -12, 12)))
    return balance * jnp.exp2(jnp.where(moving & (dual > 0), rungs, 0) / 4).astype(balance.dtype)


def is_due(steps: Array) -> Array:
    """Whether `steps` is one of 8, 12, 16, 24, 32, ...: often at first, then rarely enough to let a method settle."""
    odd_part = steps // jnp.maximum(steps & -steps, 1)
    return (steps >= 8) & (odd_part <= 3)
