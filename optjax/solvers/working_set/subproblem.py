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

_STUCK, _MOST_EFFORT = 0.8, 4  # a violation that falls less doubles the columns; and the most doublings of inner steps
_EXACT, _NEWTON = 1e-13, 1e-2  # the most that float32 products gain in one solve; the least that keeps Newton's rate
_NEAR = 1e-6  # a squared step below this share of x will hardly change the gradient
_CANCELLED = 0.99  # a mean with a larger share of the square leaves too few digits of the variance
_COLUMNS_AN_EPOCH = 8  # the Gram matrix of so many more columns costs another epoch


class _Pace(NamedTuple):
    """Inner steps through a Gram matrix are cheap beside an update, so more are spent to save one."""

    block: int  # steps between tests, or between the epochs that visit the zeros too
    most_steps: int
    partial: float  # the reduction to ask for while columns are missing
    forcing: float  # its share of the error, for a loss that is not quadratic


_BY_GRAM, _BY_PASSES = _Pace(8, 256, 1e-6, 1e-2), _Pace(3, 48, 1e-3, 1)
_BY_FULL_COLUMNS, _BY_SPARSE_COLUMNS = _Pace(4, 48, 4e-2, 1), _Pace(4, 256, 1e-2, 1)


class InnerBudget(NamedTuple):
    """What one step tells the next."""

    effort: Array  # the inner solve may take 2^effort times its first budget of steps
    least_count: Array  # of columns, raised when a step gains too little
    violation: Array  # of optimality, before the last step


Outcome = tuple[Array, Array, InnerBudget, Array]  # the coefficients, their predictions, the budget, the passes taken


def can_descend(model: Penalised, coef: Array, rows: Array | None) -> bool:
    """Whether coordinate descent can work on these rows."""
    return runs_on_one_cpu(model) and acts_entrywise(on_rows(model.penalty, coef, rows), take(coef, rows))


