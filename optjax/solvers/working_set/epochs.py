"""The epochs of coordinate descent on Newton's model, for a penalty on single entries, as one kernel on a CPU."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.backends.kernels import scalar_loop
from optjax.core import Array, tree
from optjax.core.slices import with_entry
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

    @classmethod
    def start(cls, x: Array, tracked: Any) -> "Sweep":
        return cls(x, tracked, jnp.zeros((), x.dtype), jnp.zeros((), x.dtype))

    def after(self, index: Array, value: Array, move: Array, curvature: Array, tracked: Any) -> "Sweep":
        """With one entry moved to `value`."""
        moved = self.moved + curvature * move * move
        energy = self.energy + curvature * value * value
        return Sweep(with_entry(self.x, index, value), tracked, moved, energy)


class _Epochs(NamedTuple):
    sweep: Sweep
    is_solved: Array
    epochs: Array
    first_move: Array
    was_small: Array  # whether the last move was


def in_epochs(epoch: Callable[..., Sweep], x: Array, tracked: Any, goal: Goal) -> tuple[Sweep, Array, Array]:
    """The last sweep, whether it has met the goal, and the number of epochs.

    `epoch(x, tracked, is_whole, count)` may pass over the zeros of x unless it is whole, as the first and last are.
    """

    def run(before: _Epochs) -> _Epochs:
        is_whole = before.was_small | (before.epochs % goal.block == 0)
        sweep = epoch(before.sweep.x, before.sweep.tracked, is_whole, before.epochs)
        first_move = jnp.where(before.epochs == 0, sweep.moved, before.first_move)
        enough = goal._replace(tol=_OVERSTATED * goal.tol).enough(first_move, sweep.energy, jnp.abs(goal.value))
        noise = (_LAST_DIGITS * tree.epsilon(x)) ** 2 * sweep.energy
        is_small = ~(sweep.moved > jnp.maximum(enough, noise))
        return _Epochs(sweep, is_small & is_whole, before.epochs + 1, first_move, is_small)

    zero, no = jnp.zeros((), x.dtype), jnp.asarray(False)
    first = _Epochs(Sweep.start(x, tracked), is_solved=no, epochs=jnp.int32(0), first_move=zero, was_small=no)
    last = scalar_loop(lambda so_far: ~so_far.is_solved & (so_far.epochs < goal.most_steps), run, first)
    return last.sweep, last.is_solved, last.epochs
