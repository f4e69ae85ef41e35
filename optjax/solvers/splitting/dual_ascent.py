"""Gradient ascent on the dual, with Nesterov's momentum:

    x = argmin f(x) + g(x) + y·Kx,    y⁺ = prox_h*(y + ΣKx)

For an equation that is `y + Σ(Ax - b)`, and for an inequality the same kept non-negative.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, static, tree
from optjax.core.autodiff import second_derivatives
from optjax.core.checks import as_size
from optjax.core.momentum import extrapolate, momentum, points_uphill
from optjax.functions import Function, total
from optjax.linalg.eigen import POWER_MARGIN, power_iterate
from optjax.optimality import Scaling, Splitting, equilibrate, smooth
from optjax.problems import Composite
from optjax.prox import Linear
from optjax.solvers.base import Solver, State
from optjax.solvers.gradient.fista import FISTA
from optjax.solvers.gradient.proximal_point import INNER_ACCURACY, run_inner
from optjax.solvers.schedules import as_number_or_rule, step_at
from optjax.solvers.search.curvature import adapted_step, curvature_ratio, squared_move
from optjax.solvers.traits import COUPLING, SPLITTING, Traits

_BLOCK = 16  # steps by formula in one update, which hides the driver's own work
_POWER_STEPS, _LIMIT = 20, 0.9  # momentum needs step times curvature below 1, and inexact responses blur it
_NO_STEP = 1e-6  # so short a dual step only projects the multipliers


class DualAscentState(State):
    multipliers: PyTree
    previous: PyTree  # the multipliers one accepted step ago
    t: Array
    size: Array  # Σ = size·scaling.rows
    scaling: Scaling


def is_diagonal(form: Splitting) -> bool:
    """Whether all but the coupled terms are a separable quadratic, whose minimiser is a formula."""
    terms = form.smooth.summands() + form.g.summands()
    return all(term.is_quadratic and term.separable for term in terms) and not smooth.is_linear(total(terms))


_suits = lambda problem, x0: is_diagonal(problem.analysis.splitting)


class DualAscent(Solver, resumes=DualAscentState):
    """Adjusts prices `y` until the best response to them is feasible. The objective must be strictly convex.

        x = argmin f(x) + g(x) + y·Kx,    y⁺ = prox_h*(y + ΣKx)

    FISTA finds the response. For a separable quadratic it is a formula, and an update is then 16 steps. If the
    objective is a sum over blocks of `x`, so is the inner problem: this is dual decomposition. Weak duality holds at
    every step.

    Args:
        step: a number, a schedule or a rule. By default it finds its own, with Nesterov's momentum; with one given
            there is none, and an update is one step.
        inner_steps: the most steps of an inner solve.

    Example:
        >>> import optjax
        >>> from optjax import prox, solvers
        >>> problem = optjax.Constrained(prox.SquaredL2(), eq=([[1.0, 2.0]], [5.0]))
        >>> print(optjax.solve(problem, solver=solvers.DualAscent()).x.round(2))
        [1. 2.]

    References:
        - Everett (1963). Generalized Lagrange multiplier method for solving problems of optimum allocation of
          resources. Operations Research 11.
    """

    step: Any
    inner_steps: int = static()
    traits = Traits((SPLITTING, COUPLING), wanders=True, solves_inside=True, suits=_suits)

    def __init__(self, step: Any = None, *, inner_steps: int = 300) -> None:
        self.step, self.inner_steps = as_number_or_rule(self, step), as_size("inner_steps", inner_steps)

    def _response(self, form: Splitting, y: PyTree, x: PyTree) -> PyTree:
        prices = form.adjoint(y, x)
        if not is_diagonal(form):
            priced = Composite(form.smooth + Linear._unflatten((), (prices,)), form.g)
            return run_inner(FISTA(), priced, x, self.inner_steps, INNER_ACCURACY)
        whole: Function = total(form.smooth.summands() + form.g.summands())
        zero = tree.zeros_like(x)
        grad, bend = tree.value_and_gradient(whole, zero)[1], second_derivatives(whole, zero)
        return tree.neg(tree.divide(tree.add(grad, prices), bend))

    def init(self, problem: Any, x0: PyTree = None, *, key: Array | None = None) -> DualAscentState:
        form = problem.analysis.splitting
        x = form.g.enter_domain(x0)
        y, formula = tree.zeros_like(form.forward(x)), is_diagonal(form)
        scaling = equilibrate(form, x, safe=False, rounds=1 if formula else 4)
        size = scaling.first_balance(form, x, problem.value_inside(x))
        if formula:
            size = (1 / self._curvature(form, scaling.rows, x)).astype(size.dtype)
        elif self.step is None:
            # At prices of 0 the response may not exist, so they start as what would hold x where it is.
            pull = tree.value_and_gradient(lambda x: form.smooth(x) + form.g.value_inside(x), x)[1]
            held = form.forward(tree.divide(tree.neg(pull), smooth.positive(scaling.columns)))
            inside, steps = form.h.enter_domain(form.forward(x)), tree.scale(size * _NO_STEP, scaling.rows)
            y = form.dual_step(tree.scale(scaling.rows, held), inside, steps)[0]
        return DualAscentState(x, problem.value_inside(x), jnp.int32(0), y, tree.copy(y), 0 * size, size, scaling)

    def _curvature(self, form: Splitting, rows: PyTree, x: PyTree) -> Array:
        """A little above the largest curvature of a quadratic dual, by the power method."""
        root, zero = tree.sqrt(rows), tree.zeros_like(form.forward(x))
        shift = jax.linearize(lambda y: form.forward(self._response(form, y, x)), zero)[1]
        scaled = lambda v: tree.scale(root, shift(tree.scale(root, v)))
        return POWER_MARGIN * tree.norm(power_iterate(scaled, tree.probe(zero), _POWER_STEPS))

    def _by_formula(self, problem: Any, state: DualAscentState) -> DualAscentState:
        """A block of steps with no search and no value, which would each cost as much as a step."""
        form = problem.analysis.splitting
        steps = tree.scale(state.size, state.scaling.rows)

        def step(_: Array, carry: Any) -> Any:
            y, previous, t = carry
            t, weight = momentum(t)
            ahead = extrapolate(weight, y, previous)
            return form.dual_step(ahead, form.forward(self._response(form, ahead, state.x)), steps)[0], y, t

        y, previous, t = jax.lax.fori_loop(0, _BLOCK, step, (state.multipliers, state.previous, state.t), unroll=2)
        x = self._response(form, y, state.x)
        uphill = points_uphill(y, form.dual_step(y, form.forward(x), steps)[0], previous, state.scaling.rows)
        value, t = problem.value_inside(x), jnp.where(uphill, 0, t)
        return state._replace(x=x, value=value, steps=state.steps + 1, multipliers=y, previous=previous, t=t)

    def update(self, problem: Any, state: DualAscentState) -> DualAscentState:
        if self.step is None and is_diagonal(problem.analysis.splitting):
            return self._by_formula(problem, state)
        form, rows = problem.analysis.splitting, state.scaling.rows
        t, weight = momentum(state.t) if self.step is None else (state.t, 0.0)
        ahead = extrapolate(weight, state.multipliers, state.previous)
        steps = tree.scale(state.size, rows) if self.step is None else step_at(self.step, state.steps)
        before = self._response(form, ahead, state.x)
        y = form.dual_step(ahead, form.forward(before), steps)[0]
        x = self._response(form, y, before)
        moved = state.moved_to(problem, x, multipliers=y, previous=state.multipliers)
        if self.step is not None:
            return moved
        curvature = tree.vdot(tree.sub(y, ahead), form.forward(tree.sub(before, x)))
        strain = curvature_ratio(curvature, squared_move(y, ahead, steps, rounding.SUM), moved.value)
        moved = moved._replace(t=jnp.where(points_uphill(ahead, y, state.multipliers, rows), 0, t))
        stayed = state._replace(steps=moved.steps, t=0 * state.t)
        return tree.select(strain <= _LIMIT, moved, stayed)._replace(size=adapted_step(state.size, strain))
