"""Restarted Halpern iteration, which speeds up any splitting method `z ↦ T(z)`:

    z⁺ = (k + 1)/(k + 2) · (z + relaxation·(T(z) - z)) + 1/(k + 2) · anchor

The anchor moves to the current point whenever `‖T(z) - z‖` has fallen enough.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree

_DUAL_NOISE = 3e-6  # the share of the multipliers that may be rounding errors
_SUFFICIENT, _NECESSARY = 0.04, 0.3  # a squared error that has fallen so far restarts: at once, or when it rises again
_YOUNGEST, _OLDEST = 5, 0.3  # a cycle has at least so many steps, and at most this share of all
_RUNGS, _MOST_RUNGS = 4, 12  # to a doubling of the balance, and in one change
FIRST_DUE = 8  # before this step the distances travelled say little


class Cycle(NamedTuple):
    anchor: PyTree
    age: Array  # steps since the anchor was set
    first_error: Array  # ‖T(z) - z‖² at that time
    last_error: Array


def start_cycle(anchor: PyTree, like: Array) -> Cycle:
    return Cycle(tree.copy(anchor), jnp.int32(0), jnp.zeros_like(like), jnp.zeros_like(like))


def is_restart_due(first_error: Array, last_error: Array, error: Array, age: Array, total_steps: Array) -> Array:
    enough = (error <= _SUFFICIENT * first_error) | ((error <= _NECESSARY * first_error) & (error > last_error))
    return (age >= _YOUNGEST) & (enough | (age >= _OLDEST * total_steps))


def anchored(
    cycle: Cycle, now: PyTree, target: PyTree, error: Array, total_steps: Array, relaxation: float
) -> tuple[PyTree, Cycle, Array]:
    """The next iterate, the cycle, and whether it has restarted. `target` is `T(now)`."""
    error = jax.lax.stop_gradient(error).astype(cycle.last_error.dtype)
    first = jnp.where(cycle.age == 0, error, cycle.first_error)
    restarts = is_restart_due(first, cycle.last_error, error, cycle.age, total_steps)
    relaxed = tree.axpy(relaxation, tree.sub(target, now), now)
    mixed = tree.axpy(1 / (cycle.age + 2), tree.sub(cycle.anchor, relaxed), relaxed)
    going_on = mixed, Cycle(cycle.anchor, cycle.age + 1, first, error)
    iterate, cycle = tree.select(restarts, (target, start_cycle(target, error)), going_on)
    return iterate, cycle, restarts


def rebalanced(balance: Array, travelled: tuple[Array, Array], sizes: tuple[Array, Array], eps: float) -> Array:
    """A step towards the balance under which primal and dual travelled equally far. Lengths are squared."""
    # The square of a balance can leave the dtype's range.
    travelled, sizes = tree.sqrt(jax.lax.stop_gradient((travelled, sizes)))
    primal, dual = (jnp.maximum(far, rounding.PRODUCT * eps * size) for far, size in zip(travelled, sizes, strict=True))
    together = lambda pair: jnp.hypot(pair[0], tree.ratio(pair[1], balance))
    moving = together(travelled) > rounding.PROJECTION * eps * together(sizes)
    wanted = tree.ratio(dual, primal, jnp.inf) / balance
    # The multipliers take up the rounding of x times the balance, which would hide a solution from its test.
    most = min(_DUAL_NOISE, eps**0.5) / eps * tree.ratio(sizes[1], sizes[0], jnp.inf) / balance
    is_noisy = (most < 1) & (sizes[1] > 0)
    wanted, moving = jnp.where(sizes[1] > 0, jnp.minimum(wanted, most), wanted), moving | is_noisy
    # Whole rungs of a ladder keep the result locally constant in the data.
    rungs = jax.lax.stop_gradient(jnp.round(jnp.clip(_RUNGS / 2 * jnp.log2(wanted), -_MOST_RUNGS, _MOST_RUNGS)))
    return balance * jnp.exp2(jnp.where(moving & (dual > 0), rungs, 0) / _RUNGS).astype(balance.dtype)


def is_due(steps: Array) -> Array:
    """Whether `steps` is one of 8, 12, 16, 24, 32, ...: often at first, then rarely enough to let a method settle."""
    odd_part = steps // jnp.maximum(steps & -steps, 1)
    return (steps >= FIRST_DUE) & (odd_part <= 3)
