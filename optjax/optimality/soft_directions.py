"""Refuting a linear model's answer along combinations of columns that nearly cancel.

Along such a direction the gradient and the curvature are lost in rounding, so a stopping test takes it for a flat one.
But the predictions still move. A long step along it shows whether the objective falls, with no derivative in x.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree, when
from optjax.core.kernels import is_sharded
from optjax.functions import Function, has_intercept, is_convex, total
from optjax.linalg.kkt.dense import cholesky
from optjax.linops.base import dot
from optjax.optimality.offset_columns import has_offset, most_constant_columns, relative_spreads, sampled_places

# Beyond so many columns a search of them all costs more than a solve; the second is for least squares, which factorise.
_MOST_COLUMNS, _MOST_FACTORISED = 64, 512
_SOFT = 16  # roundings: a curvature below this, for columns of about length 1, is one that a test can overlook
_DIRECTIONS = 8  # the softest, which are tried
_PROMISED = 2.0  # times the allowed fall. If a quadratic can fall by more than is allowed, it does at this step


class _Sample(NamedTuple):
    entries: Array  # indices among the coefficients and any intercept
    rows: Array  # some of the data, with a column for each entry


class _Directions(NamedTuple):
    moves: Array  # a row for each, over the sample's entries
    is_real: Array  # whether the columns differ along it by more than their own rounding


def hides_a_fall(problem: Any, x: PyTree, value: Array, tol: Array, is_lean: bool) -> Any:
    """Whether `f + g` falls by more than `tol` along such a direction, within any constraints `eq` and `ineq`.

    In wide, sparse or sharded data only columns with an offset are searched. A solve that `is_lean` does not compile
    that search, and says yes wherever it would run.
    """
    if (parts := _loss_and_rest(problem, x)) is None:
        return False
    loss, rest = parts
    A, no = loss.linear_operator(), jnp.asarray(False)

    def search(sample: _Sample) -> Array:
        return when(_has_soft_direction(sample), lambda _: _falls(problem, loss, rest, sample, x, value, tol), no)

    matrix, most = A.stored_matrix(), _MOST_FACTORISED if problem.analysis.squares else _MOST_COLUMNS
    if matrix is not None and A.shape[1] <= most and not is_sharded(matrix):
        rows = matrix.at[sampled_places(*A.shape)].get(mode="promise_in_bounds").astype(A.dtype)
        return search(_with_intercept(loss, jnp.arange(A.shape[1]), rows))

    spreads = relative_spreads(A)
    judge = _has_soft_direction if is_lean else search
    return when(has_offset(spreads), lambda _: judge(_with_intercept(loss, *most_constant_columns(A, spreads))), no)


def _loss_and_rest(problem: Any, x: PyTree) -> tuple[Any, Function] | None:
    """The one convex loss of real data, and the other terms."""
    terms = problem.f.summands() + problem.g.summands()
    losses = [term for term in terms if term.linear_operator() is not None and term.mean_over_samples()]
    if len(losses) != 1 or any(map(jnp.iscomplexobj, jax.tree.leaves((x, terms)))):
        return None
    loss, rest = losses[0], total([term for term in terms if term is not losses[0]])
    A = loss.linear_operator()
    coef_shape = A.shape[1], *loss.mean_over_samples()[0].output_shape
    is_plain = A.has_columns and jax.tree.leaves(x)[0].shape == coef_shape and loss.outer_function().has_conjugate
    return (loss, rest) if is_plain and is_convex(loss + rest) else None


def _with_intercept(loss: Any, columns: Array, rows: Array) -> _Sample:
    if not has_intercept(loss):
        return _Sample(columns, rows)
    entries = jnp.pad(columns, (0, 1), constant_values=loss.linear_operator().shape[1])
    return _Sample(entries, jnp.pad(rows, ((0, 0), (0, 1)), constant_values=1))


def _has_soft_direction(sample: _Sample) -> Array:
    gram = dot(sample.rows.T, sample.rows)
    squares = jnp.diagonal(gram)
    # A column of zeros is no direction at all.
    shift = jnp.where(squares > 0, -_SOFT * tree.epsilon(gram) * squares, 1)
    return jnp.isnan(cholesky(gram + jnp.diag(shift))[-1, -1])


def _falls(problem: Any, loss: Any, rest: Function, sample: _Sample, x: PyTree, value: Array, tol: Array) -> Array:
    lengths = jnp.sqrt(dot(jnp.ones_like(sample.rows[:, 0]), sample.rows**2))
    units = jnp.ldexp(jnp.ones_like(lengths), -jnp.frexp(lengths)[1])  # powers of two round nothing
    directions = _soft_directions(sample.rows * units, lengths * units)
    outer, z, stacked = loss.outer_function(), loss.linear_map(x), _stacked(x)
    terms = dot(lengths / len(sample.rows) ** 0.5, jnp.abs(stacked[sample.entries]))
    allowed = jnp.maximum(tol, rounding.PROJECTION * tree.epsilon(x)) * jnp.abs(value)
    allowed += _lost_in_rounding(outer, z, jnp.maximum(terms, jnp.abs(z)))
    here, dual = jax.value_and_grad(outer)(z)

    def falls_along(sampled_move: Array) -> Array:
        move = jnp.zeros(len(stacked), sampled_move.dtype).at[sample.entries].set(sampled_move)
        image = _image(loss, move)
        slopes = dot(image, dual)  # one for each output
        stride = -_PROMISED * allowed * slopes / tree.square(slopes)
        there = tree.add(x, _unstacked(jnp.multiply.outer(move, stride), x))
        rise = outer(z + jnp.multiply.outer(image, stride)) - here + rest(there) - rest.value_inside(x)
        return (rise < -allowed) & _keeps_rows(problem, x, there, tol)

    # One at a time, since a user's penalty or set need not work under vmap.
    return jnp.any(jax.lax.map(falls_along, units * directions.moves) & directions.is_real)


def _soft_directions(sample: Array, lengths: Array) -> _Directions:
    """For columns with `lengths` from 1/2 to 1."""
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

    # Columns that were dependent before they were rounded still cancel to within that rounding.
    is_real = softness > eps * (1 + dot(jnp.abs(moves), lengths)) / 2
    # An offset can make up nearly all of a column's length. Without it, less is excused.
    varying = (sample - sample[0]).T
    spread = dot(jnp.abs(moves), row_lengths(varying))
    is_real |= row_lengths(dot(moves, varying)) > rounding.ITERATION * eps * spread
    is_real &= softness**2 < _SOFT * eps
    softest = jax.lax.top_k(jnp.where(is_real, -softness, -jnp.inf), min(_DIRECTIONS, len(moves)))[1]
    return _Directions(moves[softest], is_real[softest])


def _stacked(x: PyTree) -> Array:
    coef, *offset = jax.tree.leaves(x)
    return jnp.concatenate([coef, *(leaf[None] for leaf in offset)])


def _unstacked(rows: Array, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    return tree.cast_like(jax.tree.unflatten(structure, [rows[:-1], rows[-1]] if len(leaves) == 2 else [rows]), like)


def _image(loss: Any, move: Array) -> Array:
    A = loss.linear_operator()
    return A.apply(move[:-1]) + move[-1] if has_intercept(loss) else A.apply(move)


def _lost_in_rounding(outer: Function, z: Array, terms: Array) -> Array:
    """The objective that the rounding of predictions with `terms` of this size makes, where the optimum is 0."""
    blur = rounding.PROJECTION * tree.epsilon(z) * terms * tree.probe(z)
    below, here, above = jax.vmap(lambda side: outer(z + side * blur))(jnp.array([-1, 0, 1], z.dtype))
    return jnp.abs((below + above) / 2 - here)


def _keeps_rows(problem: Any, x: PyTree, there: PyTree, tol: Array) -> Array:
    """Whether no linear constraint is broken by more at `there` than at `x`."""

    def keeps(rows: Function) -> Array:
        before, after = rows.linear_map(x), rows.linear_map(there)
        excess = lambda image: jnp.abs(image - rows.outer_function().prox(image))
        return excess(after) <= excess(before) + tol * jnp.abs(before)

    constraints = (getattr(problem, name, None) for name in ("eq", "ineq"))
    return tree.every([keeps(rows) for rows in constraints if rows is not None])
