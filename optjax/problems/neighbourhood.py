"""Holding Newton's model against the objective itself, where nothing says that it is convex and smooth.

The model says that x is a minimum to within some `allowed` change of the objective. Two trials, at the random
offsets ±d that should cause about that change, compare the gradient with the model's:

- If it changes far less on both sides, x is at a kink, whose curvature makes any slope look harmless.
- If it differs at all, or the model is flat or concave somewhere, the suspect directions are followed in straight
  lines until the objective has risen or fallen by more than is allowed. A fall refutes the model.

Where the model is nearly flat, the floor of that valley is followed too, round its bends.
"""

from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.function import Function, knows_value
from optjax.core.tree import PyTree
from optjax.problems import smooth
from optjax.problems.newton_model import Effort, Prediction, least_damping, predict

# An offset must be this many roundings of x, and a change of the objective this many of the terms behind it.
_OFFSET_ROUNDINGS, _VALUE_ROUNDINGS = 32, 4
# At a kink the gradient changes by less than this share of the model's change.
_KINK_SHARE = 1 / 8
# Below this share of its usual size, the model's change in an entry is mostly cancellation.
_SIGNIFICANT = 0.02
# A walk lengthens by this factor, and looks back if the objective jumps past so many times what is allowed.
_GROWTH, _JUMP = 3.0, 64
_MOST_TRIALS = 48
# A direction with less curvature than this, in the metric, runs along a valley.
_SOFT = 1e-2
# Along a valley the stride shrinks by this factor while the objective is up, and grows while it has used less than this
# share of what is allowed. Growing for longer would feed the motion across the valley.
_ACCELERATION, _CALM = 1.5, 1 / 4
# After so many strides in a row that are up, the floor itself has risen.
_PATIENCE, _MOST_STRIDES = 8, 96


class Findings(NamedTuple):
    imbalance: Array  # at kinks, the largest slope relative to the jump in it; 0 if there are none
    x: PyTree  # the lowest point that was found
    fall: Array  # how far below the objective that is


class _Visit(NamedTuple):
    x: PyTree
    gradient: PyTree
    rise: Array
    fallen: Array  # by more than is allowed, and than rounding explains


class Terrain:
    """The objective `f + g` around a point."""

    def __init__(
        self, f: Function, g: Function, point: smooth.Point, curvature: smooth.Curvature, allowed: Array, energy: Array
    ) -> None:
        self.f, self.g, self.point, self.curvature, self.allowed, self.energy = f, g, point, curvature, allowed, energy
        self.steps, self.penalty = smooth.probing_steps(g, curvature.metric), g._inside_value(point.x)
        self.rounding = _VALUE_ROUNDINGS * tree.epsilon(point.x)
        # Within this change the objective is level.
        self.band = jnp.maximum(allowed, self.rounding * jnp.abs(point.loss + self.penalty))

    def visit(self, target: PyTree, steps: PyTree) -> _Visit:
        """The objective at the prox of `target`."""
        y = self.g.prox(target, steps)
        there, move = smooth.evaluate(self.f, y), tree.sub(y, self.point.x)
        gradient, penalty_rise = smooth.gradient(self.f, there), self.g._inside_value(y) - self.penalty
        if not knows_value(self.g):  # its slope at y bounds the rise
            penalty_rise = tree.vdot(tree.divide(tree.sub(target, y), steps), move)
        # Without the barrier each use may round it differently, and a walk's decisions then contradict each other.
        rise = jax.lax.optimization_barrier(there.loss - self.point.loss + penalty_rise)
        # A sum that cancels can seem to fall by the rounding of its terms, but its slope does not.
        slope = tree.vdot(gradient, move) + penalty_rise
        downhill = (slope < 0) | (rise < -self.rounding * self.energy - self.band)
        # No solver could start again where the gradient is NaN.
        return _Visit(y, gradient, rise, (rise < -self.band) & downhill & ~jnp.isnan(slope))


def explore(terrain: Terrain, model: Prediction) -> Findings:
    return _follow_valley(terrain, model, _walk_lines(terrain, model))


class _Walk(NamedTuple):
    leg: Array  # each direction is walked forwards, then backwards
    length: Array
    short: Array  # the longest length at which the objective was unchanged
    long: Array  # the shortest at which it had risen
    trials: Array
    jumps: PyTree  # of the gradient, for the entries at a kink; 0 for the others
    doubted: Array  # whether the model has failed a trial
    x: PyTree
    fall: Array