class Subproblem:
    """Newton's model at the `point` of a solver's `state`."""

    def __init__(self, model: Penalised, columns: Columns, point: smooth.Point, state: Any, tol: Scalar) -> None:
        self.model, self.columns, self.point, self.tol = model, columns, point, tol
        self.coef, self.value, self.budget = model.unpack(point.x)[0], state.value, state.allowance
        self.curvature = Curvature(model, point, state.damping)
        self.ranking = Ranking(model, columns, point, self.curvature, self.budget.least_count)

    def is_entrywise(self, rows: Array | None) -> bool:
        return can_descend(self.model, self.coef, rows)

    def by_columns(self, columns: Any, slots: Slots, coding: Coding | None = None) -> Outcome:
        """Coordinate descent on `columns`, which are those of the `slots`: exactly, or rounded by a `coding`."""
        coef, curvature, (rows, used) = self.coef, self.curvature, slots
        squares = self.columns.squares.at[rows].get(mode="clip")
        noise = rounding.FORMULA * tree.epsilon(coef) * jnp.where(curvature.mass > 0, curvature.mass, 1) * squares
        means = jnp.zeros_like(squares) if self.columns.means is None else take(self.columns.means, rows)
        has_exact_squares = overrides(self.model.A, LinearOperator, "column_squares")
        is_known = curvature.is_constant and has_exact_squares and means**2 < _CANCELLED * squares
        spreads = jnp.where(is_known, curvature.mass * (squares - means**2), jnp.nan)
        entries = Entries(take(coef, rows), used, *(part.astype(coef.dtype) for part in (noise, means, spreads)))
        # An epoch costs a good part of a pass, so few are spent on a set of columns that may well grow.
        pace, partial = _BY_FULL_COLUMNS if columns.has_all_rows else _BY_SPARSE_COLUMNS, self.ranking.movers > used
        goal = self._goal(pace, partial | self.ranking.is_unsettled)
        goal = goal._replace(most_steps=goal.most_steps + used // _COLUMNS_AN_EPOCH)
        penalty = on_rows(self.model.penalty, coef, rows)
        if coding is None:
            found, Ax, solved, epochs = descend_by_columns(columns, entries, self.point.dual, curvature, penalty, goal)
        else:
            gradient, intercept_gradient = self.model.unpack(self.point.gradient)
            rounded = columns, coding.of(rows), entries, (take(gradient, rows), intercept_gradient)
            found, solved, epochs = descend_by_rounded_columns(*rounded, curvature, penalty, goal)
            Ax = self.model.A.apply(put(found, rows, coef))
        passes = (1 if coding else 0.5) + used / len(coef) * (epochs + 1)
        return self._outcome(put(found, rows, coef), Ax, solved, partial, used, passes)

    def by_gram(self, gram: Gram, slots: Slots | None, order: Array | None = None, apply: Any = None) -> Outcome:
        """Slots in use that do not come first are listed in `order`. `apply` multiplies by the slots' columns."""
        coef, (rows, used) = self.coef, slots or (None, len(self.coef))
        gradient, intercept_gradient = self.model.unpack(self.point.gradient)
        quadratic = by_gram(gram, self.curvature, take(gradient, rows), intercept_gradient)
        penalty, filled = on_rows(self.model.penalty, coef, rows), take(jnp.ones_like(coef), rows)
        partial = slots is not None and self.ranking.movers > used
        goal, found = self._goal(_BY_GRAM, partial), take(coef, rows)
        if self.is_entrywise(rows):
            order = jnp.arange(len(found)) if order is None else order
            is_near = self.ranking.violation < _NEAR * self.ranking.energy
            found, slope, solved = descend_by_gram(quadratic, gram, penalty, found, Slots(order, used), goal, is_near)
            # Momentum does better where the columns are nearly dependent.
            onward = lambda _: minimise_model(quadratic._replace(gradient=slope), penalty, found, filled, goal)[:2]
            found, solved = when(~solved, onward, (found, solved))
        else:
            found, solved, _ = minimise_model(quadratic, penalty, found, filled, goal)
        whole, share = put(found, rows, coef), used / len(coef)
        passes = 0.5 + share if apply else 1 + share * (self.columns.gram is None) / 2
        return self._outcome(whole, apply(found) if apply else self.model.A.apply(whole), solved, partial, used, passes)

    def by_passes(self, slots: Slots | None = None) -> Outcome:
        """Over a copy of the slots' columns, or over all."""
        rows, used = slots or (None, len(self.coef))
        partial, filled = slots is not None and self.ranking.movers > used, take(jnp.ones_like(self.coef), rows)
        return self._by_passes(self.model.columns(rows), rows, filled, used, partial, partial)

    def by_passes_over_movers(self) -> Outcome:
        """Over those columns where they are, with the other coefficients held at zero."""
        ranking, columns = self.ranking, self.columns.one_by_one.chosen(jnp.arange(len(self.coef)))
        marks = (ranking.priority > 0) | (ranking.least > ranking.movers)
        indices, used = marked_slots(marks)
        part = SomeColumns(columns, indices, used, self.model.A.shape[0])
        return self._by_passes(part, None, marks.astype(self.coef.dtype), used, False, ranking.is_unsettled)

    def _by_passes(self, part: Any, rows: Array | None, free: Array, used: Any, partial: Any, may_grow: Any) -> Outcome:
        """`part` has the columns of these `rows`, of which only the `free` ones move."""
        coef, gradient = self.coef, free * take(self.model.unpack(self.point.gradient)[0], rows)
        quadratic = by_passes(part, self.curvature, self.point.dual, gradient, take(self.columns.squares, rows))
        penalty, goal = on_rows(self.model.penalty, coef, rows), self._goal(_BY_PASSES, may_grow)
        found, solved, steps = minimise_model(quadratic, penalty, take(coef, rows), free, goal)
        passes = 0.5 + used / len(coef) * (steps + 1)
        return self._outcome(put(found, rows, coef), part.apply(found), solved, partial, used, passes)

    def _outcome(self, coef: Array, Ax: Array, solved: Array, partial: Any, used: Any, passes: Any) -> Outcome:
        budget, violation = self.budget, self.ranking.violation
        stuck = (partial | (not has_known_blocks(self.model.penalty))) & (violation > _STUCK * budget.violation)
        effort = jnp.minimum(budget.effort + ~solved, _MOST_EFFORT)
        following = InnerBudget(effort, jnp.where(stuck, 2 * used, budget.least_count), violation)
        return tree.cast_like((coef, Ax, following, passes), (self.coef, self.point.Ax, budget, budget.violation))

    def _goal(self, pace: _Pace, partial: Any) -> Goal:
        reduction = jnp.where(partial, pace.partial, _EXACT)
        if not self.model.f.is_quadratic:  # as small as the error itself, for quadratic convergence
            error = tree.ratio(self.ranking.violation, self.ranking.energy + jnp.abs(self.value), 1)
            reduction = jnp.maximum(reduction, jnp.minimum(error, _NEWTON) * pace.forcing)
        return Goal(self.value, self.tol, reduction, pace.most_steps << self.budget.effort, pace.block)
