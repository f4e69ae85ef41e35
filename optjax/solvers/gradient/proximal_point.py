"""The proximal point method:

x⁺ = argmin f(p) + g(p) + ‖p - x‖² / 2s
"""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, static, tree
from optjax.core.checks import as_size
from optjax.core.control import repeat_while
from optjax.optimality import smooth
from optjax.problems import Composite
from optjax.prox import SquaredL2, Translated
from optjax.solvers.base import Solver, State
from optjax.solvers.gradient.fista import FISTA
from optjax.solvers.schedules import as_schedule, step_at
from optjax.solvers.steps import StepRule
from optjax.solvers.traits import COMPOSITE, Need, Traits, objective

_QUIET_STEPS = 3  # a rejected trial moves nothing, so one short step is not enough
_BOLDNESS, _ACCURACY = 1000, 1e-7  # the default step gains three digits along the softest entry, if solved exactly
INNER_ACCURACY = 1e-6  # for a step on multipliers, whose error the next step does not undo


def run_inner(solver: Solver, problem: Composite, x: PyTree, most: int, accuracy: Any) -> PyTree:
    """Iterate from `x` until a step moves `accuracy` times as far as all of them have, or `most` are taken."""

    def step(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state = solver.update(problem, carry[0])
        moved, total = tree.square(tree.sub(state.x, carry[0].x)), tree.square(tree.sub(state.x, x))
        small = moved <= accuracy**2 * total + tree.epsilon(x) ** 2 * tree.square(x)
        return state, jnp.where(small, carry[1] + 1, 0)

    return repeat_while(lambda carry: carry[1] < _QUIET_STEPS, step, (solver.init(problem, x), jnp.int32(0)), most)[0].x


_has_prox = lambda problem: objective(problem).has_prox or (problem.f.smooth and problem.g.has_prox)
_PROXIMABLE = Need("the prox of f + g, or a smooth f and the prox of g", _has_prox, "Use PrimalDual")


class ProximalPointState(State):
    size: Array  # the default step


class ProximalPoint(Solver, resumes=ProximalPointState):
    """Repeated prox steps on the whole objective. They are exact where `f + g` has a prox, and otherwise by FISTA.

        x⁺ = argmin_p f(p) + g(p) + ‖p - x‖² / 2s

    It guarantees

        F(x_k) - F* ≤ R² / 2sk

    Args:
        step: a number, a schedule or a rule; by default a long one, from the least curvature of an entry.
        inner_steps: the most steps of an inner solve.

    Example:
        >>> import optjax
        >>> from optjax import losses, solvers
        >>> f = losses.Quadratic([[2.0, 1.0], [1.0, 2.0]], [-4.0, -5.0])
        >>> print(optjax.minimize(f, solver=solvers.ProximalPoint()).x.round(2))
        [1. 2.]

    References:
        - Rockafellar (1976). Monotone operators and the proximal point algorithm. SIAM Journal on Control and
          Optimization 14.
    """

    step: StepRule | None
    inner_steps: int = static()
    traits = Traits((COMPOSITE, _PROXIMABLE), max_steps=2000, costly_steps=True, solves_inside=True)

    def __init__(self, step: Any = None, *, inner_steps: int = 300) -> None:
        self.step, self.inner_steps = as_schedule(self, step), as_size("inner_steps", inner_steps)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> ProximalPointState:
        whole = objective(problem)
        x = (whole if whole.has_prox else problem.g).enter_domain(x0)
        softest = tree.smallest(smooth.positive(smooth.curvatures(problem.analysis.terms.f, x)))
        return ProximalPointState(x, problem.value_inside(x), jnp.int32(0), _BOLDNESS / softest)

    def update(self, problem: Composite, state: ProximalPointState) -> ProximalPointState:
        size, whole = state.size if self.step is None else step_at(self.step, state.steps), objective(problem)
        if whole.has_prox:
            x = whole.prox(state.x, size)
        else:
            anchored = Composite(problem.f + Translated(SquaredL2(1 / size), state.x), problem.g)
            x = run_inner(FISTA(), anchored, state.x, self.inner_steps, _ACCURACY)
        return state.moved_to(problem, x)
