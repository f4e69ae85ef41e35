"""Refuting an answer along combinations of a matrix's columns, or of constraints' rows, that nearly cancel.

Along such a combination of columns the gradient and the curvature are lost in rounding, so a stopping test takes it for
flat. But the predictions still move. A long step along it shows whether the objective falls, with no derivative in x.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.backends.platform import is_sharded
from optjax.core import Array, rounding, tree, when
from optjax.functions import total
from optjax.optimality.limits import restricts
from optjax.optimality.soft.choice import for_all_rows, model_of, summands_of
from optjax.optimality.soft.claim import Claim
from optjax.optimality.soft.constraints import linear_constraints
from optjax.optimality.soft.factorised import Sample, has_soft_direction, rows_needed, softest_directions
from optjax.optimality.soft.flat import FEW_COLUMNS
from optjax.optimality.soft.free import free_entries, pressures
from optjax.optimality.soft.iterated import soft_newton_step
from optjax.optimality.soft.lagrangian import Lagrangian, has_loose_entries
from optjax.optimality.soft.long_step import falls_along
from optjax.optimality.soft.model import Directions, Model
from optjax.optimality.soft.offsets import Offsets
from optjax.optimality.soft.outside import lies_outside

_MOST_FACTORISED = 1024  # as for a direct solver
_ROWS_A_COLUMN = 8  # from here LBFGS divides correlations out, and takes far fewer steps than conjugate gradients would
_SAMPLES_IN_DATA = 16  # a decomposition takes the memory of six samples, which must be well below that of the data
_CONTENDERS = 32  # the columns that are at no bound, and at least as many of those that are pressed least
_MOST_OFFSETS = 8  # directions among the columns with an offset; each takes as much memory as x


class Search(NamedTuple):
    is_needed: Array
    finds_error: Callable[[], Array]

    @staticmethod
    def of(problem: Any, claim: Claim, is_near: Any) -> "Search | None":
        """Where it can cost as much as a solve, it is made only if the point `is_near` the optimum by its own test."""
        claim = claim._replace(tol=jnp.maximum(claim.tol, rounding.PROJECTION * tree.epsilon(claim.x)))
        of_columns = _search_columns(problem, claim, is_near)
        of_rows = _search_rows(problem, claim, is_near)
        if of_columns is None or of_rows is None:
            return of_columns or of_rows
        return Search(of_columns.is_needed | of_rows.is_needed, lambda: of_columns.refutes() | of_rows.refutes())

    def refutes(self) -> Array:
        """Whether the objective is more than `tol` from the optimum, by such a direction."""
        return when(self.is_needed, lambda _: self.finds_error(), jnp.asarray(False))


def _search_rows(problem: Any, claim: Claim, is_near: Any) -> Search | None:
    terms = summands_of(problem, claim.form)
    if (constraints := linear_constraints(terms, claim.x)) is None:
        return None
    return Search(is_near, lambda: lies_outside(constraints, total(terms), claim))


def _search_columns(problem: Any, claim: Claim, is_near: Any) -> Search | None:
    if (whole := for_all_rows(claim)) is not None:
        in_all_rows = lambda: _search_in(Lagrangian.of(whole), problem, whole, is_near).refutes()
        return Search(is_near & has_loose_entries(whole), in_all_rows)
    model = model_of(problem, claim)
    return None if model is None else _search_in(model, problem, claim, is_near)


def _search_in(model: Model, problem: Any, claim: Claim, is_near: Any) -> Search:
    def among(find: Callable[[Model], Directions]) -> Callable[[], Array]:
        return lambda: falls_along(find, model, claim)

    if _is_dense(model, FEW_COLUMNS):
        return Search(has_soft_direction(Sample.of_all_columns(model).rows), among(_among_all))

    is_free = free_entries(model, claim.value, claim.tol)
    has_free = is_near & (jnp.sum(is_free) > 1)
    among_free = lambda model: soft_newton_step(model, is_free, claim.tol)
    if not model.A.has_columns:
        return Search(has_free, among(among_free))

    offsets = Offsets.of(model)
    has_offsets = offsets.may_cancel(model)
    if _is_worth_factorising(problem, model):
        return Search(has_free | has_offsets, lambda: falls_along(_by_factorising(model), model, claim))

    def among_suspects(model: Model) -> Directions:
        count = min(_MOST_OFFSETS, model.width)
        among_offsets = lambda _: softest_directions(model, offsets.sample(model), count)
        factorised = when(has_offsets, among_offsets, Directions.none(count, model))
        iterated = when(has_free, lambda _: among_free(model), Directions.none(1, model))
        return tree.tmap(lambda *parts: jnp.concatenate(parts), factorised, iterated)

    return Search(has_free | has_offsets, among(among_suspects))


def _among_all(model: Model) -> Directions:
    return softest_directions(model, Sample.of_all_columns(model), model.width)


def _by_factorising(model: Model) -> Callable[[Model], Directions]:
    """If bounds hold nearly all columns, as in a non-negative fit of similar ones, only a few can take part."""
    sample = Sample.of_all_columns(model)
    none = Directions.none(model.width, model)
    if not (restricts(model.rest) and model.rest.separable):
        return lambda model: _if_soft(model, sample, True, none)
    pressed = pressures(model)
    has_few = jnp.sum(pressed == -jnp.inf) <= _CONTENDERS / 2
    entries = jax.lax.top_k(-pressed.astype(jnp.float32), _CONTENDERS)[1]
    few = Sample(entries, sample.rows[:, entries])

    def find(model: Model) -> Directions:
        among_all = _if_soft(model, sample, ~has_few, none)
        return _if_soft(model, few, has_few, among_all)

    return find


def _if_soft(model: Model, sample: Sample, is_wanted: Any, otherwise: Directions) -> Directions:
    def softest(room: Directions) -> Directions:
        found = softest_directions(model, sample, model.width)
        return tree.tmap(lambda whole, part: whole.at[: len(part)].set(part), room, found)

    is_soft = when(is_wanted, lambda _: has_soft_direction(sample.rows), jnp.asarray(False))
    return when(is_soft, softest, otherwise)


def _is_dense(model: Model, most_columns: int) -> bool:
    """And on one device, since rows of sharded data would have to travel."""
    matrix = model.A.stored_matrix()
    return matrix is not None and model.A.shape[1] <= most_columns and not is_sharded(matrix)


def _is_worth_factorising(problem: Any, model: Model) -> bool:
    height, width = model.A.shape
    if problem.analysis.squares:  # which are solved through a factor themselves
        least_height = width
    elif model.loss.smooth and model.rest.smooth:
        least_height = _ROWS_A_COLUMN * width
    else:
        least_height = _SAMPLES_IN_DATA * rows_needed(width)
    return _is_dense(model, _MOST_FACTORISED) and height >= least_height
