"""The primal-dual method of Condat and Vũ for `f(x) + g(x) + h(Kx)`:

    x⁺ = prox_g(x - T(∇f(x) + Kᴴy))
    y⁺ = prox_h*(y + ΣK(2x⁺ - x))

Left to choose its steps, it scales K, balances T against Σ as it goes, and pulls each iterate towards
the point of the last restart (Halpern's iteration), which is what makes it fast on linear programs.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, rounding, tree
from optjax.core.checks import as_scalar
from optjax.optimality import Scaling, equilibrate, smooth
from optjax.solvers.base import Solver, State
from optjax.solvers.schedules import as_number_or_rule, step_at
from optjax.solvers.search.curvature import curvature_between, curvature_ratio, squared_move
from optjax.solvers.splitting.halpern import Cycle, anchored, rebalanced, start_cycle
from optjax.solvers.traits import SPLITTING, Traits

_RELAXATION = 1.5  # the most that is safe beside a gradient step; without one it is 2
_OPTIMISM = 0.8  # each restart lowers the smoothness, which a failed step doubles again


class _Iterate(NamedTuple):
    x: PyTree
    y: PyTree
    image: PyTree  # Kx


class PrimalDualState(State):
    multipliers: PyTree  # y
    iterate: _Iterate  # where the next step starts
    cycle: Cycle
    scaling: Scaling
    balance: Array  # Σ grows and T shrinks with it
    smoothness: Array  # of f, in units of scaling.curvatures


class PrimalDual(Solver, resumes=PrimalDualState):
    """Splitting with no linear solve: a gradient for the smooth terms and a prox for each other one.

        x⁺ = prox_g(x - T(∇f(x) + Kᵀy)),    y⁺ = prox_h*(y + ΣK(2x⁺ - x))

    It takes nonsmooth losses, sums and compositions with no prox, and constraints.

    Args:
        step: `T`, as a number, a schedule or a rule. By default it scales `K`, balances the two steps as it goes, and
            takes Halpern's iteration with restarts.
        dual_step: `Σ`. Give both steps for the textbook method, which needs `1/step - dual_step·‖K‖² ≥ L/2`.

    Example:
        >>> import optjax
        >>> from optjax import prox, solvers
        >>> problem = optjax.Constrained(prox.SquaredL2(), eq=([[1.0, 2.0]], [5.0]))
        >>> print(optjax.solve(problem, solver=solvers.PrimalDual()).x.round(2))
        [1. 2.]

    References:
        - Condat (2013). A primal-dual splitting method for convex optimization involving Lipschitzian, proximable and
          linear composite terms. Journal of Optimization Theory and Applications 158.
        - Vũ (2013). A splitting algorithm for dual monotone inclusions involving cocoercive operators. Advances in
          Computational Mathematics 38.
        - Halpern (1967). Fixed points of nonexpanding maps. Bulletin of the American Mathematical Society 73.
    """

    step: Any
    dual_step: Scalar | None
    traits = Traits((SPLITTING,), max_steps=200_000, wanders=True)

    def __init__(self, step: Any = None, *, dual_step: Scalar | None = None) -> None:
        if (step is None) != (dual_step is None):
            raise ValueError("step and dual_step limit each other: give both or neither")
        self.step = as_number_or_rule(self, step)
        self.dual_step = None if dual_step is None else as_scalar("dual_step", dual_step, "positive")

    def init(self, problem: Any, x0: PyTree = None, *, key: Array | None = None) -> PrimalDualState:
        form = problem.analysis.splitting
        x = form.g.enter_domain(x0)
        Kx, value, scaling = form.forward(x), problem.value_inside(x), equilibrate(form, x)
        iterate = _Iterate(x, tree.zeros_like(Kx), Kx)
        balance = scaling.first_balance(form, x, value)
        cycle = start_cycle(iterate, balance)
        copy = tree.copy(iterate)
        return PrimalDualState(x, value, jnp.int32(0), iterate.y, copy, cycle, scaling, balance, jnp.ones_like(balance))

    def update(self, problem: Any, state: PrimalDualState) -> PrimalDualState:
        form, now, scaling = problem.analysis.splitting, state.iterate, state.scaling
        given = None if self.step is None else (step_at(self.step, state.steps), self.dual_step)
        steps, dual_steps = given or scaling.steps(form, state.balance, state.smoothness)
        start = smooth.evaluate(form.smooth, now.x)
        pull = tree.add(smooth.gradient(form.smooth, start), form.adjoint(now.y, now.x))
        x, penalty = form.g.prox_and_value(tree.axpy(tree.neg(steps), pull, now.x), steps)
        Kx, end = form.forward(x), smooth.evaluate(form.smooth, x)
        y = form.dual_step(now.y, tree.axpy(2, tree.sub(Kx, now.image), now.image), dual_steps)[0]
        target = _Iterate(x, y, Kx)
        value = end.loss + penalty + form.h.value_inside(Kx)
        moved = state._replace(x=x, value=value, steps=state.steps + 1, multipliers=y, iterate=target)
        if self.step is not None:
            return moved

        dx, dy, d_Kx = tree.sub(target, now)
        error = tree.vdot(dx, tree.divide(dx, steps)) + tree.vdot(dy, tree.divide(dy, dual_steps))
        error -= 2 * tree.vdot(dy, d_Kx)
        linear = not form.smooth.summands()
        iterate, cycle, restarts = anchored(state.cycle, now, target, error, state.steps, 2 if linear else _RELAXATION)
        far_x, far_y, _ = tree.sub(target, state.cycle.anchor)
        balance = rebalanced(state.balance, scaling.sizes(far_x, far_y), scaling.sizes(x, y), tree.epsilon(x))
        balance = jnp.where(restarts, balance, state.balance)
        relaxed = jnp.where(restarts, _OPTIMISM, 1).astype(balance.dtype) * state.smoothness
        moved = moved._replace(iterate=iterate, cycle=cycle, balance=balance, smoothness=relaxed)
        if linear:
            return moved

        # A step that met more curvature than it allowed for is taken again, from the last good point.
        limits = tree.tmap(lambda m: 1 / (state.smoothness * m), smooth.positive(scaling.curvatures))
        room = squared_move(x, now.x, limits, 0) + squared_move(x, x, steps, rounding.PRODUCT)
        safe = curvature_ratio(curvature_between(start, end), room, value + start.loss) <= 1
        last_good = now if form.smooth.is_quadratic else _Iterate(state.x, state.multipliers, form.forward(state.x))
        back = tree.select(jnp.isfinite(start.loss), now, last_good)
        again = state._replace(steps=moved.steps, iterate=back, cycle=start_cycle(back, balance))
        again = again._replace(smoothness=2 * state.smoothness)
        return tree.select(safe, moved, again)
