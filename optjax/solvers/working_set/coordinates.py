"""Coordinate descent on Newton's model, for a penalty on single entries. An epoch is one kernel on a CPU."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, tree
from optjax.core.kernels import entry, scalar_loop, with_entry
from optjax.functions import Function
from optjax.functions.subsets import prox_of_entry
from optjax.linalg.column_store import Coding
from optjax.linalg.gram import Gram, Slots
from optjax.solvers.working_set.quadratic_model import Curvature, Goal, Model

_RELAXATION = 1.15  # for full columns; sparse ones are too near to orthogonal to gain
_OVERSTATED = 3  # the factor by which an epoch's move exceeds the residual that it leaves
_SURER = 6  # epochs through a Gram matrix cost little beside a second update
_LAST_DIGITS = 4  # over-relaxed steps can cycle for ever among so many roundings of x
_PRIMES = 2147483647, 1000000007, 1610612741, 998244353, 805306457, 1234567891, 402653189, 2038074743  # above any count


class Sweep(NamedTuple):
    """What an epoch leaves."""

    x: Array
    tracked: Any  # from which the gradient at x follows
    moved: Array  # the squared length of the epoch's move, and that of x, in the diagonal metric
    energy: Array


def _stride(epoch: Array, used: Array) -> Array:
    """One that reaches every entry. In a fixed order, counts of words and the like converge slowly."""
    return jax.lax.rem(entry(jnp.asarray(_PRIMES, jnp.int32), jax.lax.rem(epoch, jnp.int32(len(_PRIMES)))), used)


def _in_epochs(epoch: Callable[..., Sweep], x: Array, tracked: Any, goal: Goal) -> tuple[Sweep, Array, Array]:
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


class _Lane(NamedTuple):
    """A model with a Gram matrix, but for that matrix."""

    table: Array  # for each entry: its scale, curvature, step, ridge and start
    penalty: Function
    x: Array  # where the descent begins, and the scaled gradient there
    pulls: Array
    order: Slots
    goal: Goal


def descend_by_gram(
    model: Model, gram: Gram, penalty: Function, start: Array, order: Slots, goal: Goal
) -> tuple[Array, Array, Array]:
    """The minimiser over the entries in `order`, the model's gradient there, and whether it is solved."""
    scales, order = gram.scales.astype(start.dtype), Slots(jnp.int32(order.rows), jnp.int32(order.used))
    table = jnp.stack([scales, model.diagonal, _RELAXATION / model.diagonal, model.ridge, start], axis=1)
    lane = _Lane(table, penalty, start, model.gradient / scales, order, goal._replace(block=1, tol=goal.tol / _SURER))
    x, pulls, solved = _lane_by_lane(gram.scaled, tree.tmap(jnp.asarray, lane))
    return x, scales * pulls + model.ridge * (x - start), solved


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
        return jax.lax.scan(solve, (first.x, first.pulls, False), jnp.arange(count))[1]

    apart = lambda: jax.lax.map(lambda k: _lane_by_lane(*at(k, [matrix, lanes], is_batched)), jnp.arange(count))
    return apart() if is_batched[0] else chained(matrix, lanes), (True, True, True)


def _through_gram(matrix: Array, lane: _Lane) -> tuple[Array, Array, Array]:
    table, penalty, start, pulls, order, goal = lane

    def at_turn(turn: Array, sweep: Sweep) -> tuple[Array, Array, Array, Sweep]:
        return turn, entry(sweep.x, j := entry(order.rows, turn)), entry(sweep.tracked, j), sweep

    def step(carry: tuple[Array, Array, Array, Sweep]) -> tuple[Array, Array, Array, Sweep]:
        turn, old, pull, (x, pulls, moved, energy) = carry
        scale, curvature, length, ridge, origin = entry(table, j := entry(order.rows, turn))
        new = prox_of_entry(penalty, j, old - length * (scale * pull + ridge * (old - origin)), length)
        move = new - old
        pulls = jax.lax.cond(move != 0, lambda p: p + scale * move * entry(matrix, j), lambda p: p, pulls)
        moved, energy = moved + curvature * move * move, energy + curvature * new * new
        return at_turn(turn + 1, Sweep(with_entry(x, j, new), pulls, moved, energy))

    def epoch(x: Array, pulls: Array, *_: Array) -> Sweep:
        start = at_turn(jnp.int32(0), Sweep(x, pulls, *[jnp.zeros((), x.dtype)] * 2))
        return jax.lax.while_loop(lambda c: c[0] < order.used, step, start)[3]

    sweep, solved, _ = _in_epochs(epoch, start, pulls, goal)
    return sweep.x, sweep.tracked, solved


