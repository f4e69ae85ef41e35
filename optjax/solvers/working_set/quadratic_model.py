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
        self.has_intercept, self.is_constant, z = model.intercept, model.f.is_quadratic, point.z
        coupled = z.ndim > 1 and not self.is_constant
        # One number for each sample: exact unless the outputs differ in curvature.
        self.weights, self.ridge = model.typical_weights, damping if self.is_constant else 0.0
        self.typical_mass = jnp.sum(self.weights)
        self.bend: Callable[[Array], Array] = lambda v: tree.along_rows(self.weights, v) * v
        if not self.is_constant:
            exact, extra = smooth.outer_hessian(model.f, point), damping * self.weights
            probe = tree.probe(z) if coupled else jnp.ones_like(z)
            self.weights = extra + jnp.maximum((probe * exact(probe)).reshape(len(z), -1).mean(axis=1), 0)
        if coupled:
            self.bend = lambda v: exact(v.astype(z.dtype)) + extra[:, None] * v
        self.mass, self.inverse = jnp.sum(self.weights), None
        if coupled and model.intercept:
            column = lambda unit: self.bend(jnp.broadcast_to(unit, z.shape)).sum(axis=0)
            matrix = jax.lax.map(column, jnp.eye(z.shape[1], dtype=z.dtype))
            self.inverse = jnp.linalg.pinv(matrix, rtol=tree.epsilon(z) ** _RANK, hermitian=True)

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


def minimise_model(
    model: Model, penalty: Function, start: Array, filled: Array, goal: Goal
) -> tuple[Array, Array, Array]:
    """The minimiser of the model plus the penalty, whether the steps sufficed, and how many they were.

    FISTA takes the steps. Each gradient comes from the product with the last move alone, so that its error shrinks
    with the moves and float32 serves a float64 solve.
    """
    start, shape = filled * penalty.enter_domain(start), penalty.admissible_steps(1 / model.diagonal)
    metric, eps = 1 / shape, tree.epsilon(start)
    sums = lambda *terms: jnp.stack([term.ravel() for term in terms]) @ jnp.ones(start.size, start.dtype)
    residuals = lambda x, gradient: metric * (filled * descend(penalty, x, gradient, shape) - x) ** 2
    first = jnp.sum(residuals(start, model.gradient))
    unit, loss = jnp.sqrt(jnp.where(first > 0, first, 1)), goal.value - penalty.value_inside(start)

    # The steps go by gradients alone, so FISTA sees a quadratic whose value is always 0.
    fista, blank, zero = FISTA(), Composite(Zero()), jnp.zeros((), start.dtype)

    def step(_: int, now: FISTAState) -> FISTAState:
        now = now._replace(value=zero, steps=jnp.int32(0), last_size=zero)
        size, t, y = fista.extrapolated(blank, now)
        x = filled * descend(penalty, y.x, y.gradient, size * shape)
        gradient = now.gradient + model.product(x - now.x, unit)
        turn, noise = metric * (x - y.x), metric * (rounding.FORMULA * eps * x) ** 2
        # One reduction for the three sums: each would cost as much as the rest of the step.
        terms = (x - y.x) * (gradient - y.gradient), turn * (x - y.x) + noise, turn * (x - now.x)
        curvature, squared, onward = sums(*terms)
        strain = curvature_ratio(curvature * size, squared, 0.0)
        rule = StepState(jnp.minimum(adapted_step(size, strain), _LONGEST_STEP), None)
        trial = Trial(smooth.Point(x, None, zero, gradient, gradient), zero, strain <= 1, rule)
        now = fista.concluded(blank, now, size, t, y, trial, uphill=onward < 0)
        return now._replace(value=None, steps=None, last_size=None)  # each field that is carried costs a kernel

    def is_solved(now: FISTAState) -> Array:
        fall = (model.gradient + now.gradient) * (now.x - start) / 2
        residual, energy, fall = sums(residuals(now.x, now.gradient), metric * now.x**2, fall)
        enough = goal.enough(first, energy, jnp.abs(loss + fall + penalty.value_inside(now.x)))
        return ~(residual > jnp.maximum(enough, eps**2 * energy / jnp.minimum(now.pace.size, 1)))

    def run_block(carry: tuple[FISTAState, Array, Array]) -> tuple[FISTAState, Array, Array]:
        now = jax.lax.fori_loop(0, goal.block, step, carry[0])
        return now, is_solved(now), carry[2] + goal.block

    at, rule = (start, None, model.gradient), StepState(zero + _FIRST_STEP, None)
    carry = FISTAState(start, None, None, *at[1:], at, zero, None, rule), first == 0, jnp.int32(0)
    end, solved, steps = jax.lax.while_loop(lambda carry: ~carry[1] & (carry[2] < goal.most_steps), run_block, carry)
    return end.x, solved, steps
