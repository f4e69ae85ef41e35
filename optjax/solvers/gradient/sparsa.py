"""Proximal gradient steps of Barzilai and Borwein's length, under a non-monotone search (SpaRSA).

With Δx the last move and Δg the change in the gradient, the long step is `Δx·Δx / Δx·Δg` and the
short one is `Δx·Δg / Δg·Δg`.
"""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, static, tree
from optjax.core.checks import as_choice, as_size
from optjax.problems import Composite
from optjax.solvers.base import Solver
from optjax.solvers.gradient.proximal_gradient import ProximalGradientState, first_point, forward_backward, kept
from optjax.solvers.search.line_search import SUFFICIENT_DECREASE
from optjax.solvers.steps import Backtracking, StepRule
from optjax.solvers.traits import PROXIMAL, Traits


class SpaRSAState(ProximalGradientState):
    recent: Array  # the last few accepted values


class SpaRSA(Solver, resumes=SpaRSAState):
    """Proximal gradient steps of Barzilai and Borwein's length, under a search that lets the objective rise.

        s = Δx·Δx / Δx·Δg    or    s = Δx·Δg / Δg·Δg

    Args:
        step: the first size to try, or a rule that judges trials; by default from the curvature at the start.
        variant: the `"long"` step, which is the first above, the `"short"` one, or `"alternate"`.
        memory: a step is accepted if the objective ends below the worst of so many last values.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, prox, solvers
        >>> f, g = losses.LeastSquares(jnp.eye(2), [3.0, 0.1]), prox.L1(0.5)
        >>> print(optjax.minimize(f, None, g, solver=solvers.SpaRSA()).x.round(2))
        [2. 0.]

    References:
        - Barzilai and Borwein (1988). Two-point step size gradient methods. IMA Journal of Numerical Analysis 8.
        - Wright, Nowak and Figueiredo (2009). Sparse reconstruction by separable approximation. IEEE Transactions on
          Signal Processing 57.
    """

    search: StepRule
    variant: str = static()
    memory: int = static()
    traits = Traits(PROXIMAL)

    def __init__(self, step: Any = None, *, variant: str = "alternate", memory: int = 10) -> None:
        self.search = step if getattr(step, "has_state", False) else Backtracking(step)
        self.variant = as_choice("variant", variant, ("long", "short", "alternate"))
        self.memory = as_size("memory", memory)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> SpaRSAState:
        point, value, rule_state = first_point(problem, x0, self.search)
        return SpaRSAState(point.x, value, jnp.int32(0), kept(point), rule_state, jnp.full(self.memory, value))

    def update(self, problem: Composite, state: SpaRSAState) -> SpaRSAState:
        size, shape = state.pace.size, state.pace.shape
        trial = forward_backward(problem, self.search, state.pace, size, state.point.at(state.x))
        point = kept(trial.point)
        move, change = tree.sub(trial.point.x, state.x), tree.sub(point.gradient, state.point.gradient)
        length, bend = tree.vdot(move, tree.divide(move, shape)), tree.vdot(move, change)
        long, short = tree.ratio(length, bend), tree.ratio(bend, tree.vdot(change, tree.scale(shape, change)))
        spectral = {"long": long, "short": short, "alternate": jnp.where(state.steps % 2, short, long)}[self.variant]

        # A step within the curvature's limit goes down, even when rounding hides that from the values.
        accepted = trial.accepted | (trial.value < jnp.max(state.recent) - SUFFICIENT_DECREASE * length / (2 * size))
        recent = jnp.append(state.recent[1:], trial.value)
        rule_state = trial.rule_state._replace(size=jnp.where(spectral > 0, spectral, trial.rule_state.size))
        moved = SpaRSAState(trial.point.x, trial.value, state.steps + 1, point, rule_state, recent)
        return tree.select(accepted, moved, state._replace(steps=moved.steps, pace=trial.rule_state))