def _walk_lines(terrain: Terrain, model: Prediction) -> Findings:
    """The two trials, and the walks in a random direction, along negative curvature and across plateaus."""
    point, (metric, rows), steps, band = terrain.point, terrain.curvature, terrain.steps, terrain.band
    x, eps, hessian = point.x, tree.epsilon(point.x), smooth.hessian(terrain.f, point)
    pushed = tree.axpy(tree.neg(steps), point.gradient, x)

    root = tree.tmap(jnp.sqrt, metric)
    sizes = tree.tmap(lambda u, r: jnp.abs(u) * r, x, root)
    share = jnp.sqrt(4 * terrain.allowed / tree.size(x))  # of each entry, in the metric
    offset = jnp.maximum(share, _OFFSET_ROUNDINGS * eps * tree.largest(sizes))
    random = tree.scale(offset, tree.divide(tree.probe(x), root))

    def on_plateau(u: Array, slope: Array, size: Array, row: Array, d: Array) -> Array:
        # The model cannot feel these entries even when they double, so their own size is the only length there is.
        way = jnp.where(slope == 0, d, -slope)
        return (
            jnp.where((size < share) | (row == 0), tree.phase(way) * jnp.abs(jnp.where(u == 0, d, u)), 0) / _GROWTH**3
        )

    plateau = tree.cast_like(tree.tmap(on_plateau, x, point.gradient, sizes, rows, random), x)
    has_plateau, is_flat = (count > 0 for count in tree.rough_totals(lambda d, row: (d != 0, row == 0), plateau, rows))
    concave, is_concave = tree.scale(jnp.sqrt(4 * band), model.softest), model.curvature < 0

    def trial(walk: _Walk) -> _Walk:
        direction = tree.select(walk.leg < 2, random, tree.select(walk.leg < 4, concave, plateau))
        y, gradient, rise, fallen = terrain.visit(
            tree.axpy(jnp.where(walk.leg % 2, -walk.length, walk.length), direction, pushed), steps
        )
        first = (walk.leg < 2) & (walk.trials == 0)
        changes = tree.sub(gradient, point.gradient), hessian(tree.sub(y, x))
        change, modelled = (tree.divide(v, tree.scale(offset, root)) for v in changes)
        softer = lambda c, m: (jnp.abs(c) < _KINK_SHARE * jnp.abs(m)) & (jnp.abs(m) > _SIGNIFICANT)
        jump = lambda c, m, old: jnp.where(softer(c, m), jnp.minimum(old, jnp.abs(c) + eps**2), 0)
        jumps = tree.select(first, tree.tmap(jump, change, modelled, walk.jumps), walk.jumps)
        agrees = tree.every(tree.tmap(lambda c, m: jnp.abs(c - m) <= jnp.abs(m) / 4 + _SIGNIFICANT, change, modelled))
        doubted = walk.doubted | (first & ~agrees)

        onward = (jnp.abs(rise) <= band) | fallen & (-rise > walk.fall)
        short, long = jnp.where(onward, walk.length, walk.short), jnp.where(onward, walk.long, walk.length)
        inward = jnp.where(short > 0, jnp.sqrt(short * long), long / _GROWTH**4)
        length = jnp.where(jnp.isinf(long), _GROWTH * short, inward)
        lowest, fall = tree.select(fallen & onward, (y, -rise), (walk.x, walk.fall))
        ended = ~onward & ((fall > 0) | (rise <= _JUMP * band) & (rise > 0)) | (long < 1.01 * short)
        ended |= (walk.trials >= _MOST_TRIALS) | (first & ~doubted & ~is_flat)

        following = walk.leg + 1
        following += 2 * ((following == 2) & ~is_concave)
        following += 2 * ((following == 4) & ~(has_plateau & (doubted | is_flat | is_concave)))
        following = jnp.where(fall > 0, 6, following)
        going_on = walk.leg, length, short, long, walk.trials + 1
        return _Walk._make((*tree.select(ended, (following, *start[1:5]), going_on), jumps, doubted, lowest, fall))

    zero, unbounded = jnp.zeros_like(band), tree.tmap(lambda m: jnp.full_like(m, jnp.inf), sizes)
    start = _Walk(jnp.int32(0), zero + 1, zero, zero + jnp.inf, jnp.int32(0), unbounded, jnp.asarray(False), x, zero)
    go_on = lambda carry: (carry[0].leg < 6) & (carry[1] < 6 * _MOST_TRIALS)
    end = jax.lax.while_loop(go_on, lambda carry: (tree.cast_like(trial(carry[0]), start), carry[1] + 1), (start, 0))[0]

    def imbalance(slope: Array, shrinkage: Array, s: Any, r: Array, jump: Array) -> Array:
        return tree.ratio(jnp.abs(slope + shrinkage / s) / (offset * r), jump)

    parts = point.gradient, terrain.g._shrinkage(pushed, steps), tree.spread(steps, x), root, end.jumps
    return Findings(tree.largest(tree.tmap(imbalance, *parts)).astype(band.dtype), end.x, end.fall)


