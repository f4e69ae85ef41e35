"""Coordinate descent through a Gram matrix, which keeps the gradient of every entry up to date."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, tree
from optjax.core.slices import entry
from optjax.functions import Function
from optjax.functions.subsets import prox_of_entry
from optjax.linalg.gram import Gram, Slots
from optjax.solvers.working_set.epochs import RELAXATION, Sweep, in_epochs
from optjax.solvers.working_set.quadratic_model import Goal, Model

_SURER = 6  # epochs through a Gram matrix cost little beside a second update


class _Lane(NamedTuple):
    """A model with a Gram matrix, but for that matrix."""

    table: Array  # for each entry: its scale, curvature, step, ridge, start, and the gradient that is kept apart
    penalty: Function
    x: Array  # where the descent begins, and the rest of the gradient there, over the scales
    pulls: Array
    order: Slots
    goal: Goal


def descend_by_gram(
    model: Model, gram: Gram, penalty: Function, start: Array, order: Slots, goal: Goal, is_near: Array
) -> tuple[Array, Array, Array]:
    """The minimiser over the entries in `order`, the model's gradient there, and whether it is solved.

    If the start `is_near`, the gradient's changes are summed apart from it, where they would be lost in its rounding.
    """
    scales = gram.scales.astype(start.dtype)
    apart = is_near * model.gradient
    table = jnp.stack([scales, model.diagonal, RELAXATION / model.diagonal, model.ridge, start, apart], axis=1)
    lane = _Lane(
        table=table,
        penalty=penalty,
        x=start,
        pulls=(model.gradient - apart) / scales,
        order=Slots(jnp.int32(order.rows), jnp.int32(order.used)),
        goal=goal._replace(block=1, tol=goal.tol / _SURER),
    )
    x, pulls, is_solved = _lane_by_lane(gram.scaled, tree.tmap(jnp.asarray, lane))
    return x, apart + scales * pulls + model.ridge * (x - start), is_solved


@jax.custom_batching.custom_vmap
def _lane_by_lane(matrix: Array, lane: _Lane) -> tuple[Array, Array, Array]:
    return _through_gram(matrix, lane)


@_lane_by_lane.def_vmap
def _lanes_in_turn(count: int, is_batched: Any, matrix: Array, lanes: _Lane) -> tuple[Any, Any]:
    """Where only the penalty differs, as along a path, each lane begins at the answer of the one before."""
    has_own_matrix, differs = is_batched

    def lane_at(index: Any, lanes: _Lane) -> _Lane:
        return jax.tree.map(lambda leaf, is_own: entry(leaf, index) if is_own else leaf, lanes, differs)

    @jax.custom_batching.sequential_vmap
    def chained(matrix: Array, lanes: _Lane) -> Any:
        def solve(previous: tuple[Array, Array, Array], index: Array) -> Any:
            x, pulls, was_solved = previous
            lane = lane_at(index, lanes)
            before = lane_at(jnp.maximum(index - 1, 0), lanes)
            is_alike = (lane.table == before.table).all(axis=1) & (lane.pulls == before.pulls)
            follows = was_solved & jnp.all(is_alike & jnp.isfinite(x + pulls))
            x, pulls = tree.select(follows, (x, pulls), (lane.x, lane.pulls))
            found = _through_gram(matrix, lane._replace(x=x, pulls=pulls))
            return found, found

        first = lane_at(0, lanes)
        return jax.lax.scan(solve, (first.x, first.pulls, jnp.asarray(False)), jnp.arange(count))[1]

    if has_own_matrix:
        found = jax.lax.map(lambda index: _lane_by_lane(entry(matrix, index), lane_at(index, lanes)), jnp.arange(count))
    else:
        found = chained(matrix, lanes)
    return found, (True, True, True)


class _Turn(NamedTuple):
    """An entry is read at the end of the turn before its own, so that the arrays are updated in place."""

    number: Array
    value: Array
    pull: Array
    sweep: Sweep


def _through_gram(matrix: Array, lane: _Lane) -> tuple[Array, Array, Array]:
    order = lane.order

    def at_turn(number: Array, sweep: Sweep) -> _Turn:
        j = entry(order.rows, number)
        return _Turn(number, entry(sweep.x, j), entry(sweep.tracked, j), sweep)

    def step(turn: _Turn) -> _Turn:
        j, old, sweep = entry(order.rows, turn.number), turn.value, turn.sweep
        scale, curvature, length, ridge, origin, apart = entry(lane.table, j)
        slope = apart + scale * turn.pull + ridge * (old - origin)
        new = prox_of_entry(lane.penalty, j, old - length * slope, length)
        move = new - old
        follow = lambda pulls: pulls + scale * move * entry(matrix, j).astype(pulls.dtype)
        pulls = jax.lax.cond(move != 0, follow, lambda pulls: pulls, sweep.tracked)
        return at_turn(turn.number + 1, sweep.after(j, new, move, curvature, pulls))

    def epoch(x: Array, pulls: Array, *_: Array) -> Sweep:
        first = at_turn(jnp.int32(0), Sweep.start(x, pulls))
        return jax.lax.while_loop(lambda turn: turn.number < order.used, step, first).sweep

    sweep, is_solved, _ = in_epochs(epoch, lane.x, lane.pulls, lane.goal)
    return sweep.x, sweep.tracked, is_solved
