"""One step of `WorkingSet`: choose the columns, and minimise Newton's model on them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, Scalar, rounding, tree
from optjax.core.control import lane_count, lane_max
from optjax.functions import has_known_blocks
from optjax.functions.subsets import on_rows, pooled
from optjax.linalg.gram import TILE, Gram, Slots, put, take
from optjax.optimality import smooth
from optjax.optimality.penalised import Penalised, best_slots, column_means, gram_slots
from optjax.solvers.working_set.quadratic_model import Curvature, Goal, by_gram, by_passes, minimise_model

_NEAR = 3  # a column that so many times its gradient would move is the next likeliest to enter
_POSITIVE = 1e-30  # keeps the rank of a column that moves above 0 in float32
_SPARE_PART, _SPARE, _GROWTH = 8, 8, 3.5  # room beyond the support, and its most growth in a step: most movers drop out
_PASSES, _PRODUCTS = 10, 24  # the rest of a step costs about so many passes, and products with the widest matrix
_LANES_A_PASS, _REBUILT = 4, 4  # lanes that share a pass; and the extra cost of a matrix that each step makes anew
_STUCK, _MOST_EFFORT = 0.8, 4  # a violation that falls less doubles the columns; and the most doublings of inner steps
_EXACT, _NEWTON = 1e-13, 1e-2  # the most that float32 products gain in one solve; the least that keeps Newton's rate


class _Route(NamedTuple):
    """Inner steps through a Gram matrix are cheap beside an update, so more are spent to save one."""

    block: int  # steps between tests, which cost a few steps by a Gram matrix and little beside a pass
    most_steps: int
    partial: float  # the reduction to ask for while columns are missing
    forcing: float  # its share of the error, for a loss that is not quadratic


_BY_GRAM, _BY_PASSES = _Route(8, 256, 1e-6, 1e-2), _Route(3, 48, 1e-3, 1)


class Columns(NamedTuple):
    """What no step changes, so that a solve or a whole path can work it out once."""

    squares: Array  # the mean square of each column
    means: Array | None
    gram: Gram | None  # of all columns, if the loss is quadratic and they are few


class InnerBudget(NamedTuple):
    """What one step tells the next."""

    effort: Array  # the inner solve may take 2^effort times its first budget of steps
    least_count: Array  # of columns, raised when a step gains too little
    violation: Array  # of optimality, before the last step


_Outcome = tuple[Array, Array, InnerBudget, Array]  # the coefficients, their predictions, the budget, the passes taken


def column_statistics(model: Penalised, repeated: bool = False) -> Columns:
    A, weights, template = model.A, model.typical_weights, model.f.x_template()
    # The stopping test takes the same diagonal, and the compiler makes one pass for both.
    diagonal = None if template is None else model.f.hessian_diagonal(tree.zeros_like(template))
    squares = A.column_squares(weights) if diagonal is None else model.unpack(diagonal)[0].reshape(A.shape[1], -1)[:, 0]
    squares = smooth.positive(tree.ratio(squares, jnp.sum(weights)))
    columns = Columns(squares, column_means(A, weights) if model.intercept else None, None)
    needs_all = repeated or A.shape[1] <= TILE or model.penalty.smooth
    if model.f.is_quadratic and model.gram_width(shared=repeated) == A.shape[1] and needs_all:
        return columns._replace(gram=_gram(model, None, weights, columns))
    return columns


def _gram(model: Penalised, slots: Slots | None, weights: Array, columns: Columns) -> Gram:
    """In float32: the gradient is exact, so only the rate of convergence depends on this matrix."""
    return Gram.of(model.A, slots, weights, columns.squares, columns.means, jnp.float32)


class Subproblem:
    """Newton's model at the `point` of a solver's `state`."""

    def __init__(self, model: Penalised, columns: Columns, point: smooth.Point, state: Any) -> None:
        self.model, self.columns, self.point, self.budget = model, columns, point, state.allowance
        self.curvature = Curvature(model, point, state.damping)
        self.coef, self.value = model.unpack(point.x)[0], state.value
        self.violation, self.energy, rank, fills = self._violations()
        self.priority = lane_max(jnp.where(jnp.any(self.coef.reshape(len(rank), -1) != 0, axis=1), jnp.inf, rank))
        self.support, self.movers = jnp.stack([self.priority == jnp.inf, self.priority > 0]).sum(1, dtype=jnp.int32)
        self.least = lane_max(jnp.where(fills, len(rank), self.budget.least_count))

    def _violations(self) -> tuple[Array, Array, Array, Any]:
        """The squared length of a proximal step and that of x, in the objective's units, and a rank for each row.

        The rank is positive for the rows that the step moves, and orders the others by how near they are to that.
        The last result says that the prox fills in rows of zeros, so that none can be left out.
        """
        model, coef, (squares, means, _) = self.model, self.coef, self.columns
        gradient, intercept_gradient = model.unpack(self.point.gradient)
        if means is not None:
            squares = jnp.maximum(squares - means**2, rounding.FORMULA * tree.epsilon(coef) * squares)
            gradient = gradient - tree.along_rows(means, coef) * intercept_gradient
        penalty, steps = on_rows(model.penalty, coef, None), tree.ratio(1, self.curvature.typical_mass, 1) / squares
        steps = penalty.admissible_steps(jnp.broadcast_to(tree.along_rows(steps, coef), coef.shape))
        moves = lambda boost: (penalty.prox(coef - boost * steps * gradient, steps) - coef) ** 2 / steps
        plain = moves(1)
        violation, energy = jnp.stack([plain, coef**2 / steps]).reshape(2, -1).sum(axis=1)
        own, near = pooled(model.penalty, plain), pooled(model.penalty, moves(_NEAR))
        rank = jnp.where(own > 0, _POSITIVE + own / violation, -violation / near)
        fills: Any = False
        if not has_known_blocks(model.penalty):
            blank = tree.along_rows(tree.probe(rank) > 0, coef)
            fills = jnp.any(blank * penalty.prox(jnp.where(blank, 0, coef - _NEAR * steps * gradient), steps))
        return violation, energy, jnp.where(jnp.isnan(rank), -jnp.inf, rank), fills

    def solve(self, tol: Scalar) -> _Outcome:
        """Minimise by the cheapest route: a Gram matrix, a copy of some columns, or passes over all of them."""
        model, features = self.model, len(self.coef)
        if self.columns.gram is not None:
            return self._on(None, self.columns.gram, tol)
        width, subset = model.gram_width(), model.subset_width
        everything = lambda: self._on(None, None, tol)
        copied = (lambda: self._on(best_slots(self.priority, subset, subset), None, tol)) if subset else everything

        def through_gram() -> _Outcome:
            slots = gram_slots(self.priority, self._wanted(), width)
            return self._on(slots, _gram(model, slots, self.curvature.weights, self.columns), tol)

        if not width and not subset:
            return everything()
        if width == features <= TILE:
            return through_gram()
        by_lane = model.needs_many_grams(self.curvature.weights)
        room = jnp.where(by_lane, subset, width) if width else subset
        some = (lambda: jax.lax.cond(by_lane, copied, through_gram)) if width else copied
        needed = jnp.maximum(jnp.minimum(self.movers, self.support + self.support // _SPARE_PART + _SPARE), self.least)
        return jax.lax.cond((room == features) | (needed <= room), some, everything)

    def _wanted(self) -> Array:
        """How many columns to take into a Gram matrix: at least those that cost less than the rest of a step."""
        (samples, features), width = self.model.A.shape, self.model.gram_width()
        sharing = jnp.maximum(lane_count(self.value) / self.model.gram_count(self.curvature.weights) / _LANES_A_PASS, 1)
        squared = (_PASSES * features + _PRODUCTS * width**2 / samples) / (1 if self.model.f.is_quadratic else _REBUILT)
        growth = jnp.minimum((1 + 1 / _SPARE_PART) * self.movers, _GROWTH * self.support + _SPARE)
        return jnp.maximum(jnp.maximum(jnp.sqrt(sharing * squared), growth), self.least)

    def _on(self, slots: Slots | None, gram: Gram | None, tol: Scalar) -> _Outcome:
        model, budget, coef = self.model, self.budget, self.coef
        rows, used = (None, len(coef)) if slots is None else slots
        gradient, intercept_gradient = model.unpack(self.point.gradient)
        if gram is None:
            part, squares = model.columns(rows), take(self.columns.squares, rows)
            quadratic = by_passes(part, self.curvature, self.point.dual, take(gradient, rows), squares)
        else:
            quadratic = by_gram(gram, self.curvature, take(gradient, rows), intercept_gradient)
        partial = False if slots is None else self.movers > used
        goal = self._goal(_BY_PASSES if gram is None else _BY_GRAM, partial, tol)
        penalty, start = on_rows(model.penalty, coef, rows), take(coef, rows)
        found, solved, steps = minimise_model(quadratic, penalty, start, take(jnp.ones_like(coef), rows), goal)

        whole, share = put(found, rows, coef), used / len(coef)
        Ax = part.apply(found) if gram is None else model.A.apply(whole)
        passes = 0.5 + share * (steps + 1) if gram is None else 1 + share * (self.columns.gram is None) / 2
        stuck = (partial | (not has_known_blocks(model.penalty))) & (self.violation > _STUCK * budget.violation)
        effort = jnp.minimum(budget.effort + ~solved, _MOST_EFFORT)
        following = InnerBudget(effort, jnp.where(stuck, 2 * used, budget.least_count), self.violation)
        return tree.cast_like((whole, Ax, following, passes), (coef, self.point.Ax, budget, budget.violation))

    def _goal(self, route: _Route, partial: Any, tol: Scalar) -> Goal:
        reduction = jnp.where(partial, route.partial, _EXACT)
        if not self.model.f.is_quadratic:  # as small as the error itself, for quadratic convergence
            error = tree.ratio(self.violation, self.energy + jnp.abs(self.value), 1)
            reduction = jnp.maximum(reduction, jnp.minimum(error, _NEWTON) * route.forcing)
        return Goal(self.point.loss, tol, reduction, route.most_steps << self.budget.effort, route.block)
