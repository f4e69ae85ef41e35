"""Refuting a linear model's answer along combinations of columns that nearly cancel.

Along such a direction the gradient and the curvature are lost in rounding, so a stopping test takes it for a flat one.
But the predictions still move. A long step along it shows whether the objective falls, with no derivative in x.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, rounding, tree, when
from optjax.core.kernels import is_sharded
from optjax.optimality.soft.choice import model_of
from optjax.optimality.soft.claim import Claim
from optjax.optimality.soft.factorised import Sample, has_soft_direction, rows_needed, softest_directions
from optjax.optimality.soft.flat import FEW_COLUMNS
from optjax.optimality.soft.free import Free
from optjax.optimality.soft.iterated import soft_newton_step
from optjax.optimality.soft.long_step import try_steps
from optjax.optimality.soft.model import Directions, Model
from optjax.optimality.soft.offsets import Offsets

_MOST_FACTORISED = 1024  # as for a direct solver
_ROWS_A_COLUMN = 8  # from here LBFGS divides correlations out, and takes far fewer steps than conjugate gradients would
_SAMPLES_IN_DATA = 16  # a decomposition takes the memory of six samples, which must be well below that of the data
_MOST_OFFSETS = 8  # directions among the columns with an offset; each takes as much memory as x
_MOST_ROUNDS = 8  # each holds all that is in one direction's way, so that two or three are the rule


class Search(NamedTuple):
    model: Model
    claim: Claim
    is_needed: Array  # this alone compiles in a fraction of the time
    directions: Callable[[Model], Directions]

    @classmethod
    def of(cls, problem: Any, claim: Claim, is_near: Any) -> "Search | None":
        """Where it can cost as much as a solve, it is made only if the point `is_near` the optimum by its own test."""
        claim = claim._replace(tol=jnp.maximum(claim.tol, rounding.PROJECTION * tree.epsilon(claim.x)))
        if (model := model_of(problem, claim)) is None:
            return None
        if _is_dense(model, FEW_COLUMNS):
            return cls(model, claim, has_soft_direction(Sample.of_all_columns(model)), _among_all)

        free = Free.at(model, claim.value, claim.tol)
        has_free = is_near & free.are_several
        among_free = lambda model: soft_newton_step(model, free, claim.tol)
        if not model.A.has_columns:
            return cls(model, claim, has_free, among_free)

        offsets = Offsets.of(model)
        has_offsets = offsets.may_cancel(model)
        if _is_worth_factorising(problem, model):
            return cls(model, claim, has_free | has_offsets, _among_all_if_soft)

        def among_suspects(model: Model) -> Directions:
            count = min(_MOST_OFFSETS, model.width)
            among_offsets = lambda _: softest_directions(model, offsets.sample(model), count)
            factorised = when(has_offsets, among_offsets, Directions.none(count, model))
            iterated = when(has_free, lambda _: among_free(model), Directions.none(1, model))
            return tree.tmap(lambda *parts: jnp.concatenate(parts), factorised, iterated)

        return cls(model, claim, has_free | has_offsets, among_suspects)

    def refutes(self) -> Array:
        """Whether the objective falls by more than `tol` along such a direction.

        One that a penalty or a limit blocks may be a mix with one that is open. So what is in its way is then held.
        """

        def search(before: _Round) -> _Round:
            model = self.model.holding(before.is_held)
            falls, in_the_way = try_steps(model, self.directions(model), self.claim)
            goes_on = ~falls & jnp.any(in_the_way & ~before.is_held) & (before.number < _MOST_ROUNDS)
            return _Round(before.number + 1, before.is_held | in_the_way, falls, goes_on)

        no = jnp.asarray(False)
        first = _Round(jnp.int32(1), self.model.nothing_held(), no, self.is_needed)
        return when(self.is_needed, lambda _: jax.lax.while_loop(lambda last: last.goes_on, search, first).falls, no)


class _Round(NamedTuple):
    number: Array
    is_held: Array
    falls: Array
    goes_on: Array


def _among_all(model: Model) -> Directions:
    return softest_directions(model, Sample.of_all_columns(model), model.width)


def _among_all_if_soft(model: Model) -> Directions:
    sample = Sample.of_all_columns(model)
    softest = lambda _: softest_directions(model, sample, model.width)
    return when(has_soft_direction(sample), softest, Directions.none(model.width, model))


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
