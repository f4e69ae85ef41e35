"""The epochs of coordinate descent on Newton's model, for a penalty on single entries, as one kernel on a CPU."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.backends.kernels import scalar_loop
from optjax.core import Array, tree
from optjax.solvers.working_set.quadratic_model import Goal

RELAXATION = 1.15  # for full columns; sparse ones are too near to orthogonal to gain
_OVERSTATED = 3  # the factor by which an epoch's move exceeds the residual that it leaves
_LAST_DIGITS = 4  # over-relaxed steps can cycle for ever among so many roundings of x


class Sweep(NamedTuple):
    """What an epoch leaves."""

    x: Array
    tracked: Any  # from which the gradient at x follows
    moved: Array  # the squared length of the epoch's move, and that of x, in the diagonal metric
    energy: Array


def in_epochs(epoch: Callable[..., Sweep], x: Array, tracked: Any, goal: Goal) -> tuple[Sweep, Array, Array]:
    """The last sweep, whether it has met the goal, and the number of epochs.

    `epoch(x, tracked, is_whole, count)` may pass over the zeros of x unless it is whole, as the first and last are.
    """

    def run(carry: tuple[Sweep, Array, Array, Array, Array]) -> tuple[Sweep, Array, Array, Array, Array]:
        before, _, count, first, was_small = carry
        is_whole = was_small | (count % goal.block == 0)
        sweep = epoch(before.x, before.tracked, is_whole, count)
        first = jnp.where(count == 0, sweep.moved, first)
        enough = goal._replace(tol=_OVERSTATED * goal.tol).enough(first, sweep.energy, jnp.abs(goal.value))
        is_small = ~(sweep.moved > jnp.maximum(enough, (_LAST_DIGITS * tree.epsilon(x)) ** 2 * sweep.energy))
        return sweep, is_small & is_whole, count + 1, first, is_small

    zero, no = jnp.zeros((), x.dtype), jnp.asarray(False)
    start = Sweep(x, tracked, zero, zero), no, jnp.int32(0), zero, no
    return scalar_loop(lambda carry: ~carry[1] & (carry[2] < goal.most_steps), run, start)[:3]