class _Roll(NamedTuple):
    x: PyTree
    gradient: PyTree
    velocity: PyTree  # of length 1 in the metric
    stride: Array
    stiffest: Array  # the most curvature that has been met
    strides: Array
    raised: Array  # strides in a row that ended above the level


def _follow_valley(terrain: Terrain, model: Prediction, so_far: Findings) -> Findings:
    """Nesterov's method at a set speed, both ways: it damps the motion across a valley and keeps that along it."""
    point, band, zero = terrain.point, terrain.band, jnp.int32(0)
    # The nearer all curvatures across the valley are to 1, the sooner that motion dies down.
    metric = tree.tmap(lambda m, row: m * jnp.maximum(row, _SOFT), *terrain.curvature)
    full_steps = smooth.probing_steps(terrain.g, metric)
    setting_out = lambda way: _Roll(point.x, point.gradient, way, jnp.sqrt(band), jnp.full_like(band, 2), zero, zero)

    def advance(carry: tuple[Array, _Roll, Findings]) -> tuple[Array, _Roll, Findings]:
        leg, roll, found = carry
        steps = tree.divide(full_steps, roll.stiffest)
        ahead = tree.axpy(roll.stride, roll.velocity, roll.x)
        there = terrain.visit(tree.axpy(tree.neg(steps), roll.gradient, ahead), steps)
        move, change = (tree.divide(v, roll.stride) for v in tree.sub(there[:2], roll[:2]))
        velocity = tree.axpy(tree.neg(steps), change, move)
        squares = lambda d, c, v, m: (tree.product(d, m * d), tree.product(c, c / m), tree.product(v, m * v))
        moved, changed, speed = map(jnp.sqrt, tree.rough_totals(squares, move, change, velocity, metric))

        is_lowest, is_up = there.fallen & (-there.rise > found.fall), ~(there.rise <= band)
        found = tree.select(is_lowest, found._replace(x=there.x, fall=-there.rise), found)
        roll = _Roll(
            there.x,
            there.gradient,
            tree.divide(velocity, speed),
            roll.stride * jnp.where(is_up, 1 / _ACCELERATION, jnp.where(there.rise < _CALM * band, _ACCELERATION, 1)),
            jnp.fmax(roll.stiffest, changed / moved),
            roll.strides + 1,
            jnp.where(is_up, roll.raised + 1, 0),
        )
        ended = (roll.raised >= _PATIENCE) | (roll.strides >= _MOST_STRIDES) | ~(speed > 0)
        leg += ended * jnp.where(found.fall > 0, 2, 1)
        return tree.cast_like((leg, tree.select(ended, setting_out(tree.neg(model.softest)), roll), found), carry)

    first = jnp.where((model.curvature < _SOFT) & (so_far.fall == 0), zero, 2)
    return jax.lax.while_loop(lambda carry: carry[0] < 2, advance, (first, setting_out(model.softest), so_far))[2]


def way_down(f: Function, g: Function, x: PyTree, allowed: Array) -> Array:
    """The fall that straight walks find from a stationary point of `f + g`."""
    point = smooth.at_state(f, SimpleNamespace(x=x))
    units = smooth.units(f, x)
    metric = tree.scale(smooth.stiffness(f, point, units), units.weights)
    curvature = smooth.equilibrate(smooth.hessian(f, point), metric, x)
    energy = tree.vdot(x, tree.scale(curvature.metric, x))
    effort = Effort(allowed, jnp.inf + allowed, least_damping(tree.epsilon(x)) + 0 * allowed, energy)
    model = predict(f, g, point, curvature.metric, effort, search=True)
    return _walk_lines(Terrain(f, g, point, curvature, allowed, energy), model).fall
