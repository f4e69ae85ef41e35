"""Newton's model of `f + g` at a point: its step, which is not taken, and the decrease that it predicts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.functions import Function
from optjax.functions.base import sharp_residual
from optjax.linalg.krylov import Krylov, LinearMap, in_units, krylov_start, krylov_step
from optjax.optimality import smooth
from optjax.optimality.accuracy import NOISE_FLOOR

_GAIN_ROUNDINGS = 8  # the roundings of x and of the penalty that a gain must exceed to count
_SHAKE = 1 / 16  # the share of the allowed decrease that a random start of the linear solve holds
# The roundings that a measured curvature is typically off by, and the factor beyond which its sign is sure.
_CURVATURE_ROUNDINGS, _CURVATURE_MARGIN = 8, 4
_ROUGH = 1e-5  # a rough solve brings the squared residual down by this factor
_SHORT_STEP = 1e-4  # a step that an entry shares with stiffer ones is short if it is below this share of its own
_MOST_FLAT = 5e-9  # float32 would otherwise call curvatures flat that real data have
_UNSOLVED = 1 / 4  # the share of the allowed decrease that the solve may leave undecided
_STEPS_AN_ENTRY, _EXTRA_STEPS, _MOST_STEPS = 10, 20, 10_000  # rounding spoils finite termination


def least_damping(eps: float) -> float:
    """Directions with less curvature than this, in the metric, count as flat."""
    return min(rounding.FORMULA * eps, _MOST_FLAT)


class Effort(NamedTuple):
    """How far to solve for the step."""

    allowed: Array  # a decrease that would still pass
    give_up: Array  # a decrease that is sure to fail
    damping: Array  # makes a singular Hessian harmless, and turns the residual into a bound on what is left
    energy: Array  # the squared size of x in the metric
    exact: Any = False  # go on to rounding level, as the dual point of a free entry needs
    rough: Any = False  # stop early, since a second step will follow
    precondition: LinearMap | None = None  # a better one than the metric, if the solver has it


class Prediction(NamedTuple):
    step: PyTree
    decrease: Array  # with all that is in doubt
    modelled: Array  # the part of it that the model foresees
    softest: PyTree  # if searched for, the direction of least curvature that was met, with length 1 in the metric
    curvature: Any  # along it, up to 1


def predict(f: Function, g: Function, point: smooth.Point, metric: PyTree, effort: Effort, search: bool) -> Prediction:
    """With `search` the solve starts at random, and so cannot end before it has met any negative curvature."""
    x, gradient, eps = point.x, point.gradient, tree.epsilon(point.x)
    system = smooth.linearise(f, g, point, metric, smooth.probing_steps(g, metric))
    steps, free = system.steps, system.prox_jacobian

    # prox(w) - x loses all digits below those of x. Along free directions they can be had another way.
    coarse = tree.sub(system.target, x)
    fine = tree.neg(tree.axpy(steps, gradient, sharp_residual(g, system.pushed, steps)))
    move = tree.add(coarse, free(tree.sub(fine, coarse)))
    held = system.held(move)

    def outside_model(u: Array, d: Array, pinned: Array, grad: Array, s: Array, m: Array) -> Array:
        # Reaching a kink or a face gains in proportion to the distance, which no quadratic model sees.
        gain = tree.product(pinned, pinned / s) - tree.product(d, d / s + grad)
        gain -= _GAIN_ROUNDINGS * eps * jnp.abs(grad * u)
        # One step shared by entries of unlike units is too short to resolve the soft ones.
        return gain if g.separable else gain + tree.abs2(eps * u / s / jnp.sqrt(m))

    penalty = g.value_inside(x)
    known = penalty - g.value_inside(system.target) - _GAIN_ROUNDINGS * eps * jnp.abs(penalty)
    known = jnp.maximum(known + tree.total_of(outside_model, x, coarse, held, gradient, steps, metric), 0)

    # In units of the allowed decrease nothing underflows.
    unit, damping, count = jnp.sqrt(effort.allowed), effort.damping, tree.size(x)
    pull = in_units(free(system.force(move, held)), unit)
    damped = lambda u: tree.axpy(damping, tree.scale(metric, u), system.reduced(u))
    u = tree.zeros_like(x)
    if search:
        shake = jnp.logical_not(effort.rough) * (_SHAKE / count) ** 0.5
        u = tree.tmap(lambda p, m: (shake * p / jnp.sqrt(m)).astype(p.dtype), tree.probe(x), metric)
    precondition = effort.precondition or system.precondition
    start = krylov_start(u, tree.sub(pull, damped(u)) if search else pull, precondition)

    def unsolved(state: Krylov) -> Array:
        """The residual's squared length in the metric."""
        if effort.precondition is None:
            return state.rho
        return tree.vdot(state.residual, system.precondition(state.residual))

    # Convexity apart, a residual gradient must be too small to matter over a distance as long as x.
    resolution = jnp.clip(effort.allowed / effort.energy, eps**2, damping) if search else damping

    def go_on(carry: tuple[Krylov, Any]) -> Array:
        state = carry[0]
        enough = resolution * jnp.maximum(_UNSOLVED, state.decrease)
        enough = jnp.where(effort.exact, eps * enough, jnp.maximum(enough, effort.rough * _ROUGH * unsolved(start)))
        usable = state.curvature != 0 if search else state.curvature > 0
        hopeful = state.decrease * effort.allowed < effort.give_up
        hopeful &= state.steps < min(_STEPS_AN_ENTRY * count + _EXTRA_STEPS, _MOST_STEPS)
        return (unsolved(state) > enough) & hopeful & usable

    def softer(direction: PyTree, length: Array, bend: Array, so_far: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        found = tree.scale(jax.lax.rsqrt(length), direction), bend / length
        return tree.select((bend < so_far[1] * length) & (length > 0), found, so_far)

    def advance(carry: tuple[Krylov, Any]) -> tuple[Krylov, Any]:
        old, softest = carry
        new = krylov_step(old, damped, precondition)
        if search:
            direction = free(old.direction)
            softest = softer(direction, tree.vdot(direction, tree.scale(metric, direction)), new.curvature, softest)
        return new, softest

    nothing: Any = (tree.zeros_like(x), jnp.ones_like(start.rho)) if search else (None, None)
    end, softest = jax.lax.while_loop(go_on, advance, (start, nothing))
    left = jnp.where(search | (end.curvature > 0), unsolved(end) / (2 * damping), 0)
    # A gradient that only the damping resists may go on for a distance as long as x, and so may negative curvature.
    step, squared = free(end.x), tree.vdot(end.x, tree.scale(metric, end.x))
    doubt, falling = damping, jnp.zeros_like(damping)
    if search:  # along a curved valley, the rounding of x makes up some curvature of either sign
        noise = _CURVATURE_ROUNDINGS * eps
        doubt += noise * jnp.minimum(tree.ratio(noise * squared, 2 * end.decrease), 1)
        falling = jnp.maximum(-softest[1] - _CURVATURE_MARGIN * noise, 0) * effort.energy / 2
        # The solve never turns to a flat direction, but the step keeps the random start's part along it.
        terms = lambda d, m, p, r: (tree.product(d, m * d), tree.product(d, p - r))
        length, bend = tree.rough_totals(terms, step, metric, pull, end.residual)
        softest = softer(step, length, jnp.maximum(bend, 0), softest)
    resisted = doubt * jnp.sqrt(squared) * (unit * jnp.sqrt(effort.energy))
    soft = 0.0 if g.separable else _beyond_short_steps(point, move, steps, metric)
    beyond = jnp.where(effort.rough, 0, effort.allowed * left + resisted + falling + soft)
    modelled = (known + effort.allowed * end.decrease).astype(effort.allowed.dtype)
    direction, least = softest
    least = least.astype(modelled.dtype) if search else None
    decrease = (modelled + beyond).astype(modelled.dtype)
    return Prediction(tree.axpy(unit, step, held), decrease, modelled, direction, least)


def _beyond_short_steps(point: smooth.Point, move: PyTree, steps: PyTree, metric: PyTree) -> Array:
    """What the soft entries would gain if the loss alone resisted them.

    They may have much further to go than x is long, and the curvature of a norm does not last that far.
    """
    reach = tree.total_of(lambda u, s: tree.product(u, u / s), point.x, steps)
    noise_level = NOISE_FLOOR * tree.epsilon(point.x) * jnp.sqrt(reach)

    def gain(grad: Array, d: Array, s: Array, m: Array) -> Array:
        # A prox is accurate only beside its largest entries, and says nothing about a push that is lost there.
        force = jnp.where(jnp.abs(grad) * jnp.sqrt(s) <= noise_level, grad, d / s)
        return jnp.where(s * m < _SHORT_STEP, tree.product(force, force / m) / 2, 0)

    return tree.total_of(gain, point.gradient, move, steps, metric)
