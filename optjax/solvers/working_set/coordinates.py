"""Coordinate descent on Newton's model, for a penalty on single entries. An epoch is one kernel on a CPU."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, tree
from optjax.core.kernels import entry, scalar_loop, with_entry
from optjax.functions import Function
from optjax.functions.subsets import prox_of_entry
from optjax.linalg.gram import Gram, Slots
from optjax.solvers.working_set.quadratic_model import Curvature, Goal, Model

_RELAXATION = 1.15  # for full columns; sparse ones are too near to orthogonal to gain
_OVERSTATED = 3  # the factor by which an epoch's move exceeds the residual that it leaves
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
        is_small = ~(sweep.moved > jnp.maximum(enough, tree.epsilon(x) ** 2 * sweep.energy))
        return sweep, is_small & is_whole, count + 1, first, is_small

    zero, no = jnp.zeros((), x.dtype), jnp.asarray(False)
    start = Sweep(x, tracked, zero, zero), no, jnp.int32(0), zero, no
    return jax.lax.while_loop(lambda carry: ~carry[1] & (carry[2] < goal.most_steps), run, start)[:3]


def descend_by_gram(
    model: Model, gram: Gram, penalty: Function, start: Array, order: Slots, goal: Goal
) -> tuple[Array, Array, Array]:
    """The minimiser over the entries in `order`, the model's gradient there, and whether it is solved."""
    scales, order = gram.scales.astype(start.dtype), Slots(jnp.int32(order.rows), jnp.int32(order.used))
    table = jnp.stack([scales, model.diagonal, _RELAXATION / model.diagonal, model.ridge, start], axis=1)
    operands = gram.scaled, table, penalty, start, model.gradient / scales, order, goal._replace(block=1)
    sweep, solved, _ = _through_gram(*tree.tmap(jnp.asarray, operands))
    return sweep.x, scales * sweep.tracked + model.ridge * (sweep.x - start), solved


@jax.custom_batching.sequential_vmap
def _through_gram(
    matrix: Array, table: Array, penalty: Function, start: Array, pulls: Array, order: Slots, goal: Goal
) -> tuple[Sweep, Array, Array]:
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
        zero = jnp.zeros((), x.dtype)
        return scalar_loop(lambda c: c[0] < order.used, step, at_turn(jnp.int32(0), Sweep(x, pulls, zero, zero)))[3]

    return _in_epochs(epoch, start, pulls, goal)


class Entries(NamedTuple):
    """The coefficients that a descent may move: the first `used`."""

    start: Array
    used: Any
    noise: Array  # a curvature at the level of rounding, for a column that centring leaves empty
    statistics: Array  # each column's weighted mean, and its squared length about that; NaN where they are not known


def descend_by_columns(
    columns: Any, entries: Entries, dual: Array, curvature: Curvature, penalty: Function, goal: Goal
) -> tuple[Array, Array, Array, Array]:
    """The same with no Gram matrix, by keeping the model's dual point. The second result is the predictions."""
    dual, weights = (
        columns.padded(v.astype(entries.start.dtype)) for v in (curvature.centred(dual), curvature.weights)
    )
    centring = curvature.mass.astype(dual.dtype) if curvature.has_intercept else None
    operands = columns, entries._replace(used=jnp.int32(entries.used)), dual, weights, centring, curvature.ridge
    x, Ax, solved, epochs = _through_columns(*tree.tmap(jnp.asarray, (*operands, penalty, goal)))
    return x, Ax[: len(curvature.weights)], solved, epochs


def _statistics(columns: Any, entries: Entries, weights: Array, mass: Array | None) -> Array:
    """Those of the columns in use, completed. With no `mass` they are not centred."""

    def of_column(j: Array) -> Array:
        mean = jnp.zeros_like(weights[0]) if mass is None else columns.total(j, jnp.multiply, weights) / mass
        shift = mean if columns.has_all_rows else 0
        square = columns.total(j, lambda a, w: w * (a - shift) * (a - shift), weights)
        return jnp.where(jnp.arange(2) == 0, mean, square - (0 if mass is None else mass * (mean - shift) ** 2))

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        j, table = carry
        given = entry(entries.statistics, j)
        return j + 1, with_entry(table, j, jax.lax.cond(jnp.isnan(given[1]), of_column, lambda _: given, j))

    return scalar_loop(lambda c: c[0] < entries.used, step, (jnp.int32(0), jnp.zeros_like(entries.statistics)))[1]


@jax.custom_batching.sequential_vmap
def _through_columns(
    columns: Any,
    entries: Entries,
    dual: Array,
    weights: Array,
    mass: Any,
    damping: Array,
    penalty: Function,
    goal: Goal,
) -> tuple[Array, Array, Array, Array]:
    """A sparse column is not centred. The dual point is then short of `level` times the weights."""
    (start, used, noise, _), zero = entries, jnp.zeros((), dual.dtype)
    means, squares = _statistics(columns, entries, weights, None if mass is None else mass + (mass == 0)).T
    ridge = (noise + damping * jnp.abs(squares)).astype(dual.dtype)
    diagonal = jnp.maximum(squares, 0) + ridge
    table = jnp.stack([means, diagonal, (_RELAXATION if columns.has_all_rows else 1) / diagonal, ridge, start], axis=1)
    centred = (lambda a, mean: a - mean) if mass is not None and columns.has_all_rows else (lambda a, _: a)
    lacks_centring = mass is not None and not columns.has_all_rows

    def epoch(x: Array, tracked: tuple[Array, Array], is_whole: Array, count: Array) -> Sweep:
        stride = 1 if columns.has_all_rows else _stride(count, used)

        def step(carry: tuple[Array, Array, Array, Sweep]) -> tuple[Array, Array, Array, Sweep]:
            turn, j, old, (x, (dual, level), moved, energy) = carry
            mean, curvature, length, ridge, origin = entry(table, j)

            def moved_entry() -> Array:
                slope = columns.total(j, lambda a, u: centred(a, mean) * u, dual) + ridge * (old - origin)
                slope -= level * mass * mean if lacks_centring else 0
                return prox_of_entry(penalty, j, old - length * slope, length)

            new = jax.lax.cond((old != 0) | is_whole, moved_entry, lambda: old)
            move, x = new - old, with_entry(x, j, new)
            follow = lambda dual: columns.added(j, dual, lambda a, w: move * w * centred(a, mean), weights)
            tracked = jax.lax.cond(move != 0, follow, lambda dual: dual, dual), level + move * mean
            sweep = Sweep(x, tracked, moved + curvature * move * move, energy + curvature * new * new)
            j = jnp.where(j + stride < used, j + stride, j + stride - used)
            return turn + 1, j, entry(x, j), sweep

        first = jnp.int32(0)
        return scalar_loop(lambda c: c[0] < used, step, (first, first, x[0], Sweep(x, tracked, zero, zero)))[3]

    sweep, solved, epochs = _in_epochs(epoch, start, (dual, zero), goal)

    def predict(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (j, Ax), coefficient = carry, entry(sweep.x, carry[0])
        add = lambda Ax: columns.added(j, Ax, lambda a: coefficient * a)
        return j + 1, jax.lax.cond(coefficient != 0, add, lambda Ax: Ax, Ax)

    return sweep.x, scalar_loop(lambda c: c[0] < used, predict, (jnp.int32(0), 0 * weights))[1], solved, epochs