class Entries(NamedTuple):
    """The coefficients that a descent may move: the first `used`."""

    start: Array
    used: Any
    noise: Array  # a curvature at the level of rounding, for a column that centring leaves empty
    means: Array  # of the weighted columns
    spreads: Array  # their squared lengths about those; NaN where neither is known


class _Frame(NamedTuple):
    """For rounded columns, which track only the dual point's change, so that their error shrinks with the move."""

    scales: Array  # a weighted column over its copy
    unit: Array  # of that change
    slopes: Array  # at the start, if the copies' means are 0
    drifts: Array  # what a mean of 1 takes off them


def descend_by_columns(
    columns: Any, entries: Entries, dual: Array, curvature: Curvature, penalty: Function, goal: Goal
) -> tuple[Array, Array, Array, Array]:
    """The same with no Gram matrix, by keeping the model's dual point. The second result is the predictions."""
    dual, weights = (v.astype(entries.start.dtype) for v in (curvature.centred(dual), curvature.weights))
    centring = curvature.mass.astype(dual.dtype) if curvature.has_intercept else None
    operands = columns, entries, None, dual, weights, centring, curvature.ridge, penalty, goal
    x, Ax, solved, epochs = _through_columns(*tree.tmap(jnp.asarray, operands))
    return x, Ax[: len(curvature.weights)], solved, epochs


def descend_by_rounded_columns(
    columns: Any, coding: Coding, entries: Entries, gradient: Any, curvature: Curvature, penalty: Function, goal: Goal
) -> tuple[Array, Array, Array]:
    """The same in float32, from the exact `gradient` in the entries and in the intercept. It gives no predictions."""
    (origins, units), mass, drift = coding, curvature.mass, 0 if gradient[1] is None else gradient[1]
    scales, slopes = units * jnp.sqrt(jnp.where(mass > 0, mass, 1)), gradient[0] - origins * drift
    unit = jnp.max(jnp.abs(slopes / scales) + jnp.abs(entries.start * scales))
    frame = tree.tmap(
        lambda v: v.astype(entries.start.dtype), _Frame(scales, unit + (unit == 0), slopes, units * drift)
    )
    entries = entries._replace(means=(entries.means - origins) / units, spreads=entries.spreads / scales**2)
    weights = tree.ratio(curvature.weights, mass).astype(jnp.float32)
    centring = jnp.float32(1) if curvature.has_intercept else None
    operands = columns, entries, frame, 0 * weights, weights, centring, curvature.ridge, penalty, goal
    x, _, solved, epochs = _through_columns(*tree.tmap(jnp.asarray, operands))
    return x, solved, epochs


def _statistics(columns: Any, entries: Entries, weights: Array, mass: Array | None) -> Array:
    """The means and spreads of the columns in use, completed. With no `mass` they are not centred."""
    known = jnp.stack([entries.means, entries.spreads], axis=1).astype(weights.dtype)

    def of_column(j: Array) -> Array:
        mean = jnp.zeros_like(weights[0]) if mass is None else columns.total(j, jnp.multiply, weights) / mass
        shift = mean if columns.has_all_rows else 0
        square = columns.total(j, lambda a, w: w * (a - shift) * (a - shift), weights)
        return jnp.where(jnp.arange(2) == 0, mean, square - (0 if mass is None else mass * (mean - shift) ** 2))

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        j, table = carry
        given = entry(known, j)
        return j + 1, with_entry(table, j, jax.lax.cond(jnp.isnan(given[1]), of_column, lambda _: given, j))

    return scalar_loop(lambda c: c[0] < entries.used, step, (jnp.int32(0), jnp.zeros_like(known)))[1]


