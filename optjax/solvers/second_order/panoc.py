"""PANOC: L-BFGS on the residual of the proximal gradient step T(u) = prox_g(u - S∇f(u), S). With x = T(u),

    u⁺ = x + τ(u - H·S⁻¹(u - x) - x)

for the first τ of 1, 1/2, 1/8, ..., 0 that lowers the forward-backward envelope

    φ(u) = f(u) + ⟨∇f(u), T(u) - u⟩ + (T(u) - u)·S⁻¹(T(u) - u)/2 + g(T(u))

Each update tries one τ. At τ = 0 it is a plain proximal gradient step, which also finds the size of S.
"""

import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, static, tree
from optjax.core.checks import as_size
from optjax.functions import caveats_in, is_convex
from optjax.optimality import smooth
from optjax.problems import Composite
from optjax.solvers.base import Solver, State
from optjax.solvers.search.curvature import adapted_step, curvature_between, curvature_ratio, squared_move
from optjax.solvers.search.metric import first_metric, is_review_due, over_real_entries, reviewed
from optjax.solvers.second_order.memory import Memory
from optjax.solvers.traits import PROXIMAL, Traits, is_opaque

_LEAST_SHARE = 1 / 256  # below this τ, take the plain step


class PANOCState(State):
    gradient: PyTree  # at x
    u: Array  # this and the next two are over x as one real vector
    residual: Array  # S⁻¹(u - x)
    memory: Memory
    slack: Array  # φ(u) less the objective at x
    share: Array  # the next τ
    metric: PyTree  # S = size/metric, as far as the prox allows
    size: Array
    reach: Array  # H₀ = reach/metric

    @property
    def cached_products(self) -> tuple[PyTree, ...]:
        return None, self.gradient


def _is_worthwhile(problem: Composite, x0: PyTree) -> bool:
    return is_opaque(problem, x0) and is_convex(problem.g)


class PANOC(Solver, resumes=PANOCState):
    """A quasi-Newton method for a smooth `f` and any `g` with a prox (Stella, Themelis, Sopasakis and Patrinos, 2017).

    It needs only gradients and the prox, and keeps `memory` pairs of vectors. Every `x` is in the domain of `g`, but
    `f` is also tried outside it, where it may be NaN. If `g` is separable, the units of the entries do not matter.

    >>> valley = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> print(optjax.minimize(valley, jnp.zeros(2), sets.L2Ball(1.0), solver=solvers.PANOC()).x.round(2))
    [0.79 0.62]
    """

    memory: int = static()
    traits = Traits(PROXIMAL, suits=_is_worthwhile)

    def __init__(self, *, memory: int = 10) -> None:
        self.memory = as_size("memory", memory)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> PANOCState:
        point = smooth.point_at(problem.f, problem.g.enter_domain(x0))
        value, u = point.loss + problem.g.value_inside(point.x), tree.ravel_real(tree.copy(point.x))[0]
        quasi_newton = u, jnp.zeros_like(u), Memory.empty(self.memory, u), *(jnp.zeros((), u.dtype) for _ in range(2))
        scaling = first_metric(problem.f, point), *(jnp.ones((), u.dtype) for _ in range(2))
        return PANOCState(point.x, value, jnp.int32(0), point.gradient, *quasi_newton, *scaling)

    def update(self, problem: Composite, state: PANOCState) -> PANOCState:
        f, g, (entries, unravel) = problem.f, problem.g, tree.ravel_real(state.x)
        metric = reviewed(f, state.x, state.metric, (state.steps == 0) | is_review_due(state.steps))
        is_same = tree.every(tree.tmap(jnp.equal, metric, state.metric))
        share, size = jnp.where(is_same, state.share, 0), jnp.where(is_same, state.size, 1)
        shapes = g.admissible_steps(tree.reciprocal(metric))
        steps = tree.scale(size, shapes)
        shape = over_real_entries(tree.scale(shapes, tree.tmap(jnp.ones_like, metric)), entries)

        way = state.u - entries - state.memory.inverse_times(state.reach * shape, state.residual)
        u = entries + jnp.where(share > 0, share * way, 0)
        start = smooth.point_at(f, unravel(u))
        pushed = tree.axpy(tree.neg(steps), start.gradient, start.x)
        x, penalty = g.prox_and_value(pushed, steps)
        end = smooth.point_at(f, x)
        value, move, squared = end.loss + penalty, tree.sub(x, start.x), squared_move(start.x, x, steps)
        residual = (u - tree.ravel_real(x)[0]) / (size * shape)

        strain = curvature_ratio(curvature_between(start, end), squared, value)
        noise = rounding.SUM * tree.epsilon(x) * (jnp.abs(end.loss) + jnp.abs(penalty))
        noise += rounding.FORMULA * tree.epsilon(x) * tree.absolute_dot(end.gradient, x)
        slack = start.loss - end.loss + tree.vdot(start.gradient, move) + squared / 2
        rise = value - state.value
        if caveats_in(g).lacks_value:  # its subgradient at x bounds its rise
            rise += tree.vdot(tree.divide(tree.sub(pushed, x), steps), tree.sub(x, state.x))
        is_bound = (strain <= 1) & (slack >= -noise)
        envelope_rise = rise + jnp.maximum(slack, 0) - state.slack
        is_nearer = tree.vdot(residual, shape * residual) < tree.vdot(state.residual, shape * state.residual)
        falls = (envelope_rise < -noise) | (envelope_rise <= noise) & is_nearer
        accepted = jnp.where(share > 0, falls & is_bound | (rise < -noise) & (value < jnp.inf) & falls, is_bound)

        learnt, reach, usable = state.memory.with_pair(u - state.u, residual - state.residual, shape)
        usable &= is_same & jnp.any(state.residual != 0)
        memory, reach = tree.select(usable, (learnt, reach), (state.memory, state.reach))
        is_plain = share == 0
        next_size = adapted_step(size, jnp.where(slack >= -noise, strain, jnp.maximum(strain, 2)))
        next_size = jnp.where(is_plain & ~((strain > 0.25) & is_bound) | accepted & ~is_bound, next_size, size)
        fresh = ~is_same | ~jnp.any(memory.moves[-1] != 0)
        memory, reach = tree.select(fresh, (memory.emptied(), size), (memory, reach))
        scaling = {"metric": metric, "size": next_size, "steps": state.steps + 1}
        less = jnp.where(share == 1, 1 / 2, share / 4)
        stayed = state._replace(share=jnp.where(less < _LEAST_SHARE, 0, less), **scaling)
        stayed = tree.select(is_same, stayed, stayed._replace(memory=memory, reach=reach, residual=0 * state.residual))
        found = end.gradient, u, residual, memory, jnp.maximum(slack, 0), jnp.ones_like(share), metric, next_size, reach
        return tree.cast_like(tree.select(accepted, PANOCState(x, value, state.steps + 1, *found), stayed), state)
