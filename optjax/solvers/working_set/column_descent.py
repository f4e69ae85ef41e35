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
    dual, weights = (v.astype(entries.start.dtype) for v in (curvature.centred(dual), curvature.weights))
    centring = curvature.mass.astype(dual.dtype) if curvature.has_intercept else None
    operands = columns, entries, None, dual, weights, centring, curvature.ridge, penalty, goal
    return _through_columns(*tree.tmap(jnp.asarray, operands))


def descend_by_rounded_columns(
    columns: Any, coding: Coding, entries: Entries, gradient: Any, curvature: Curvature, penalty: Function, goal: Goal
) -> tuple[Array, Array, Array]:
    """The same in float32, from the exact `gradient` in the entries and in the intercept. It gives no predictions."""
    (origins, units), mass, drift = coding, curvature.mass, 0 if gradient[1] is None else gradient[1]
    scales, slopes = units * jnp.sqrt(jnp.where(mass > 0, mass, 1)), gradient[0] - origins * drift
    unit = jnp.max(jnp.abs(slopes / scales) + jnp.abs(entries.start * scales))
    frame = _Frame(*(v.astype(entries.start.dtype) for v in (scales, unit + (unit == 0), slopes, units * drift)))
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
    samples, dual, weights = len(dual), columns.padded(dual), columns.padded(weights)
    means, squares = _statistics(columns, entries, weights, None if mass is None else mass + (mass == 0)).T
    squares = squares if frame is None else squares * frame.scales**2
    ridge = (entries.noise + damping * jnp.abs(squares)).astype(start.dtype)
    diagonal = jnp.maximum(squares, 0) + ridge
    fields = [means, diagonal, (RELAXATION if columns.has_all_rows else 1) / diagonal, ridge, start]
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

    sweep, solved, epochs = in_epochs(epoch, start, (dual, zero), goal)
    if frame is not None:
        return sweep.x, None, solved, epochs
    return sweep.x, SomeColumns(columns, jnp.arange(len(start)), used, samples).apply(sweep.x), solved, epochs
