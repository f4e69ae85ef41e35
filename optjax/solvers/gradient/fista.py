"""The accelerated proximal gradient method for `f + g`:

    t⁺ = (1 + √(1 + 4t²·s/s⁺)) / 2
    y  = x + (t - 1)/t⁺ · (x - x⁻)
    x⁺ = prox_g(y - s⁺∇f(y), s⁺)

The ratio of step sizes keeps the guarantee when the step grows. Adaptive restarts do the damping
themselves, so between them the weight of `x - x⁻` is 1, which takes a third fewer steps.
"""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, rounding, static, tree
from optjax.core.checks import as_count, as_scalar
from optjax.core.momentum import extrapolate, momentum, points_uphill
from optjax.functions import caveats_in, is_convex
from optjax.optimality import Point, smooth
from optjax.problems import Composite
from optjax.solvers.base import Solver, State
from optjax.solvers.gradient.proximal_gradient import Trial, first_point, forward_backward
from optjax.solvers.steps import Backtracking, StepRule, StepState, as_rule, step_size
from optjax.solvers.traits import PROXIMAL, Traits


def accelerable(solver: Solver, step: Any) -> StepRule:
    rule = as_rule(step, Backtracking())
    if not rule.allows_momentum:
        raise ValueError(
            f"{type(solver).__name__} can diverge under {type(rule).__name__}: use it with ProximalGradient"
        )
    return rule


def as_restart(restart: Any) -> tuple[bool, Any]:
    """Whether restarts are adaptive, and their period if they have one."""
    if isinstance(restart, str | bool) and restart != "adaptive":
        raise ValueError(f"restart must be 'adaptive', a number of steps or None, got {restart!r}")
    return isinstance(restart, str), None if isinstance(restart, str | None) else as_count("restart", restart)


class FISTAState(State):
    image: PyTree  # A @ x, for a linear model: extrapolating it with x saves a pass over A
    gradient: PyTree  # at x, for a quadratic loss, whose gradient extrapolates too
    previous: tuple[PyTree, PyTree, PyTree]  # x, Ax and gradient one accepted step ago
    t: Array
    last_size: Array  # of the last accepted step
    pace: StepState  # the step rule's state

    @property
    def cached_products(self) -> tuple[PyTree, ...]:
        return self.image, self.gradient


def _linear_parts(problem: Composite, point: Point) -> tuple[PyTree, PyTree]:
    # In the stored format, a LinearModel has no gradient here.
    carries_gradient = problem.f.is_quadratic and not caveats_in(problem.f).inferred
    return point.Ax, point.gradient if carries_gradient else None


class FISTA(Solver, resumes=FISTAState):
    """The accelerated proximal gradient method, which is Nesterov's method when there is no `g`.

        y = x + β(x - x⁻),    x⁺ = prox_g(y - s∇f(y), s)

    With step `1/L` and no restart, and with the momentum for a known `μ`, it guarantees

        F(x_k) - F* ≤ 2LR² / (k + 1)²,    F(x_k) - F* ≤ LR² (1 - 1 / √κ)^k

    Args:
        step: a number, a schedule or a rule from `solvers.steps`; by default `steps.Backtracking`.
        restart: when to drop the momentum: when it points uphill (`"adaptive"`), every so many steps (a number), or
            never (`None`).
        strong_convexity: that of `f`, if it is known. It sets the constant momentum that is optimal for it.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, prox, solvers
        >>> f, g = losses.LeastSquares(jnp.eye(2), [3.0, 0.1]), prox.L1(0.5)
        >>> print(optjax.minimize(f, None, g, solver=solvers.FISTA()).x.round(2))
        [2. 0.]

    References:
        - Nesterov (1983). A method of solving a convex programming problem with convergence rate O(1/k²). Soviet
          Mathematics Doklady 27.
        - Beck and Teboulle (2009). A fast iterative shrinkage-thresholding algorithm for linear inverse problems. SIAM
          Journal on Imaging Sciences 2.
        - O'Donoghue and Candès (2015). Adaptive restart for accelerated gradient schemes. Foundations of Computational
          Mathematics 15.
    """

    step: StepRule
    period: Any
    strong_convexity: Scalar | None
    adaptive: bool = static()
    traits = Traits(PROXIMAL)

    def __init__(self, step: Any = None, *, restart: Any = "adaptive", strong_convexity: Scalar | None = None) -> None:
        known = strong_convexity is not None
        self.strong_convexity = as_scalar("strong_convexity", strong_convexity, "positive") if known else None
        self.step = accelerable(self, step)
        if known and getattr(self.step, "precondition", False):  # the constant is for the plain metric
            self.step = self.step._replace(precondition=False)
        self.adaptive, self.period = as_restart(restart)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> FISTAState:
        point, value, rule_state = first_point(problem, x0, self.step)
        parts = _linear_parts(problem, point)
        previous = tree.copy((point.x, *parts))  # a buffer can be donated only once
        t, last_size = jnp.zeros_like(rule_state.size), jnp.ones_like(rule_state.size)
        return FISTAState(point.x, value, jnp.int32(0), *parts, previous, t, last_size, rule_state)

    def update(self, problem: Composite, state: FISTAState) -> FISTAState:
        size, t, y = self.extrapolated(problem, state)
        return self.concluded(problem, state, size, t, y, forward_backward(problem, self.step, state.pace, size, y))

    def extrapolated(self, problem: Composite, state: FISTAState) -> tuple[Array, Array, Point]:
        """The step size, the next `t`, and the point that the momentum carries x to."""
        size = step_size(self.step, state.pace, state.steps)
        t, weight = self._momentum(state, size)
        ahead = extrapolate(weight, (state.x, *state.cached_products), state.previous)
        return size, t, smooth.evaluate(problem.f, *ahead)

    def concluded(
        self, problem: Composite, state: FISTAState, size: Array, t: Array, y: Point, trial: Trial, uphill: Any = None
    ) -> FISTAState:
        """The state after a trial step from `y`. The caller may know already whether the momentum points `uphill`."""
        (point, value, accepted, rule_state), now = trial, (state.x, *state.cached_products)
        if self.adaptive:
            uphill = points_uphill(y.x, point.x, state.x, rule_state.shape) if uphill is None else uphill
            if not is_convex(problem.g):  # the momentum can carry over a ridge, which only the value shows
                uphill |= value > state.value
            t = jnp.where(uphill, 0, t)
            # A step that was too long for the model is still worth keeping if it went down.
            if not caveats_in(problem.g).lacks_value:
                accepted |= jnp.isfinite(value) & (value < state.value - rounding.SUM * tree.epsilon(y.x) * abs(value))
        elif self.period is not None:
            t = jnp.where((state.steps + 1) % self.period == 0, 0, t)
        moved = FISTAState(point.x, value, state.steps + 1, *_linear_parts(problem, point), now, t, size, rule_state)
        # No step is short enough if the momentum itself has left the domain.
        inside = problem.f.is_quadratic or jnp.isfinite(y.loss + tree.total(y.dual))
        stayed = state._replace(steps=moved.steps, t=jnp.where(inside, state.t, 0), pace=rule_state)
        return tree.select(accepted, moved, stayed)

    def _momentum(self, state: FISTAState, size: Array) -> tuple[Array, Array]:
        """The next `t` and the weight of the last move."""
        if self.strong_convexity is None and not self.adaptive:
            return momentum(state.t, tree.ratio(state.last_size, size, 1))
        root = 0 if self.strong_convexity is None else jnp.sqrt(jnp.minimum(self.strong_convexity * size, 1))
        return jnp.ones_like(state.t), state.t * (1 - root) / (1 + root)
