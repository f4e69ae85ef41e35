"""Coordinate descent on the columns themselves, which keeps the model's dual point up to date."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.backends.kernels import scalar_loop
from optjax.core import Array, tree
from optjax.core.slices import entry, with_entry
from optjax.functions import Function
from optjax.functions.subsets import prox_of_entry
from optjax.linalg.column_store import Coding
from optjax.linalg.single_columns import SomeColumns
from optjax.solvers.working_set.epochs import RELAXATION, Sweep, in_epochs
from optjax.solvers.working_set.quadratic_model import Curvature, Goal

_PRIMES = 2147483647, 1000000007, 1610612741, 998244353, 805306457, 1234567891, 402653189, 2038074743  # above any count


def _stride(epoch: Array, used: Array) -> Array:
    """One that reaches every entry. In a fixed order, counts of words and the like converge slowly."""
    return jax.lax.rem(entry(jnp.asarray(_PRIMES, jnp.int32), jax.lax.rem(epoch, jnp.int32(len(_PRIMES)))), used)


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
    """The minimiser over the `entries`, its predictions, whether it is solved, and the number of epochs."""
    dtype = entries.start.dtype
    dual = curvature.centred(dual).astype(dtype)
    weights = curvature.weights.astype(dtype)
    mass = curvature.mass.astype(dtype) if curvature.has_intercept else None
    operands = columns, entries, None, dual, weights, mass, curvature.ridge, penalty, goal
    return _through_columns(*tree.tmap(jnp.asarray, operands))


def descend_by_rounded_columns(
    columns: Any, coding: Coding, entries: Entries, gradient: Any, curvature: Curvature, penalty: Function, goal: Goal
) -> tuple[Array, Array, Array]:
    """The same in float32, from the exact `gradient` in the entries and in the intercept. It gives no predictions."""
    origins, units = coding
    of_entries, of_intercept = gradient
    drift = 0 if of_intercept is None else of_intercept
    scales = units * jnp.sqrt(jnp.where(curvature.mass > 0, curvature.mass, 1))
    slopes = of_entries - origins * drift
    unit = jnp.max(jnp.abs(slopes / scales) + jnp.abs(entries.start * scales))
    frame = _Frame(scales, jnp.where(unit == 0, 1, unit), slopes, drifts=units * drift)
    frame = tree.tmap(lambda part: part.astype(entries.start.dtype), frame)

    entries = entries._replace(means=(entries.means - origins) / units, spreads=entries.spreads / scales**2)
    weights = tree.ratio(curvature.weights, curvature.mass).astype(jnp.float32)
    mass = jnp.float32(1) if curvature.has_intercept else None
    operands = columns, entries, frame, 0 * weights, weights, mass, curvature.ridge, penalty, goal
    x, _, is_solved, epochs = _through_columns(*tree.tmap(jnp.asarray, operands))
    return x, is_solved, epochs


def _statistics(columns: Any, entries: Entries, weights: Array, mass: Array | None) -> Array:
    """The means and spreads of the columns in use, completed. With no `mass` they are not centred."""
    known = jnp.stack([entries.means, entries.spreads], axis=1).astype(weights.dtype)

    def of_column(j: Array) -> Array:
        mean = jnp.zeros_like(weights[0]) if mass is None else columns.total(j, jnp.multiply, weights) / mass
        shift = mean if columns.has_all_rows else 0
        square = columns.total(j, lambda a, w: w * (a - shift) * (a - shift), weights)
        spread = square if mass is None else square - mass * (mean - shift) ** 2
        return jnp.where(jnp.arange(2) == 0, mean, spread)

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        j, table = carry
        given = entry(known, j)
        row = jax.lax.cond(jnp.isnan(given[1]), of_column, lambda _: given, j)
        return j + 1, with_entry(table, j, row)

    return scalar_loop(lambda carry: carry[0] < entries.used, step, (jnp.int32(0), jnp.zeros_like(known)))[1]


def _table(columns: Any, entries: Entries, frame: _Frame | None, weights: Array, mass: Any, damping: Array) -> Array:
    """For each entry: its mean, curvature, step, ridge and start; and with a frame its first slope and two scales."""
    divisor = None if mass is None else jnp.where(mass == 0, 1, mass)
    means, spreads = _statistics(columns, entries, weights, divisor).T
    if frame is not None:
        spreads = spreads * frame.scales**2
    ridge = (entries.noise + damping * jnp.abs(spreads)).astype(entries.start.dtype)
    curvatures = jnp.maximum(spreads, 0) + ridge
    relaxation = RELAXATION if columns.has_all_rows else 1
    fields = [means, curvatures, relaxation / curvatures, ridge, entries.start]
    if frame is not None:
        fields += [frame.slopes - frame.drifts * means, frame.scales * frame.unit, frame.scales / frame.unit]
    return jnp.stack(fields, axis=1)


class _Turn(NamedTuple):
    """An entry is read at the end of the turn before its own, so that the arrays are updated in place."""

    number: Array
    column: Array
    value: Array
    sweep: Sweep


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
    start = entries.start
    used = jnp.int32(entries.used)
    samples = len(dual)
    dual, weights = columns.padded(dual), columns.padded(weights)
    table = _table(columns, entries, frame, weights, mass, damping)
    is_centred = mass is not None and columns.has_all_rows
    lacks_centring = mass is not None and not columns.has_all_rows

    def epoch(x: Array, tracked: tuple[Array, Array], is_whole: Array, count: Array) -> Sweep:
        stride = 1 if columns.has_all_rows else _stride(count, used)

        def step(turn: _Turn) -> _Turn:
            j, old = turn.column, turn.value
            dual, level = turn.sweep.tracked
            mean, curvature, length, ridge, origin, *of_frame = entry(table, j)
            first_slope, outward, inward = of_frame or (0, 1, 1)
            mean = mean.astype(dual.dtype)
            centred = lambda column: column - mean if is_centred else column

            def moved_entry() -> Array:
                slope = first_slope + outward * columns.total(j, lambda column, dual: centred(column) * dual, dual)
                slope += ridge * (old - origin)
                if lacks_centring:
                    slope -= level * mass * mean
                return prox_of_entry(penalty, j, old - length * slope, length)

            new = jax.lax.cond((old != 0) | is_whole, moved_entry, lambda: old)
            move = new - old
            factor = (inward * move).astype(dual.dtype)
            follow = lambda dual: columns.added(j, dual, lambda column, w: factor * w * centred(column), weights)
            tracked = jax.lax.cond(move != 0, follow, lambda dual: dual, dual), level + move * mean
            sweep = turn.sweep.after(j, new, move, curvature, tracked)
            following = jnp.where(j + stride < used, j + stride, j + stride - used)
            return _Turn(turn.number + 1, following, entry(sweep.x, following), sweep)

        first = _Turn(jnp.int32(0), jnp.int32(0), x[0], Sweep.start(x, tracked))
        return jax.lax.while_loop(lambda turn: turn.number < used, step, first).sweep

    sweep, is_solved, epochs = in_epochs(epoch, start, (dual, jnp.zeros((), start.dtype)), goal)
    if frame is not None:
        return sweep.x, None, is_solved, epochs
    return sweep.x, SomeColumns(columns, jnp.arange(len(start)), used, samples).apply(sweep.x), is_solved, epochs
