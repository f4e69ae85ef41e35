"""The Frank-Wolfe method, which needs only the linear minimisation oracle of the set:

    v = lmo(∇f(x)),    x⁺ = x + γ(v - x)

For a convex f, the gap `⟨∇f(x), x - v⟩` bounds the objective's excess.
"""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, static, tree
from optjax.functions import Function, has_lmo
from optjax.optimality import smooth
from optjax.optimality.evidence import DualBound, Evidence
from optjax.problems import Composite
from optjax.solvers.base import Solver, State
from optjax.solvers.schedules import as_schedule, step_at
from optjax.solvers.search.line_search import minimise_along
from optjax.solvers.steps import StepRule, as_rule
from optjax.solvers.traits import COMPOSITE, SMOOTH_F, Need, Traits

_FIRST_ACCURACY = 1e-3  # of the oracle; an error that falls as 1/k keeps the rate


def _vertex_size(g: Function) -> Any:
    """For a set whose vertices lie along the axes, their distance from 0."""
    return getattr(g, "as_simplex", getattr(g, "as_l1_ball", None))


_LMO = Need("a bounded set with an lmo", lambda problem: has_lmo(problem.g), "Use FISTA, which takes a prox", True)
_PAIRS = Need("a Simplex or an L1Ball for pairwise steps", lambda p: _vertex_size(p.g) is not None, "Leave those out")


def towards(x: PyTree, vertex: PyTree, share: Any) -> PyTree:
    return tree.axpy(share, vertex, tree.scale(1 - share, x))


class FrankWolfeState(State):
    pass


class FrankWolfe(Solver, resumes=FrankWolfeState):
    """Minimisation over a bounded convex set by its linear oracle, with no projection.

        x⁺ = x + γ(lmo(∇f(x)) - x)

    The solution's `gap` is the Frank-Wolfe gap, which bounds the excess. It guarantees

        F(x_k) - F* ≤ 2LD² / (k + 2)

    Args:
        step: `γ`, as a number, a schedule or a rule; by default from an exact line search. `steps.Harmonic()` is
            `2/(k + 2)`.
        pairwise: whether the search also tries moving weight from the worst vertex in use to the best, which converges
            linearly. By default it does on a `Simplex` and a real `L1Ball`.

    Example:
        >>> import optjax
        >>> from optjax import losses, sets, solvers
        >>> f = losses.Quadratic([[2.0, 1.0], [1.0, 2.0]], [-4.0, -5.0])
        >>> print(optjax.minimize(f, None, sets.Simplex(2.0), solver=solvers.FrankWolfe()).x.round(2))
        [0.5 1.5]

    References:
        - Frank and Wolfe (1956). An algorithm for quadratic programming. Naval Research Logistics Quarterly 3.
        - Jaggi (2013). Revisiting Frank-Wolfe: projection-free sparse convex optimization. ICML.
        - Lacoste-Julien and Jaggi (2015). On the global linear convergence of Frank-Wolfe optimization variants.
          NeurIPS.
    """

    step: StepRule | None
    pairwise: bool | None = static()

    def __init__(self, step: Any = None, *, pairwise: bool | None = None) -> None:
        self.step, self.pairwise = None if step is None or as_rule(step).is_exact else as_schedule(self, step), pairwise
        if pairwise and self.step is not None:
            raise ValueError("pairwise steps need the line search: leave step out")

    @property
    def traits(self) -> Traits:
        return Traits((COMPOSITE, SMOOTH_F, _LMO, *[_PAIRS] * bool(self.pairwise)), wanders=True)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> FrankWolfeState:
        x = problem.g.enter_domain(x0)
        return FrankWolfeState(x, problem.f(x), jnp.int32(0))

    def update(self, problem: Any, state: FrankWolfeState) -> FrankWolfeState:
        f, g, point = problem.f, problem.g, smooth.evaluate(problem.f, state.x)
        gradient = smooth.gradient(f, point)
        vertex = tree.cast_like(g.approximate_lmo(gradient, _FIRST_ACCURACY / (state.steps + 1)), state.x)
        if self.step is not None:
            x = towards(state.x, vertex, jnp.minimum(step_at(self.step, state.steps), 1))
            return FrankWolfeState(x, f(x), state.steps + 1)
        direction = tree.sub(vertex, state.x)
        share = minimise_along(f, point, direction, 1.0)
        x = towards(state.x, vertex, share)
        if self.pairwise is not False and _vertex_size(g) is not None and not jnp.iscomplexobj(tree.ravel(x)[0]):
            x = _pairwise(f, g, point, gradient, vertex, x, -share * tree.vdot(gradient, direction))
        return FrankWolfeState(x, f(x), state.steps + 1)

    def evidence(self, problem: Any, state: FrankWolfeState) -> Evidence:
        point = smooth.point_at(problem.f, state.x)
        direction = tree.sub(problem.g.lmo(point.gradient), state.x)
        gap = jnp.maximum(-tree.vdot(point.gradient, direction), 0)
        noise = tree.epsilon(state.x) * tree.absolute_dot(point.gradient, direction)
        # The curvature across the set is the size of the terms whose rounding the gap cannot get below.
        across = jnp.abs(tree.vdot(direction, smooth.hessian(problem.f, point)(direction)))
        size = jnp.nan_to_num(across, posinf=0) + jnp.abs(point.loss)
        return Evidence(bound=DualBound(gap, noise, stationarity=tree.ratio(gap + noise, size, jnp.sign(gap))))


def _pairwise(
    f: Any, g: Any, point: smooth.Point, gradient: PyTree, vertex: PyTree, plain: PyTree, gain: Array
) -> PyTree:
    """The end of a pairwise step, or `plain` if its first-order `gain` is well above that step's."""
    (x, unravel), grads, best = tree.ravel(point.x), tree.ravel(gradient)[0], tree.ravel(vertex)[0]
    size = _vertex_size(g)
    # x is a mixture of the vertices size·sign(x_i)·e_i and, inside an ℓ1 ball, of 0.
    scores = jnp.where(x == 0, -jnp.inf, grads * jnp.sign(x))
    worst = jnp.arange(x.size) == jnp.argmax(scores)
    slack = 0 if hasattr(g, "as_simplex") else size - jnp.sum(jnp.abs(x))
    from_zero = (slack > rounding.PRODUCT * tree.epsilon(x) * size) & (jnp.max(scores) < 0)
    away = jnp.where(worst & ~from_zero, size * jnp.sign(x), 0)
    longest = tree.ratio(jnp.where(from_zero, slack, jnp.sum(worst * jnp.abs(x))), size)
    length = minimise_along(f, point, unravel(best - away), longest)
    emptied = worst & ~from_zero & (length >= longest)
    paired = unravel(jnp.where(emptied, 0, x - length * away) + length * best)
    return tree.select(2 * length * tree.vdot(grads, away - best) >= gain, paired, plain)
