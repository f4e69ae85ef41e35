"""The ways of minimising Newton's model on some columns."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.backends.platform import runs_on_one_cpu
from optjax.core import Array, Scalar, overrides, rounding, tree, when
from optjax.functions import has_known_blocks
from optjax.functions.subsets import acts_entrywise, on_rows
from optjax.linalg.column_store import Coding
from optjax.linalg.gram import Gram, Slots, put, take
from optjax.linalg.single_columns import SomeColumns
from optjax.linops import LinearOperator
from optjax.optimality import smooth
from optjax.optimality.penalised import Penalised, marked_slots
from optjax.solvers.working_set.column_descent import Entries, descend_by_columns, descend_by_rounded_columns
from optjax.solvers.working_set.columns import Columns
from optjax.solvers.working_set.gram_descent import descend_by_gram
from optjax.solvers.working_set.quadratic_model import Curvature, Goal, by_gram, by_passes, minimise_model
from optjax.solvers.working_set.ranking import Ranking

_STUCK = 0.8  # a violation that falls by less than this factor doubles the columns
_MOST_EFFORT = 4  # doublings of the inner steps
_EXACT = 1e-13  # the most that float32 products gain in one solve
_NEWTON = 1e-2  # the least gain that keeps Newton's rate
_NEAR = 1e-6  # a squared step below this share of x will hardly change the gradient
_CANCELLED = 0.99  # a mean with a larger share of the square leaves too few digits of the variance
_COLUMNS_AN_EPOCH = 8  # the Gram matrix of so many more columns costs another epoch


class _Pace(NamedTuple):
    """Inner steps through a Gram matrix are cheap beside an update, so more are spent to save one."""

    block: int  # steps between tests, or between the epochs that visit the zeros too
    most_steps: int
    partial: float  # the reduction to ask for while columns are missing
    forcing: float  # its share of the error, for a loss that is not quadratic


_BY_GRAM = _Pace(block=8, most_steps=256, partial=1e-6, forcing=1e-2)
_BY_PASSES = _Pace(block=3, most_steps=48, partial=1e-3, forcing=1)
_BY_FULL_COLUMNS = _Pace(block=4, most_steps=48, partial=4e-2, forcing=1)
_BY_SPARSE_COLUMNS = _Pace(block=4, most_steps=256, partial=1e-2, forcing=1)


class InnerBudget(NamedTuple):
    """What one step tells the next."""

    effort: Array  # the inner solve may take 2^effort times its first budget of steps
    least_count: Array  # of columns, raised when a step gains too little
    violation: Array  # of optimality, before the last step


class Outcome(NamedTuple):
    coef: Array
    predictions: Array  # without the intercept
    budget: InnerBudget
    passes: Array  # the work that it took, in full gradients


def can_descend(model: Penalised, coef: Array, rows: Array | None) -> bool:
    """Whether coordinate descent can work on these rows."""
    return runs_on_one_cpu(model) and acts_entrywise(on_rows(model.penalty, coef, rows), take(coef, rows))


class Subproblem:
    """Newton's model at the `point` of a solver's `state`."""

    def __init__(self, model: Penalised, columns: Columns, point: smooth.Point, state: Any, tol: Scalar) -> None:
        self.model = model
        self.columns = columns
        self.point = point
        self.tol = tol
        self.coef = model.unpack(point.x)[0]
        self.value = state.value
        self.budget = state.allowance
        self.curvature = Curvature(model, point, state.damping)
        self.ranking = Ranking(model, columns, point, self.curvature, self.budget.least_count)

    def is_entrywise(self, rows: Array | None) -> bool:
        return can_descend(self.model, self.coef, rows)

    def by_columns(self, columns: Any, slots: Slots, coding: Coding | None = None) -> Outcome:
        """Coordinate descent on `columns`, which are those of the `slots`: exactly, or rounded by a `coding`."""
        coef = self.coef
        curvature = self.curvature
        rows, used = slots
        entries = self._entries(slots)
        penalty = on_rows(self.model.penalty, coef, rows)
        is_partial = self.ranking.movers > used
        # An epoch costs a good part of a pass, so few are spent on a set of columns that may well grow.
        pace = _BY_FULL_COLUMNS if columns.has_all_rows else _BY_SPARSE_COLUMNS
        goal = self._goal(pace, is_partial | self.ranking.is_unsettled)
        goal = goal._replace(most_steps=goal.most_steps + used // _COLUMNS_AN_EPOCH)

        if coding is None:
            found, Ax, is_solved, epochs = descend_by_columns(
                columns, entries, self.point.dual, curvature, penalty, goal
            )
        else:
            of_coef, of_intercept = self.model.unpack(self.point.gradient)
            gradient = take(of_coef, rows), of_intercept
            found, is_solved, epochs = descend_by_rounded_columns(
                columns, coding.of(rows), entries, gradient, curvature, penalty, goal
            )
            Ax = self.model.A.apply(put(found, rows, coef))
        passes = (1 if coding else 0.5) + used / len(coef) * (epochs + 1)
        return self._outcome(put(found, rows, coef), Ax, is_solved, is_partial, used, passes)

    def _entries(self, slots: Slots) -> Entries:
        coef, mass = self.coef, self.curvature.mass
        squares = self.columns.squares.at[slots.rows].get(mode="clip")
        means = jnp.zeros_like(squares) if self.columns.means is None else take(self.columns.means, slots.rows)
        noise = rounding.FORMULA * tree.epsilon(coef) * jnp.where(mass > 0, mass, 1) * squares
        spreads = jnp.full_like(squares, jnp.nan)
        if self.curvature.is_constant and overrides(self.model.A, LinearOperator, "column_squares"):
            spreads = jnp.where(means**2 < _CANCELLED * squares, mass * (squares - means**2), jnp.nan)
        noise, means, spreads = (part.astype(coef.dtype) for part in (noise, means, spreads))
        return Entries(take(coef, slots.rows), slots.used, noise, means, spreads)

    def by_gram(self, gram: Gram, slots: Slots | None, order: Array | None = None, apply: Any = None) -> Outcome:
        """Slots in use that do not come first are listed in `order`. `apply` multiplies by the slots' columns."""
        coef = self.coef
        rows, used = slots or (None, len(coef))
        gradient, intercept_gradient = self.model.unpack(self.point.gradient)
        quadratic = by_gram(gram, self.curvature, take(gradient, rows), intercept_gradient)
        penalty = on_rows(self.model.penalty, coef, rows)
        is_filled = take(jnp.ones_like(coef), rows)
        is_partial = False if slots is None else self.ranking.movers > used
        goal = self._goal(_BY_GRAM, is_partial)
        start = take(coef, rows)

        if self.is_entrywise(rows):
            turns = Slots(jnp.arange(len(start)) if order is None else order, used)
            is_near = self.ranking.violation < _NEAR * self.ranking.energy
            nearer, slope, is_solved = descend_by_gram(quadratic, gram, penalty, start, turns, goal, is_near)
            # Momentum does better where the columns are nearly dependent.
            onward = lambda _: minimise_model(quadratic._replace(gradient=slope), penalty, nearer, is_filled, goal)[:2]
            found, is_solved = when(~is_solved, onward, (nearer, is_solved))
        else:
            found, is_solved, _ = minimise_model(quadratic, penalty, start, is_filled, goal)

        whole, share = put(found, rows, coef), used / len(coef)
        if apply is not None:
            return self._outcome(whole, apply(found), is_solved, is_partial, used, passes=0.5 + share)
        passes = 1 + share / 2 if self.columns.gram is None else 1
        return self._outcome(whole, self.model.A.apply(whole), is_solved, is_partial, used, passes)

    def by_passes(self, slots: Slots | None = None) -> Outcome:
        """Over a copy of the slots' columns, or over all."""
        rows, used = slots or (None, len(self.coef))
        is_partial = False if slots is None else self.ranking.movers > used
        is_filled = take(jnp.ones_like(self.coef), rows)
        return self._by_passes(self.model.columns(rows), rows, is_filled, used, is_partial, may_grow=is_partial)

    def by_passes_over_movers(self) -> Outcome:
        """Over those columns where they are, with the other coefficients held at zero."""
        ranking = self.ranking
        columns = self.columns.one_by_one.chosen(jnp.arange(len(self.coef)))
        is_free = (ranking.priority > 0) | (ranking.least > ranking.movers)
        indices, used = marked_slots(is_free)
        part = SomeColumns(columns, indices, used, self.model.A.shape[0])
        is_free = is_free.astype(self.coef.dtype)
        return self._by_passes(part, None, is_free, used, is_partial=False, may_grow=ranking.is_unsettled)

    def _by_passes(
        self, part: Any, rows: Array | None, is_free: Array, used: Any, is_partial: Any, may_grow: Any
    ) -> Outcome:
        """`part` has the columns of these `rows`, of which only the free ones move."""
        coef = self.coef
        gradient = is_free * take(self.model.unpack(self.point.gradient)[0], rows)
        quadratic = by_passes(part, self.curvature, self.point.dual, gradient, take(self.columns.squares, rows))
        penalty = on_rows(self.model.penalty, coef, rows)
        goal = self._goal(_BY_PASSES, may_grow)
        found, is_solved, steps = minimise_model(quadratic, penalty, take(coef, rows), is_free, goal)
        passes = 0.5 + used / len(coef) * (steps + 1)
        return self._outcome(put(found, rows, coef), part.apply(found), is_solved, is_partial, used, passes)

    def _outcome(self, coef: Array, Ax: Array, is_solved: Array, is_partial: Any, used: Any, passes: Any) -> Outcome:
        """A step `is_partial` if it has left out some columns that would move."""
        budget, violation = self.budget, self.ranking.violation
        may_lack_columns = is_partial if has_known_blocks(self.model.penalty) else True
        is_stuck = may_lack_columns & (violation > _STUCK * budget.violation)
        following = InnerBudget(
            effort=jnp.minimum(budget.effort + ~is_solved, _MOST_EFFORT),
            least_count=jnp.where(is_stuck, 2 * used, budget.least_count),
            violation=violation,
        )
        like = Outcome(self.coef, self.point.Ax, budget, budget.violation)
        return tree.cast_like(Outcome(coef, Ax, following, passes), like)

    def _goal(self, pace: _Pace, may_grow: Any) -> Goal:
        reduction = jnp.where(may_grow, pace.partial, _EXACT)
        if not self.model.f.is_quadratic:  # as small as the error itself, for quadratic convergence
            error = tree.ratio(self.ranking.violation, self.ranking.energy + jnp.abs(self.value), 1)
            reduction = jnp.maximum(reduction, jnp.minimum(error, _NEWTON) * pace.forcing)
        return Goal(self.value, self.tol, reduction, pace.most_steps << self.budget.effort, pace.block)