@jax.custom_batching.sequential_vmap
def _through_columns(
    columns: Any,
    entries: Entries,
    frame: _Frame | None,
    dual: Array,
    weights: Array,
    mass: Any,
    damping: Array,
    penalty: Function,
    goal: Goal,
) -> tuple[Array, Any, Array, Array]:
    """A sparse column is not centred. The dual point is then short of `level` times the weights."""
    start, used, zero = entries.start, jnp.int32(entries.used), jnp.zeros((), entries.start.dtype)
    dual, weights = columns.padded(dual), columns.padded(weights)
    means, squares = _statistics(columns, entries, weights, None if mass is None else mass + (mass == 0)).T
    squares = squares if frame is None else squares * frame.scales**2
    ridge = (entries.noise + damping * jnp.abs(squares)).astype(start.dtype)
    diagonal = jnp.maximum(squares, 0) + ridge
    fields = [means, diagonal, (_RELAXATION if columns.has_all_rows else 1) / diagonal, ridge, start]
    if frame is not None:
        fields += frame.slopes - frame.drifts * means, frame.scales * frame.unit, frame.scales / frame.unit
    table = jnp.stack(fields, axis=1)
    centred = (lambda a, mean: a - mean) if mass is not None and columns.has_all_rows else (lambda a, _: a)
    lacks_centring = mass is not None and not columns.has_all_rows

    def epoch(x: Array, tracked: tuple[Array, Array], is_whole: Array, count: Array) -> Sweep:
        stride = 1 if columns.has_all_rows else _stride(count, used)

        def step(carry: tuple[Array, Array, Array, Sweep]) -> tuple[Array, Array, Array, Sweep]:
            turn, j, old, (x, (dual, level), moved, energy) = carry
            mean, curvature, length, ridge, origin, *scaling = entry(table, j)
            mean, (first_slope, outward, inward) = mean.astype(dual.dtype), scaling or (0, 1, 1)

            def moved_entry() -> Array:
                slope = first_slope + outward * columns.total(j, lambda a, u: centred(a, mean) * u, dual)
                slope += ridge * (old - origin) - (level * mass * mean if lacks_centring else 0)
                return prox_of_entry(penalty, j, old - length * slope, length)

            new = jax.lax.cond((old != 0) | is_whole, moved_entry, lambda: old)
            move, x = new - old, with_entry(x, j, new)
            factor = (inward * move).astype(dual.dtype)
            follow = lambda dual: columns.added(j, dual, lambda a, w: factor * w * centred(a, mean), weights)
            tracked = jax.lax.cond(move != 0, follow, lambda dual: dual, dual), level + move * mean
            sweep = Sweep(x, tracked, moved + curvature * move * move, energy + curvature * new * new)
            j = jnp.where(j + stride < used, j + stride, j + stride - used)
            return turn + 1, j, entry(x, j), sweep

        first = jnp.int32(0)
        return jax.lax.while_loop(lambda c: c[0] < used, step, (first, first, x[0], Sweep(x, tracked, zero, zero)))[3]

    sweep, solved, epochs = _in_epochs(epoch, start, (dual, zero), goal)
    if frame is not None:
        return sweep.x, None, solved, epochs

    def predict(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (j, Ax), coefficient = carry, entry(sweep.x, carry[0])
        add = lambda Ax: columns.added(j, Ax, lambda a: coefficient * a)
        return j + 1, jax.lax.cond(coefficient != 0, add, lambda Ax: Ax, Ax)

    return sweep.x, scalar_loop(lambda c: c[0] < used, predict, (jnp.int32(0), 0 * weights))[1], solved, epochs
