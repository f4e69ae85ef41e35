"""Polyak's heavy ball:

x⁺ = prox_g(x + β(x - x⁻) - s∇f(x), s)
"""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, tree
from optjax.core.checks import as_scalar, ensure
from optjax.core.momentum import extrapolate, points_uphill
from optjax.problems import Composite
from optjax.solvers.base import Solver
from optjax.solvers.gradient.fista import accelerable
from optjax.solvers.gradient.proximal_gradient import ProximalGradientState, first_point, forward_backward, kept
from optjax.solvers.steps import StepRule, step_size
from optjax.solvers.traits import PROXIMAL, Traits

_MOMENTUM = 0.9  # the best for a condition number of about 1400


def as_momentum(momentum: Scalar, name: str = "momentum") -> Scalar:
    return ensure(as_scalar(name, momentum), lambda beta: beta < 1, f"{name} must be below 1")


def as_spectrum(smoothness: Scalar | None, strong_convexity: Scalar | None) -> tuple[Any, Any]:
    """The two bounds on the Hessian's eigenvalues, or None for both."""
    if smoothness is None and strong_convexity is None:
        return None, None
    if smoothness is None or strong_convexity is None:
        raise ValueError("give both smoothness and strong_convexity, or neither")
    high = as_scalar("smoothness", smoothness, "positive")
    low = as_scalar("strong_convexity", strong_convexity, "positive")
    return high + 0 * as_scalar("smoothness - strong_convexity", high - low), low


class HeavyBallState(ProximalGradientState):
    previous: PyTree


class HeavyBall(Solver, resumes=HeavyBallState):
    """Gradient descent with Polyak's momentum.

        x⁺ = prox_g(x + β(x - x⁻) - s∇f(x), s)

    Tuned for a quadratic, it has the asymptotic rate `(√κ - 1)/(√κ + 1)`.

    Args:
        step: a number, a schedule or a rule. By default it backtracks, and drops a momentum that points uphill.
        momentum: `β`, from 0 to below 1; by default 0.9.
        smoothness: `L`, if it is known. With `strong_convexity` it tunes the step and the momentum.
        strong_convexity: `μ`, if it is known. Give both or neither.

    Example:
        >>> import optjax
        >>> from optjax import losses, solvers
        >>> f = losses.Quadratic([[2.0, 1.0], [1.0, 2.0]], [-4.0, -5.0])
        >>> print(optjax.minimize(f, solver=solvers.HeavyBall(smoothness=3, strong_convexity=1)).x.round(2))
        [1. 2.]

    References:
        - Polyak (1964). Some methods of speeding up the convergence of iteration methods. USSR Computational
          Mathematics and Mathematical Physics 4.
    """

    step: StepRule
    momentum: Scalar
    traits = Traits(PROXIMAL)

    def __init__(
        self,
        step: Any = None,
        *,
        momentum: Scalar | None = None,
        smoothness: Scalar | None = None,
        strong_convexity: Scalar | None = None,
    ) -> None:
        high, low = as_spectrum(smoothness, strong_convexity)
        if high is not None:
            if step is not None or momentum is not None:
                raise ValueError("smoothness and strong_convexity fix the step and the momentum: leave those out")
            step, momentum = 4 / (high**0.5 + low**0.5) ** 2, ((high**0.5 - low**0.5) / (high**0.5 + low**0.5)) ** 2
        self.step, self.momentum = accelerable(self, step), as_momentum(_MOMENTUM if momentum is None else momentum)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> HeavyBallState:
        point, value, rule_state = first_point(problem, x0, self.step)
        previous = tree.copy(point.x)
        return HeavyBallState(point.x, value, jnp.int32(0), kept(point), rule_state, previous)

    def update(self, problem: Composite, state: HeavyBallState) -> HeavyBallState:
        size = step_size(self.step, state.pace, state.steps)
        origin = extrapolate(self.momentum, state.x, state.previous)
        start = state.point.at(state.x)
        point, value, accepted, rule_state = forward_backward(problem, self.step, state.pace, size, start, origin)
        drop = self.step.has_state and points_uphill(origin, point.x, state.x, rule_state.shape)
        stayed = state._replace(steps=state.steps + 1, pace=rule_state, previous=state.x)
        moved = stayed._replace(x=point.x, value=value, point=kept(point), previous=tree.select(drop, point.x, state.x))
        return tree.select(accepted, moved, stayed)
