"""PANOC: quasi-Newton steps towards a fixed point of T(u) = prox_g(u - S∇f(u), S). With x = T(u),

    u⁺ = x + τd

for the first τ of 1, 1/2, 1/8, ..., 0 that lowers the forward-backward envelope

    φ(u) = f(u) + ⟨∇f(u), T(u) - u⟩ + (T(u) - u)·S⁻¹(T(u) - u)/2 + g(T(u))

Each update tries one τ. At τ = 0 it is a plain proximal gradient step, which also finds the size of S. In general d is
the L-BFGS step on the residual S⁻¹(u - x). For a separable g, L-BFGS learns the smooth part alone and d leaves out the
entries that a kink holds, which takes far fewer steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, static, tree
from optjax.core.checks import as_size, is_real
from optjax.functions import Function, caveats_in, is_convex
from optjax.optimality import Restart, smooth
from optjax.problems import Composite
from optjax.solvers.base import Solver, State, gradient_at
from optjax.solvers.search.curvature import adapted_step, curvature_between, curvature_ratio, squared_move
from optjax.solvers.search.metric import first_measures, is_review_due, over_real_entries, reviewed
from optjax.solvers.second_order.memory import CompactModel, Memory
from optjax.solvers.traits import PROXIMAL, Traits, is_opaque

_ROOMY = 1 / 4  # a plain step with less strain than this may grow
_LEAST_SHARE = 1 / 256  # below this τ, take the plain step


class Image(NamedTuple):
    """What is known of x = T(u), over its real entries."""

    u: Array
    residual: Array  # S⁻¹(u - x)
    subgradient: Array  # of g at x
    held: Array  # by a kink or a bound of a separable g
    slack: Array  # φ(u) less the objective at x


class PANOCState(State):
    gradient: PyTree
    image: Image
    memory: Memory
    reach: Array  # H₀ = reach/metric
    share: Array  # the next τ
    metric: PyTree  # S = size/metric, as far as the prox allows
    size: Array

    @property
    def cached_products(self) -> tuple[PyTree, ...]:
        return None, self.gradient


def _flat(v: PyTree) -> Array:
    return tree.ravel_real(v)[0]


def _has_faces(g: Function, x: PyTree) -> bool:
    return g.separable and is_convex(g) and is_real(x)


def _afresh(state: PANOCState) -> PANOCState:
    """With no memory, and a plain step to come."""
    image = state.image._replace(residual=0 * state.image.residual)
    return state._replace(image=image, memory=state.memory.emptied(), share=0 * state.share)


def _with_metric(state: PANOCState, metric: PyTree) -> PANOCState:
    """A new metric changes the residual and the envelope."""
    fresh = _afresh(state)._replace(metric=metric, size=1)
    return tree.select(tree.every(tree.tmap(jnp.equal, metric, state.metric)), state, fresh)


def _next_u(g: Function, state: PANOCState, shape: Array) -> Array:
    (x, unravel), image = tree.ravel_real(state.x), state.image
    if not _has_faces(g, state.x):
        way = image.u - x - state.memory.inverse_times(lambda v: state.reach * shape * v, image.residual)
        return x + jnp.where(state.share > 0, state.share * way, 0)
    unit, v = jnp.sqrt(state.reach * shape), image.subgradient
    way = unit * CompactModel.of(_flat(state.gradient) + v, state.memory, unit).minimiser(image.held, 0 * x)
    u = x + jnp.where(state.share > 0, state.share * way, 0)
    # An entry that has crossed a kink stops on it: there, and only there, proxes with two long steps agree.
    long = jax.lax.stop_gradient(jnp.clip(tree.ratio(jnp.abs(u - x), jnp.abs(v)), shape, shape / tree.epsilon(x)))
    first, second = (_flat(g.prox(unravel(u + step * v), unravel(step))) for step in (long, 2 * long))
    has_crossed = (first == second) & (jnp.abs(first - u) > rounding.SUM * tree.epsilon(x) * jnp.abs(long * v))
    return jnp.where(has_crossed & (u != x), first, u)


def _secant(g: Function, state: PANOCState, x: PyTree, gradient: PyTree, image: Image) -> tuple[Array, Array]:
    """A move, and the change that the memory is to learn for it."""
    old = state.image
    if not _has_faces(g, x):
        return image.u - old.u, jnp.any(old.residual != 0) * (image.residual - old.residual)
    is_same_piece = ~image.held & ~old.held & (image.subgradient * old.subgradient > 0)
    change = _flat(tree.sub(gradient, state.gradient)) + is_same_piece * (image.subgradient - old.subgradient)
    move = _flat(tree.sub(x, state.x))
    return move, jnp.where(move == 0, 0, change)


def _is_worthwhile(problem: Composite, x0: PyTree) -> bool:
    return is_opaque(problem, x0) and is_convex(problem.g)


class PANOC(Solver, resumes=PANOCState):
    """A quasi-Newton method for a smooth `f` and any `g` with a prox: the default for a callable with a penalty.

        x = prox_g(u - S∇f(u), S),    u⁺ = x + τd

    `d` is an L-BFGS step, and `τ` lowers the forward-backward envelope. Every `x` is in the domain of `g`, but `f` is
    also tried outside it, where it may be NaN. If `g` is separable, the units of the entries do not matter.

    Args:
        memory: how many pairs of moves and changes of the gradient to keep.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, prox, solvers
        >>> f, g = losses.LeastSquares(jnp.eye(2), [3.0, 0.1]), prox.L1(0.5)
        >>> print(optjax.minimize(f, None, g, solver=solvers.PANOC()).x.round(2))
        [2. 0.]

    References:
        - Stella, Themelis, Sopasakis and Patrinos (2017). A simple and efficient algorithm for nonlinear model
          predictive control. IEEE Conference on Decision and Control.
    """

    memory: int = static()
    traits = Traits(PROXIMAL, suits=_is_worthwhile)

    def __init__(self, *, memory: int = 10) -> None:
        self.memory = as_size("memory", memory)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> PANOCState:
        point, metric = first_measures(problem.f, problem.g.enter_domain(x0))
        value, u = point.loss + problem.g.value_inside(point.x), jnp.copy(_flat(point.x))
        number = lambda value: jnp.full((), value, u.dtype)
        image = Image(u, jnp.zeros_like(u), jnp.zeros_like(u), jnp.zeros(u.shape, bool), number(0))
        pace = Memory.empty(self.memory, u), number(1), number(0), metric, number(1)
        return PANOCState(point.x, value, jnp.int32(0), point.gradient, image, *pace)

    def restarted(self, problem: Composite, state: PANOCState, restart: Restart, key: Array | None) -> PANOCState:
        gradient = gradient_at(restart, problem.f)
        if gradient is None:
            return super().restarted(problem, state, restart, key)
        there = _afresh(state)._replace(x=restart.x, value=restart.value, gradient=gradient)
        return tree.select(restart.is_needed, tree.cast_like(there, state), state)

    def update(self, problem: Composite, state: PANOCState) -> PANOCState:
        f, g, eps = problem.f, problem.g, tree.epsilon(state.x)
        state = _with_metric(state, reviewed(f, state.x, state.metric, (state.steps == 0) | is_review_due(state.steps)))
        shapes = g.admissible_steps(tree.reciprocal(state.metric))
        steps, old = tree.scale(state.size, shapes), state.image
        shape = over_real_entries(tree.scale(shapes, tree.tmap(jnp.ones_like, state.metric)), old.u)

        start = smooth.point_at(f, tree.ravel_real(state.x)[1](u := _next_u(g, state, shape)))
        pushed = tree.axpy(tree.neg(steps), start.gradient, start.x)
        x, penalty = g.prox_and_value(pushed, steps)
        end, squared, pull = smooth.point_at(f, x), squared_move(start.x, x, steps), _flat(tree.sub(pushed, x))
        value, held = end.loss + penalty, old.held
        if _has_faces(g, x):
            halfway = g.prox(tree.divide(tree.add(pushed, x), 2), steps)
            held = (_flat(halfway) == _flat(x)) & (jnp.abs(pull) > rounding.FORMULA * eps * jnp.abs(_flat(x)))
        slack = start.loss - end.loss + tree.vdot(start.gradient, tree.sub(x, start.x)) + squared / 2
        sizes = state.size * shape
        image = Image(u, (u - _flat(x)) / sizes, pull / sizes, held, jnp.maximum(slack, 0))

        noise = rounding.SUM * eps * (jnp.abs(end.loss) + jnp.abs(penalty) + tree.absolute_dot(end.gradient, x) / 4)
        strain = curvature_ratio(curvature_between(start, end), squared, value)
        strain = jnp.where(slack >= -noise, strain, jnp.maximum(strain, 2))
        rise = value - state.value
        if caveats_in(g).lacks_value:  # its subgradient at x bounds its rise
            rise += tree.vdot(image.subgradient, _flat(tree.sub(x, state.x)))
        envelope_rise, weighted = rise + image.slack - old.slack, lambda r: tree.vdot(r, shape * r)
        # Where rounding hides the envelope's change, the residual decides.
        falls = envelope_rise < jnp.where(weighted(image.residual) < weighted(old.residual), noise, -noise)
        is_plain, is_short = state.share == 0, strain <= 1
        accepted = jnp.where(is_plain, is_short, falls & (is_short | (rise < -noise) & ~jnp.isnan(strain)))

        resizes = is_plain & ~(is_short & (strain > _ROOMY)) | accepted & ~is_short
        size = jnp.where(resizes, adapted_step(state.size, strain), state.size)
        learnt, reach, usable = state.memory.with_pair(*_secant(g, state, x, end.gradient, image), lambda v: shape * v)
        kept = state.memory, jnp.where(jnp.any(state.memory.moves[-1] != 0), state.reach, size)
        memory, reach = tree.select(usable & (accepted | ~is_plain), (learnt, reach), kept)
        less = jnp.where(state.share == 1, 1 / 2, state.share / 4)
        share = jnp.where(accepted, 1, jnp.where(less < _LEAST_SHARE, 0, less))
        stayed = state._replace(steps=state.steps + 1, memory=memory, reach=reach, share=share, size=size)
        moved = stayed._replace(x=x, value=value, gradient=end.gradient, image=image)
        return tree.cast_like(tree.select(accepted, moved, stayed), state)
