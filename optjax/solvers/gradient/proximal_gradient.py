"""The proximal gradient method for `f + g`:

x⁺ = prox_g(x - s∇f(x), s)
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.optimality import Point, smooth
from optjax.problems import Composite
from optjax.solvers.base import Solver, State
from optjax.solvers.steps import Backtracking, StepRule, StepState, as_rule, start_rule, step_size
from optjax.solvers.traits import PROXIMAL, Need, Traits, is_unpenalised


class Trial(NamedTuple):
    point: Point
    value: Array
    accepted: Any
    rule_state: StepState


def first_point(problem: Composite, x0: PyTree, rule: StepRule) -> tuple[Point, Array, StepState]:
    """The start, moved into the domain of `g`, the objective there, and the rule's state."""
    point = smooth.point_at(problem.f, problem.g.enter_domain(x0))
    return point, point.loss + problem.g.value_inside(point.x), start_rule(rule, problem, point)


class StoredPoint(NamedTuple):
    """A `Point` without a second copy of x, under the names of the stored format."""

    x: None
    image: PyTree  # Ax
    loss: Array
    slope: PyTree  # the gradient in Ax
    gradient: PyTree

    def at(self, x: PyTree) -> Point:
        return Point(x, *self[1:])


def kept(point: Point) -> StoredPoint:
    return StoredPoint(None, point.Ax, point.loss, point.dual, tree.copy(point.gradient))


def forward_backward(
    problem: Composite, rule: StepRule, rule_state: StepState, size: Array, start: Point, origin: PyTree = None
) -> Trial:
    """Try one proximal gradient step with the gradient at `start`, from there or from `origin`: two passes."""
    start = smooth.with_gradient(problem.f, start)
    size = rule.size_along(size, problem, start)
    steps, origin = tree.scale(size, rule_state.shape), start.x if origin is None else origin
    x, penalty = problem.g.prox_and_value(tree.axpy(tree.neg(steps), start.gradient, origin), steps)
    return judge(problem, rule, rule_state._replace(size=size), start, x, penalty)


def judge(problem: Composite, rule: StepRule, rule_state: StepState, start: Point, x: PyTree, penalty: Array) -> Trial:
    """The trial of a step from `start` to `x`, where `g` is `penalty`."""
    point = smooth.point_at(problem.f, x)
    accepted, after = rule.update(problem, rule_state, start, point)
    return Trial(point, point.loss + penalty, accepted, tree.cast_like(after, rule_state))


class ProximalGradientState(State):
    point: StoredPoint  # what is known of the loss at x
    pace: StepState  # the step rule's state

    @property
    def cached_products(self) -> tuple[PyTree, ...]:
        return self.point.image, self.point.gradient


class ProximalGradient(Solver, resumes=ProximalGradientState):
    """Gradient descent, projected gradient, ISTA or iterative hard thresholding, depending on `g`.

        x⁺ = prox_g(x - s∇f(x), s)

    With step `1/L` the objective never rises, and

        F(x_k) - F* ≤ LR² / 2k,    ‖x_k - x*‖² ≤ (1 - 1 / κ)^k R²

    Args:
        step: a number, a schedule, or a rule such as `steps.Armijo` or `steps.ExactLineSearch`; by default
            `steps.Backtracking`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, prox, solvers
        >>> f, g = losses.LeastSquares(jnp.eye(2), [3.0, 0.1]), prox.L1(0.5)
        >>> print(optjax.minimize(f, None, g, solver=solvers.ProximalGradient()).x.round(2))
        [2. 0.]

    References:
        - Lions and Mercier (1979). Splitting algorithms for the sum of two nonlinear operators. SIAM Journal on
          Numerical Analysis 16.
        - Beck and Teboulle (2009). A fast iterative shrinkage-thresholding algorithm for linear inverse problems. SIAM
          Journal on Imaging Sciences 2.
    """

    step: StepRule

    def __init__(self, step: Any = None) -> None:
        self.step = as_rule(step, Backtracking())

    @property
    def traits(self) -> Traits:
        unpenalised = Need("a problem with no g for ExactLineSearch", is_unpenalised, "Use steps.Backtracking")
        return Traits((*PROXIMAL, *[unpenalised] * self.step.is_exact))

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> ProximalGradientState:
        point, value, rule_state = first_point(problem, x0, self.step)
        return ProximalGradientState(point.x, value, jnp.int32(0), kept(point), rule_state)

    def update(self, problem: Composite, state: ProximalGradientState) -> ProximalGradientState:
        size = step_size(self.step, state.pace, state.steps)
        trial = forward_backward(problem, self.step, state.pace, size, state.point.at(state.x))
        stayed = state._replace(steps=state.steps + 1, pace=trial.rule_state)
        moved = stayed._replace(x=trial.point.x, value=trial.value, point=kept(trial.point))
        return tree.select(trial.accepted, moved, stayed)
