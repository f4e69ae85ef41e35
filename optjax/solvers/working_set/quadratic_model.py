"""Newton's model of a linear model's loss, with the intercept eliminated, and its penalised minimiser.

Minimising over the intercept first is the same as centring the columns, and the data are left as they are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, rounding, tree
from optjax.functions import Function, Zero, descend
from optjax.linalg.gram import Gram
from optjax.linalg.single_columns import SomeColumns
from optjax.linops.base import LinearOperator
from optjax.optimality import smooth
from optjax.optimality.penalised import Penalised
from optjax.problems import Composite
from optjax.solvers.gradient.fista import FISTA, FISTAState
from optjax.solvers.gradient.proximal_gradient import Trial
from optjax.solvers.search.curvature import adapted_step, curvature_ratio
from optjax.solvers.steps import StepState

_FIRST_STEP, _LONGEST_STEP = 0.5, 2  # in the diagonal metric, where 1 is exact for orthogonal columns
_RANK = 0.66  # below this power of eps, a direction of the intercepts has no curvature, as for a softmax's sum
_SHARE_OF_TOL, _LEAST_GAIN = 0.3, 100  # an inner solve aims below tol, and always lowers its squared residual so much


class Curvature:
    """The Hessian of a loss in its predictions, plus `damping` times a typical one.

    A quadratic loss is damped by a `ridge` on the coefficients instead, which leaves its Gram matrix alone.
    """

    def __init__(self, model: Penalised, point: smooth.Point, damping: Array) -> None:
        self.has_intercept = model.intercept
        self.is_constant = model.f.is_quadratic
        self.ridge = damping if self.is_constant else 0.0
        self.typical_mass = jnp.sum(model.typical_weights)
        # One number for each sample: exact unless the outputs differ in curvature.
        self.weights = model.typical_weights
        self.bend: Callable[[Array], Array] = lambda v: tree.along_rows(self.weights, v) * v
        self.inverse: Array | None = None  # of the intercepts' Hessian, where outputs are coupled
        if not self.is_constant:
            self._measure(model, point, damping)
        self.mass = jnp.sum(self.weights)

    def _measure(self, model: Penalised, point: smooth.Point, damping: Array) -> None:
        z, is_coupled = point.z, point.z.ndim > 1
        exact, extra = smooth.outer_hessian(model.f, point), damping * self.weights
        probe = tree.probe(z) if is_coupled else jnp.ones_like(z)
        self.weights = extra + jnp.maximum((probe * exact(probe)).reshape(len(z), -1).mean(axis=1), 0)
        if is_coupled:
            self.bend = lambda v: exact(v.astype(z.dtype)) + extra[:, None] * v
        if is_coupled and model.intercept:
            column = lambda unit: self.bend(jnp.broadcast_to(unit, z.shape)).sum(axis=0)
            hessian = jax.lax.map(column, jnp.eye(z.shape[1], dtype=z.dtype))
            self.inverse = jnp.linalg.pinv(hessian, rtol=tree.epsilon(z) ** _RANK, hermitian=True)

    def intercept_move(self, dual: Array) -> Array:
        """The move of the intercept that brings the sum of the dual point to zero."""
        excess = dual.sum(axis=0)
        return -(tree.ratio(excess, self.mass) if self.inverse is None else jnp.sum(self.inverse * excess, axis=1))

    def centred(self, dual: Array) -> Array:
        """The dual point after that move."""
        if not self.has_intercept:
            return dual
        return dual + self.bend(jnp.broadcast_to(self.intercept_move(dual), dual.shape))


class Model(NamedTuple):
    """`⟨gradient, d⟩ + ⟨d, product(d)⟩ / 2` for a move `d` of the coefficients."""

    gradient: Array
    product: Callable[[Array, Array], Array]  # (d, its rough size in the objective's square root) -> H d
    diagonal: Array
    ridge: Array  # the part of that which only keeps the model regular


def _regular(
    gradient: Array, product: Callable[[Array, Array], Array], diagonal: Array, uncentred: Array, damping: Any
) -> Model:
    """The model with a ridge at rounding level, for the columns that centring leaves empty."""
    noise = rounding.FORMULA * tree.epsilon(gradient) * uncentred
    ridge = tree.along_rows(noise + damping * jnp.abs(diagonal), gradient)
    diagonal = jnp.broadcast_to(tree.along_rows(jnp.maximum(diagonal, 0), gradient) + ridge, gradient.shape)
    regular = lambda d, unit: tree.axpy(ridge, d, product(d, unit))
    return Model(gradient, regular, diagonal.astype(gradient.dtype), ridge.astype(gradient.dtype))


def by_gram(gram: Gram, curvature: Curvature, gradient: Array, intercept_gradient: Any) -> Model:
    if gram.means is not None:
        gradient = (gradient - tree.along_rows(gram.means, gradient) * intercept_gradient).astype(gradient.dtype)
    return _regular(gradient, gram.product(), gram.diagonal(), gram.scales**2, curvature.ridge)


def by_passes(
    A: LinearOperator | SomeColumns, curvature: Curvature, dual: Array, gradient: Array, squares: Array
) -> Model:
    weights = curvature.weights
    squares = smooth.positive(curvature.mass * squares if curvature.is_constant else A.column_squares(weights))
    diagonal = squares
    if curvature.has_intercept:
        gradient = A.adjoint(curvature.centred(dual)).astype(gradient.dtype)
        diagonal = squares - tree.ratio(A.adjoint(weights) ** 2, curvature.mass)
    product = lambda d, _: A.adjoint(curvature.centred(curvature.bend(A.apply(d)))).astype(d.dtype)
    return _regular(gradient, product, diagonal, squares, curvature.ridge)


class Goal(NamedTuple):
    """When the model is solved well enough."""

    value: Array  # the objective at the start
    tol: Array | float  # the relative error that the whole solve is after
    reduction: Array | float  # of the squared residual: beyond it the model itself is wrong
    most_steps: Array
    block: Any  # of steps between tests

    def enough(self, first: Array, energy: Array, value: Array) -> Array:
        """The squared residual to reach from the `first`. The duality gap is about its norm times that of x."""
        for_tol = (_SHARE_OF_TOL * self.tol) ** 2 * value * tree.ratio(value, energy + value)
        return jnp.maximum(jnp.fmin(for_tol, first / _LEAST_GAIN), self.reduction * first)


class _Blocks(NamedTuple):
    state: FISTAState
    is_solved: Array
    steps: Array


def minimise_model(
    model: Model, penalty: Function, start: Array, filled: Array, goal: Goal
) -> tuple[Array, Array, Array]:
    """The minimiser of the model plus the penalty, whether the steps sufficed, and how many they were.

    FISTA takes the steps. Each gradient comes from the product with the last move alone, so that its error shrinks
    with the moves and float32 serves a float64 solve.
    """
    start = filled * penalty.enter_domain(start)
    shape = penalty.admissible_steps(1 / model.diagonal)
    metric, eps = 1 / shape, tree.epsilon(start)
    loss = goal.value - penalty.value_inside(start)

    def sums(*terms: Array) -> Array:
        """One reduction for all: each would cost as much as the rest of a step."""
        return jnp.stack([term.ravel() for term in terms]) @ jnp.ones(start.size, start.dtype)

    def residuals(x: Array, gradient: Array) -> Array:
        return metric * (filled * descend(penalty, x, gradient, shape) - x) ** 2

    first = jnp.sum(residuals(start, model.gradient))
    unit = jnp.sqrt(jnp.where(first > 0, first, 1))

    # The steps go by gradients alone, so FISTA sees a quadratic whose value is always 0.
    fista = FISTA()
    blank = Composite(Zero())
    zero = jnp.zeros((), start.dtype)

    def step(_: int, now: FISTAState) -> FISTAState:
        now = now._replace(value=zero, steps=jnp.int32(0), last_size=zero)
        size, t, y = fista.extrapolated(blank, now)
        x = filled * descend(penalty, y.x, y.gradient, size * shape)
        gradient = now.gradient + model.product(x - now.x, unit)
        move, noise = x - y.x, metric * (rounding.FORMULA * eps * x) ** 2
        weighted = metric * move
        curvature, squared, onward = sums(
            move * (gradient - y.gradient), weighted * move + noise, weighted * (x - now.x)
        )
        step_times_curvature = curvature_ratio(curvature * size, squared, 0.0)
        rule = StepState(jnp.minimum(adapted_step(size, step_times_curvature), _LONGEST_STEP), None)
        trial = Trial(smooth.Point(x, None, zero, gradient, gradient), zero, step_times_curvature <= 1, rule)
        now = fista.concluded(blank, now, size, t, y, trial, uphill=onward < 0)
        return now._replace(value=None, steps=None, last_size=None)  # each field that is carried costs a kernel

    def is_solved(now: FISTAState) -> Array:
        fall = (model.gradient + now.gradient) * (now.x - start) / 2
        residual, energy, fall = sums(residuals(now.x, now.gradient), metric * now.x**2, fall)
        enough = goal.enough(first, energy, jnp.abs(loss + fall + penalty.value_inside(now.x)))
        return ~(residual > jnp.maximum(enough, eps**2 * energy / jnp.minimum(now.pace.size, 1)))

    def run_block(before: _Blocks) -> _Blocks:
        now = jax.lax.fori_loop(0, goal.block, step, before.state)
        return _Blocks(now, is_solved(now), before.steps + goal.block)

    point, rule = (start, None, model.gradient), StepState(zero + _FIRST_STEP, None)
    state = FISTAState(start, None, None, *point[1:], point, zero, None, rule)
    goes_on = lambda so_far: ~so_far.is_solved & (so_far.steps < goal.most_steps)
    last = jax.lax.while_loop(goes_on, run_block, _Blocks(state, first == 0, jnp.int32(0)))
    return last.state.x, last.is_solved, last.steps
