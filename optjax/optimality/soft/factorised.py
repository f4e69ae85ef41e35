"""The soft directions among a few columns, from a singular value decomposition of some of their rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, rounding, tree
from optjax.functions import has_intercept
from optjax.linalg.kkt.dense import cholesky
from optjax.linops.base import dot
from optjax.optimality.soft.model import SOFT, Directions, Model

_EXTRA_ROWS = 64


def rows_needed(columns: int) -> int:
    """Enough to show how so many columns combine."""
    return 2 * columns + _EXTRA_ROWS


class Sample(NamedTuple):
    entries: Array  # indices among the coefficients and any intercept
    rows: Array  # some of the data, with a column for each entry

    @classmethod
    def of(cls, model: Model, columns: Array, rows: Array) -> "Sample":
        rows = rows.astype(model.dtype)
        if not has_intercept(model.loss):
            return cls(columns, rows)
        entries = jnp.pad(columns, (0, 1), constant_values=model.width - 1)
        return cls(entries, jnp.pad(rows, ((0, 0), (0, 1)), constant_values=1))

    @classmethod
    def of_all_columns(cls, model: Model) -> "Sample":
        A, places = model.A, _telling_rows(model)
        rows = A.stored_matrix().at[places].get(mode="promise_in_bounds")
        entries, rows = cls.of(model, jnp.arange(A.shape[1]), rows)
        return cls(entries, jnp.where(model.row_weights()[places, None] > 0, rows, 0))


def _telling_rows(model: Model) -> Array:
    """Rows drawn by their shares of the columns, so that a rare feature is among them."""
    A, weights = model.A, model.row_weights()
    height, width = A.shape
    places = jnp.arange(A.shape[0])
    if (count := rows_needed(width)) < height:
        shares = weights * A.row_squares(tree.ratio(1, model.column_squares()[:width]))
        shares += weights / jnp.sum(weights)  # as for a column of ones
        uniform = jnp.abs(tree.probe(weights)) - 1 / 2
        places = jax.lax.top_k((shares / uniform).astype(jnp.float32), count)[1]
    return places


def has_soft_direction(matrix: Array) -> Array:
    gram = dot(matrix.T, matrix)
    squares = jnp.diagonal(gram)
    # A column of zeros is no direction at all.
    shift = jnp.where(squares > 0, -SOFT * tree.epsilon(gram) * squares, 1)
    return jnp.isnan(cholesky(gram + jnp.diag(shift))[-1, -1])


def softest_directions(model: Model, sample: Sample, most: int) -> Directions:
    matrix, is_open = sample.rows, jnp.broadcast_to(model.is_open, model.width)[sample.entries]
    # A random column stands in for one that is not open, since it cancels with no other.
    rows = jnp.where(is_open, matrix, tree.probe(matrix))
    lengths = jnp.sqrt(dot(jnp.ones_like(rows[:, 0]), rows**2))
    units = jnp.ldexp(jnp.ones_like(lengths), -jnp.frexp(lengths)[1])  # powers of two round nothing
    moves, is_real = _softest(rows * units, lengths * units, jnp.any(matrix != 0, axis=1), most)
    whole = jnp.zeros((len(moves), model.width), moves.dtype)
    return Directions(whole.at[:, sample.entries].set(units * moves * is_open), is_real)


def _softest(sample: Array, lengths: Array, is_used: Array, most: int) -> Directions:
    """For columns with `lengths` from 1/2 to 1. A row that `is_used` holds data."""
    eps = tree.epsilon(sample)
    row_lengths = lambda rows: jnp.sqrt(dot(rows**2, jnp.ones_like(rows[0])))
    left, values, moves = jnp.linalg.svd(sample, full_matrices=False)
    # The least singular values are the factorisation's own rounding, so they are measured again, beside the others.
    is_stiff = values > rounding.SOLVE * eps * values[0]
    stiff_parts = dot(dot(moves, sample.T), left) * is_stiff
    moves -= ~is_stiff[:, None] * dot(tree.ratio(stiff_parts, values), moves)
    softness = row_lengths(dot(moves, sample.T))
    # A column that takes no part must not move, since a bound may hold it.
    moves = jnp.where(jnp.abs(moves) > 2 * jnp.maximum(softness, rounding.FORMULA * eps)[:, None], moves, 0)
    # Each of those small terms was rounded off in the sum, unless it was needed.
    softness = jnp.minimum(softness, row_lengths(dot(moves, sample.T)))

    is_real = softness > eps * rounding.of_combination(dot(jnp.abs(moves), lengths))
    # An offset can make up nearly all of a column's length. Without it, less is excused.
    varying = (sample - sample[jnp.argmax(is_used)]).T * is_used
    spread = dot(jnp.abs(moves), row_lengths(varying))
    is_real |= row_lengths(dot(moves, varying)) > rounding.ITERATION * eps * spread
    is_real &= softness**2 < SOFT * eps
    softest = jax.lax.top_k(jnp.where(is_real, -softness, -jnp.inf), min(most, len(moves)))[1]
    return Directions(moves[softest], is_real[softest])
