"""The linear coupling of a gradient step and a mirror step (Allen-Zhu and Orecchia):

α² = s(A + α),    A⁺ = A + α
c  = x + (α/A⁺)(z - x)
x⁺ = prox_g(c - s∇f(c), s)
z⁺ = prox_g(z - α∇f(c), α)
"""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, static, tree
from optjax.core.momentum import points_uphill
from optjax.functions import descend
from optjax.optimality import smooth
from optjax.problems import Composite
from optjax.solvers.base import Solver, State
from optjax.solvers.gradient.fista import accelerable, as_restart
from optjax.solvers.gradient.proximal_gradient import first_point, forward_backward
from optjax.solvers.steps import StepRule, StepState, step_size
from optjax.solvers.traits import PROXIMAL, Traits


class LinearCouplingState(State):
    mirror: PyTree  # z
    total: Array  # A, the sum of the mirror steps since the last restart
    pace: StepState  # the step rule's state


class LinearCoupling(Solver, resumes=LinearCouplingState):
    """Acceleration as a short gradient step coupled with a long mirror step, both from a mix `c` of `x` and `z`.

        x⁺ = prox_g(c - s∇f(c), s),    z⁺ = prox_g(z - α∇f(c), α)

    With step `1/L`, an excess `δ` halves within `4R√(L/δ)` steps.

    Args:
        step: a number, a schedule or a rule from `solvers.steps`; by default `steps.Backtracking`.
        restart: when to drop the momentum: when it points uphill (`"adaptive"`), every so many steps (a number), or
            never (`None`).

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, prox, solvers
        >>> f, g = losses.LeastSquares(jnp.eye(2), [3.0, 0.1]), prox.L1(0.5)
        >>> print(optjax.minimize(f, None, g, solver=solvers.LinearCoupling()).x.round(2))
        [2. 0.]

    References:
        - Allen-Zhu and Orecchia (2017). Linear coupling: an ultimate unification of gradient and mirror descent. ITCS.
    """

    step: StepRule
    period: Any
    adaptive: bool = static()
    traits = Traits(PROXIMAL)

    def __init__(self, step: Any = None, *, restart: Any = "adaptive") -> None:
        self.step = accelerable(self, step)
        self.adaptive, self.period = as_restart(restart)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> LinearCouplingState:
        point, value, rule_state = first_point(problem, x0, self.step)
        return LinearCouplingState(point.x, value, jnp.int32(0), tree.copy(point.x), 0 * rule_state.size, rule_state)

    def update(self, problem: Composite, state: LinearCouplingState) -> LinearCouplingState:
        size = step_size(self.step, state.pace, state.steps)
        long = size * (1 + jnp.sqrt(1 + 4 * tree.ratio(state.total, size))) / 2
        share = tree.ratio(long, state.total + long)
        coupled = smooth.point_at(problem.f, tree.axpy(share, tree.sub(state.mirror, state.x), state.x))
        point, value, accepted, rule_state = forward_backward(problem, self.step, state.pace, size, coupled)
        steps = tree.scale(long, rule_state.shape)
        mirror = descend(problem.g, state.mirror, coupled.gradient, steps)

        moved = LinearCouplingState(point.x, value, state.steps + 1, mirror, state.total + long, rule_state)
        after = tree.select(accepted, moved, state._replace(steps=moved.steps, pace=rule_state))
        restarts = ~jnp.isfinite(coupled.loss)
        if self.adaptive:
            restarts |= accepted & points_uphill(coupled.x, point.x, state.x, rule_state.shape)
        elif self.period is not None:
            restarts |= after.steps % self.period == 0
        return tree.select(restarts, after._replace(mirror=after.x, total=0 * after.total), after)
