"""Proximal Newton steps on a working set of columns, for a penalised linear model. One update is

    W  = the support of x, and the columns that most violate optimality
    x̂  = argmin ⟨∇f(x), p - x⟩ + (p - x)·H(p - x)/2 + g(p), over p that vanish outside W
    x⁺ = x + t(x̂ - x), for the first t of 1, 1/2, 1/4, ... that goes down enough

Only the gradient at x⁺ takes a pass over all of the data.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.control import lane_count, lane_max, when
from optjax.core.module import static
from optjax.core.tree import PyTree, Scalar
from optjax.linops.gram import Gram, along_rows, put, take
from optjax.problems import smooth
from optjax.problems.columns import Penalised, as_penalised, best_slots, gram_slots
from optjax.problems.composite import Composite
from optjax.prox.rows import on_rows, pooled
from optjax.solvers.base import Solver, State, refusal, require_composite
from optjax.solvers.line_search import backtrack
from optjax.solvers.quadratic_model import Curvature, Goal, by_gram, by_passes, minimise_model


class WorkingSetState(State):
    image: Array  # the predictions at x
    gradient: PyTree
    damping: Array  # grows while full steps fail
    effort: Array  # the inner solve may take 2^effort times its first allowance of steps
    least_count: Array  # of columns to work on, raised when a step gains too little
    violation: Array  # of optimality, before the last step
    passes: Array  # the work of the last step, in full gradients

    @property
    def _products(self) -> tuple[PyTree, ...]:
        return self.image, self.gradient


class _Columns(NamedTuple):
    """What no step changes, so that a solve or a whole path can work it out once."""

    squares: Array  # the mean square of each column
    means: Array | None
    gram: Gram | None  # of all columns, if the loss is quadratic and they are few


class WorkingSet(Solver):
    """Proximal Newton on the columns that matter: the default for penalised linear models.

    The loss is `LeastSquares`, `Logistic`, `Softmax`, `Poisson`, `Huber` or `SquaredHinge`, on a real dense or
    sparse matrix. The penalty is built from `L1`, `SquaredL2`, `ElasticNet`, `GroupL1` and `Box`, and leaves
    an intercept free. One update is a whole inner solve, and a handful usually suffice. They cannot be
    differentiated in reverse mode, so `diff="unroll"` needs `FISTA`.
    """

    _tol: Scalar = dataclasses.field(repr=False)
    _columns: _Columns | None = dataclasses.field(repr=False)
    _repeated: bool = static(repr=False)

    _max_steps = 200
    _costly_steps = True
    _unrolls = False

    def __init__(self) -> None:
        self._tol, self._columns, self._repeated = 0.0, None, False

    def _check(self, problem: Any) -> None:
        self._model(require_composite(self, problem))

    def _model(self, problem: Composite, x: PyTree = None) -> Penalised:
        model = as_penalised(problem.f, problem.g, x)
        if model is None:
            needs = "a built-in linear model on real data, an ℓ1, ℓ2, group or box penalty, and a free intercept"
            raise refusal(self, f"{needs}, but got {problem!r}", "Use FISTA")
        return model

    def _prepared(self, problem: Composite, tol: Scalar, repeated: bool = False) -> Self:
        columns = self._columns or _survey(self._model(problem), repeated)
        return self._replace(_tol=tol, _columns=columns, _repeated=repeated or self._repeated)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> WorkingSetState:
        loss, x = self._model(problem, x0).loss, problem.g._enter_domain(x0)
        blank = tree.zeros_like(jax.eval_shape(loss._image, x))
        image = when(~_is_zero(x), lambda _: loss._image(x), blank)
        point, zero = smooth.evaluate(loss, x, image), jnp.int32(0)
        value, damping = point.loss + problem.g._inside_value(x), jnp.full((), 1e-3, tree.real_dtype(x))
        gradient = smooth.gradient(loss, point)
        return WorkingSetState(x, value, zero, image, gradient, damping, zero, zero, damping + jnp.inf, 0 * damping)

    def _passes(self, problem: Composite, before: WorkingSetState, after: WorkingSetState) -> Array:
        return after.passes

    def _may_be_done(self, problem: Composite, state: WorkingSetState) -> Array:
        return (state.steps > 0) | (~_is_zero(state.x) & (not self._repeated))

    def update(self, problem: Composite, state: WorkingSetState) -> WorkingSetState:
        model = self._model(problem)
        loss, columns = model.loss, self._columns or _survey(model)
        point = smooth.evaluate(loss, state.x, state.image, state.gradient)
        offset, curvature = loss._split(state.x)[1], Curvature(loss, point, state.damping)
        step = _Step(model, columns, point, curvature, state, self._tol)
        target, image, solved, least_count, passes = step.minimise()

        if offset is not None:
            offset = offset + curvature.intercept_move(point.slope + curvature.bend(image + offset - state.image))
            offset = tree.cast_like(offset, loss._split(state.x)[1])
            image = image + offset
        point, length = backtrack(problem, point, state.value, loss._join(target, offset, state.x), image)
        return WorkingSetState(
            x=point.x,
            value=point.loss + problem.g._inside_value(point.x),
            steps=state.steps + 1,
            image=point.image,
            gradient=smooth.gradient(loss, point),
            damping=jnp.where(length == 1, state.damping / 16, jnp.maximum(4 * state.damping, 1e-6)),
            effort=jnp.minimum(state.effort + ~solved, 4),
            least_count=least_count,
            violation=step.violation,
            passes=passes,
        )


class _Outcome(NamedTuple):
    coef: Array
    image: Array
    solved: Array  # whether the inner steps sufficed
    least_count: Array
    passes: Array


class _Step:
    """The choice of columns for one update, and the minimiser of Newton's model on them."""

    def __init__(
        self,
        model: Penalised,
        columns: _Columns,
        point: smooth.Point,
        curvature: Curvature,
        state: WorkingSetState,
        tol: Scalar,
    ) -> None:
        self.model, self.columns, self.point, self.curvature, self.state = model, columns, point, curvature, state
        self.coef, self.tol = model.loss._split(state.x)[0], tol
        self.violations, self.energy, rank = _violations(model, columns, state)
        self.violation = jnp.sum(self.violations).astype(state.violation.dtype)
        self.priority = lane_max(jnp.where(jnp.any(self.coef.reshape(len(rank), -1) != 0, axis=1), jnp.inf, rank))
        support, movers = jnp.sum(self.priority == jnp.inf), jnp.sum(self.priority > 0)
        least = lane_max(state.least_count)
        self.needed = jnp.maximum(jnp.minimum(movers, support + support // 8 + 8), least)
        self.count = jnp.maximum(jnp.minimum(movers + movers // 8, 3 * support + 8), least)  # where there is room

    def minimise(self) -> _Outcome:
        model, width, features = self.model, self.model.gram_width, len(self.coef)
        if self.columns.gram is not None:
            return self._on(None, self.columns.gram)

        def everything() -> Any:
            return self._on(None, None)

        def without_gram() -> Any:
            size = model.subset_width
            some = lambda: self._on(best_slots(self.priority, size, size), None)
            return jax.lax.cond(self.needed <= size, some, everything) if size else everything()

        def through_gram() -> Any:
            slots = gram_slots(self.priority, jnp.maximum(self.count, self._cheap_count()), width)
            return self._on(slots, _gram(model, slots, self.curvature.weights, self.columns))

        def with_gram() -> Any:
            return through_gram() if width == features else jax.lax.cond(self.needed <= width, through_gram, everything)

        if width <= 128:
            return with_gram() if width else without_gram()
        # Where each lane of a vmap needs its own Gram matrix, their shared passes over the data are quicker.
        return jax.lax.cond(lane_count(self.curvature.weights) > 8, without_gram, with_gram)

    def _cheap_count(self) -> Array:
        """How many columns have a Gram matrix that costs less than the rest of an update."""
        (samples, features), width = self.model.loss.A.shape, self.model.gram_width
        sharing = jnp.maximum(lane_count(self.state.value) / lane_count(self.curvature.weights) / 4, 1)
        squared = (40 * features + 24 * width**2 / samples) / (1 if self.model.loss._is_quadratic else 4)
        return jnp.sqrt(sharing * squared).astype(self.count.dtype)

    def _on(self, slots: Array | None, gram: Gram | None) -> _Outcome:
        model, state, coef = self.model, self.state, self.coef
        gradient, intercept_gradient = model.loss._split(state.gradient)
        if gram is None:
            part, squares = model.on_columns(slots), take(self.columns.squares, slots)
            quadratic = by_passes(part, self.curvature, self.point.slope, take(gradient, slots), squares)
        else:
            quadratic = by_gram(gram, take(gradient, slots), intercept_gradient)
        outside = 0.0 if slots is None else jnp.sum(self.violations.at[slots].set(0, mode="drop"))
        penalty, goal = on_rows(model.penalty, slots, coef), self._goal(gram is not None, outside)
        found, solved, steps = minimise_model(quadratic, penalty, take(coef, slots), goal, 3 if gram is None else 8)
        whole = put(found, slots, coef)
        image = part.A.apply(found) if gram is None else model.loss.A.apply(whole)
        stuck = (outside > 0) & (self.violation > 0.8 * state.violation)
        least_count = jnp.where(stuck, jnp.minimum(2 * self.count, len(coef)), state.least_count)
        share = 1 if slots is None else jnp.sum(slots < len(coef)) / len(coef)
        passes = 0.5 + share * (steps + 1) if gram is None else 1 + share * (self.columns.gram is None) / 2
        like = state.image, solved, state.least_count, state.passes
        return _Outcome(whole, *tree.cast_like((image, solved, least_count, passes), like))

    def _goal(self, has_gram: bool, outside: Scalar) -> Goal:
        """Inner steps through a Gram matrix are cheap beside an update, so more are spent to save one."""
        reduction: Any = 1e-13
        if not self.model.loss._is_quadratic:  # as small as the error itself, for quadratic convergence
            error = tree.ratio(self.violation, self.energy + jnp.abs(self.state.value), 1)
            reduction = jnp.clip(error, reduction, 1e-2) * (1e-2 if has_gram else 1)
        steps = (256 if has_gram else 48) << self.state.effort
        return Goal(self.state.value, self.tol, reduction, outside * (1e-6 if has_gram else 1e-3), steps)


def _is_zero(x: PyTree) -> Array:
    return tree.every(tree.tmap(lambda leaf: leaf == 0, x))


def _gram(model: Penalised, slots: Array | None, weights: Array, columns: _Columns) -> Gram:
    """In float32: the gradient is exact, so only the rate of convergence depends on this matrix."""
    return Gram.of(model.loss.A, slots, weights, columns.squares, columns.means, jnp.float32)  # type: ignore[arg-type]


def _survey(model: Penalised, repeated: bool = False) -> _Columns:
    loss, features = model.loss, model.loss.A.shape[1]
    squares = smooth.positive(loss.A._column_squares(loss._weights))
    columns = _Columns(squares, loss.A.adjoint(loss._weights) if loss.intercept else None, None)
    needs_all = repeated or features <= 128 or model.penalty.smooth
    if loss._is_quadratic and model.gram_width == features and needs_all:
        return columns._replace(gram=_gram(model, None, loss._weights, columns))
    return columns


def _violations(model: Penalised, columns: _Columns, state: WorkingSetState) -> tuple[Array, Array, Array]:
    """Each row's squared proximal step and the squared size of x, in the objective's units, and a rank for each row.

    The rank is positive for the rows that would move, and orders the others by how near they are to that.
    """
    (coef, _), (gradient, intercept_gradient) = model.loss._split(state.x), model.loss._split(state.gradient)
    squares, curvature = columns.squares, model.loss._sample_loss().curvature
    if columns.means is not None:
        squares = jnp.maximum(squares - columns.means**2, 4 * tree.epsilon(coef) * squares)
        gradient = gradient - along_rows(columns.means, coef) * intercept_gradient
    penalty = on_rows(model.penalty, None, coef)
    steps = penalty._admissible(jnp.broadcast_to(along_rows(1 / (curvature * squares), coef), coef.shape))
    moves = lambda boost: (penalty.prox(coef - boost * steps * gradient, steps) - coef) ** 2 / steps
    violations, near = pooled(model.penalty, moves(1)), pooled(model.penalty, moves(3))
    peak = jnp.max(near)
    rank = jnp.where(violations > 0, 1e-30 + violations / peak, -peak / near)
    return violations, jnp.sum(coef**2 / steps), jnp.where(jnp.isnan(rank), -jnp.inf, jnp.minimum(rank, 1e30))
