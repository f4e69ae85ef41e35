"""Coordinate descent through a Gram matrix, which keeps the gradient of every entry up to date."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, tree
from optjax.core.slices import entry, with_entry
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
    scales, order = gram.scales.astype(start.dtype), Slots(jnp.int32(order.rows), jnp.int32(order.used))
    apart, goal = is_near * model.gradient, goal._replace(block=1, tol=goal.tol / _SURER)
    table = jnp.stack([scales, model.diagonal, RELAXATION / model.diagonal, model.ridge, start, apart], axis=1)
    lane = _Lane(table, penalty, start, (model.gradient - apart) / scales, order, goal)
    x, pulls, solved = _lane_by_lane(gram.scaled, tree.tmap(jnp.asarray, lane))
    return x, apart + scales * pulls + model.ridge * (x - start), solved


@jax.custom_batching.custom_vmap
def _lane_by_lane(matrix: Array, lane: _Lane) -> tuple[Array, Array, Array]:
    return _through_gram(matrix, lane)


@_lane_by_lane.def_vmap
def _lanes_in_turn(count: int, is_batched: Any, matrix: Array, lanes: _Lane) -> tuple[Any, Any]:
    """Where only the penalty differs, as along a path, each lane begins at the answer of the one before."""
    at = lambda k, parts, flags: jax.tree.map(lambda leaf, flag: entry(leaf, k) if flag else leaf, parts, flags)

    @jax.custom_batching.sequential_vmap
    def chained(matrix: Array, lanes: _Lane) -> Any:
        def solve(found: tuple[Array, Array, Array], k: Array) -> Any:
            lane, before = (at(index, lanes, is_batched[1]) for index in (k, jnp.maximum(k - 1, 0)))
            is_alike = (lane.table == before.table).all(axis=1) & (lane.pulls == before.pulls)
            follows = found[2] & jnp.all(is_alike & jnp.isfinite(found[0] + found[1]))
            x, pulls = tree.select(follows, found[:2], (lane.x, lane.pulls))
            return (_through_gram(matrix, lane._replace(x=x, pulls=pulls)),) * 2

        first = at(0, lanes, is_batched[1])
        return jax.lax.scan(solve, (first.x, first.pulls, jnp.asarray(False)), jnp.arange(count))[1]

    apart = lambda: jax.lax.map(lambda k: _lane_by_lane(*at(k, [matrix, lanes], is_batched)), jnp.arange(count))
    return apart() if is_batched[0] else chained(matrix, lanes), (True, True, True)


def _through_gram(matrix: Array, lane: _Lane) -> tuple[Array, Array, Array]:
    table, penalty, start, pulls, order, goal = lane

    def at_turn(turn: Array, sweep: Sweep) -> tuple[Array, Array, Array, Sweep]:
        return turn, entry(sweep.x, j := entry(order.rows, turn)), entry(sweep.tracked, j), sweep

    def step(carry: tuple[Array, Array, Array, Sweep]) -> tuple[Array, Array, Array, Sweep]:
        turn, old, pull, (x, pulls, moved, energy) = carry
        scale, curvature, length, ridge, origin, apart = entry(table, j := entry(order.rows, turn))
        new = prox_of_entry(penalty, j, old - length * (apart + scale * pull + ridge * (old - origin)), length)
        move = new - old
        follow = lambda pulls: pulls + scale * move * entry(matrix, j).astype(pulls.dtype)
        pulls = jax.lax.cond(move != 0, follow, lambda pulls: pulls, pulls)
        moved, energy = moved + curvature * move * move, energy + curvature * new * new
        return at_turn(turn + 1, Sweep(with_entry(x, j, new), pulls, moved, energy))

    def epoch(x: Array, pulls: Array, *_: Array) -> Sweep:
        start = at_turn(jnp.int32(0), Sweep(x, pulls, *[jnp.zeros((), x.dtype)] * 2))
        return jax.lax.while_loop(lambda c: c[0] < order.used, step, start)[3]

    sweep, solved, _ = in_epochs(epoch, start, pulls, goal)
    return sweep.x, sweep.tracked, solved
