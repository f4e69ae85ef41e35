"""The proximal gradient method for `f + g`:

x⁺ = prox_g(x - s∇f(x), s)
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.tree import PyTree
from optjax.functions.base import Function
from optjax.optimality import smooth
from optjax.optimality.smooth import Point
from optjax.problems.composite import Composite
from optjax.solvers.base import Solver, State, is_unpenalised, refusal, require_composite
from optjax.solvers.steps import Backtracking, ExactLineSearch, StepRule, StepState, as_rule


class Trial(NamedTuple):
    point: Point
    value: Array
    accepted: Any
    pace: StepState


def first_point(problem: Composite, x0: PyTree) -> tuple[Point, Array]:
    """The start, moved into the domain of `g`, and the objective there."""
    point = smooth.evaluate(problem.f, problem.g.enter_domain(x0))
    return point, point.loss + problem.g.value_inside(point.x)


def kept(problem: Composite, point: Point) -> Point:
    """`point` as a state stores it: with its gradient, and without a second copy of x."""
    return point._replace(x=None, gradient=tree.tmap(jnp.copy, smooth.gradient(problem.f, point)))


def descend(g: Function, x: PyTree, direction: PyTree, steps: PyTree) -> PyTree:
    """A step against `direction`, then the prox of `g` with the same steps."""
    return g.prox(tree.axpy(tree.neg(steps), direction, x), steps)


def step_size(rule: StepRule, pace: StepState, count: Array) -> Array:
    return jnp.asarray(rule._size(pace, count), pace.size.dtype)


def forward_backward(
    problem: Composite, rule: StepRule, pace: StepState, size: Array, start: Point, origin: PyTree = None
) -> Trial:
    """Try one proximal gradient step with the gradient at `start`, from there or from `origin`: two passes."""
    gradient = smooth.gradient(problem.f, start)
    size = rule._along(size, problem, start, gradient)
    steps = tree.scale(size, pace.shape)
    x, penalty = problem.g.prox_and_value(
        tree.axpy(tree.neg(steps), gradient, start.x if origin is None else origin), steps
    )
    return judge(problem, rule, pace._replace(size=size), start, x, penalty)


def judge(problem: Composite, rule: StepRule, pace: StepState, start: Point, x: PyTree, penalty: Array) -> Trial:
    """The trial of a step from `start` to `x`, where `g` is `penalty`."""
    point = smooth.evaluate(problem.f, x)
    return Trial(point, point.loss + penalty, *rule._review(problem.f, pace, start, point))


class ProximalGradientState(State):
    point: Point  # what is known of the loss at x
    pace: StepState  # the step rule's state

    @property
    def cached_products(self) -> tuple[PyTree, ...]:
        return self.point.image, self.point.gradient


class ProximalGradient(Solver, resumes=ProximalGradientState):
    """Gradient descent, projected gradient, ISTA or iterative hard thresholding, depending on `g`.

    `step` is a number, a schedule, or `Backtracking` (the default), `Armijo` or `ExactLineSearch` from
    `solvers.steps`. With step `1/L` the objective never rises, and its excess is at most `LR²/2k`.
    """

    step: StepRule

    def __init__(self, step: Any = None) -> None:
        self.step = as_rule(step, Backtracking())

    def _check(self, problem: Any) -> None:
        if not is_unpenalised(require_composite(self, problem)) and isinstance(self.step, ExactLineSearch):
            raise refusal(self, "a problem with no g for ExactLineSearch", "Use steps.Backtracking")

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> ProximalGradientState:
        point, value = first_point(problem, x0)
        return ProximalGradientState(
            point.x, value, jnp.int32(0), kept(problem, point), self.step._start(problem, point)
        )

    def update(self, problem: Composite, state: ProximalGradientState) -> ProximalGradientState:
        size = step_size(self.step, state.pace, state.steps)
        trial = forward_backward(problem, self.step, state.pace, size, state.point._replace(x=state.x))
        stayed = state._replace(steps=state.steps + 1, pace=trial.pace)
        moved = stayed._replace(x=trial.point.x, value=trial.value, point=kept(problem, trial.point))
        return tree.select(trial.accepted, moved, stayed)
