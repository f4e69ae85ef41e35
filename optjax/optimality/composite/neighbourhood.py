"""Holding Newton's model against the objective itself, where nothing says that it is convex and smooth.

The model says that x is a minimum to within some `allowed` change of the objective. Two trials, at the random
offsets ±d that should cause about that change, compare the gradient with the model's:

- If it changes far less on both sides, x is at a kink, whose curvature makes any gradient look harmless.
- If it differs at all, or the model is flat or concave somewhere, the suspect directions are followed in straight
  lines until the objective has risen or fallen by more than is allowed. A fall refutes the model.

Where the model is nearly flat, the floor of that valley is followed too, round its bends.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.functions import Function
from optjax.optimality import smooth
from optjax.optimality.composite.newton_model import Effort, Prediction, least_damping, predict
from optjax.optimality.composite.terrain import Findings, Terrain
from optjax.optimality.composite.valley import follow_valley

_OFFSET_ROUNDINGS = 32  # an offset must be this many roundings of x
_KINK_SHARE = 1 / 8  # at a kink the gradient changes by less than this share of the model's change
_SIGNIFICANT = 0.02  # below this share of its usual size, the model's change in an entry is mostly cancellation
# A walk lengthens by this factor, and looks back if the objective jumps past so many times what is allowed.
_GROWTH, _JUMP = 3.0, 64
_MOST_TRIALS = 48
_CONCAVE, _PLATEAU, _INWARDS, _END = 2, 4, 6, 7  # the first leg of each walk, after the two in a random direction
_TRIAL_CHANGE = 4  # times what is allowed, so that a trial's effect stands clear of it
_AGREEMENT = 1 / 4  # the share by which a smooth gradient may differ from the model's over so short a way
_RUN_UP, _RETREAT, _CLOSED = _GROWTH**3, _GROWTH**4, 1.01  # a walk starts short, backs off far, and ends at a wall


def explore(terrain: Terrain, model: Prediction, x0: PyTree) -> Findings:
    return follow_valley(terrain, model, _walk_lines(terrain, model, x0))


class _Walk(NamedTuple):
    leg: Array  # a straight line is walked forwards, then backwards
    length: Array
    short: Array  # the longest length at which the objective was unchanged
    long: Array  # the shortest at which it had risen
    trials: Array
    jumps: PyTree  # of the gradient, for the entries at a kink; 0 for the others
    doubted: Array  # whether the model has failed a trial
    x: PyTree
    fall: Array


def _walk_lines(terrain: Terrain, model: Prediction, x0: PyTree) -> Findings:
    """The two trials, and the walks in a random direction, along negative curvature and across plateaus."""
    point, (metric, rows), steps, band = terrain.point, terrain.curvature, terrain.steps, terrain.band
    x, eps, hessian = point.x, tree.epsilon(point.x), smooth.hessian(terrain.f, point)
    pushed = tree.axpy(tree.neg(steps), point.gradient, x)

    root = tree.sqrt(metric)
    sizes = tree.tmap(lambda u, r: jnp.abs(u) * r, x, root)
    share = jnp.sqrt(_TRIAL_CHANGE * terrain.allowed / tree.size(x))  # of each entry, in the metric
    offset = jnp.maximum(share, _OFFSET_ROUNDINGS * eps * tree.largest(sizes))
    random = tree.scale(offset, tree.divide(tree.probe(x), root))

    def on_plateau(u: Array, u0: Array, grad: Array, size: Array, row: Array, d: Array) -> Array:
        # The model cannot feel these entries even when they double, so their own size is the only length there is.
        way = tree.phase(jnp.where(grad == 0, d, -grad)) * jnp.abs(jnp.where(u == 0, d, u))
        # One that has moved had a gradient once, so the plateau's edge lies towards the start.
        way = jnp.where((grad == 0) & (u != u0), u0 - u, way)
        return jnp.where((size < share) | (row == 0), way, 0) / _RUN_UP

    plateau = tree.cast_like(tree.tmap(on_plateau, x, x0, point.gradient, sizes, rows, random), x)
    has_plateau, is_flat = (count > 0 for count in tree.rough_totals(lambda d, row: (d != 0, row == 0), plateau, rows))
    concave, is_concave = tree.scale(jnp.sqrt(_TRIAL_CHANGE * band), model.softest), model.curvature < 0

    def trial(walk: _Walk) -> _Walk:
        direction = tree.select(walk.leg < _CONCAVE, random, tree.select(walk.leg < _PLATEAU, concave, plateau))
        target = tree.axpy(jnp.where(walk.leg % 2, -walk.length, walk.length), direction, pushed)
        # An edge many orders of magnitude nearer to 0 is too narrow a target for a walk in equal steps.
        shrink = lambda w, way: jnp.where(way == 0, w, w * jnp.exp(-walk.length / _GROWTH))
        target = tree.select(walk.leg == _INWARDS, tree.cast_like(tree.tmap(shrink, pushed, plateau), target), target)
        y, gradient, rise, fallen = terrain.visit(target, steps)
        first = (walk.leg < _CONCAVE) & (walk.trials == 0)
        changes = tree.sub(gradient, point.gradient), hessian(tree.sub(y, x))
        change, modelled = (tree.divide(v, tree.scale(offset, root)) for v in changes)
        softer = lambda c, m: (jnp.abs(c) < _KINK_SHARE * jnp.abs(m)) & (jnp.abs(m) > _SIGNIFICANT)
        jump = lambda c, m, old: jnp.where(softer(c, m), jnp.minimum(old, jnp.abs(c) + eps**2), 0)
        jumps = tree.select(first, tree.tmap(jump, change, modelled, walk.jumps), walk.jumps)
        agrees = tree.every(tree.tmap(lambda c, m: abs(c - m) <= _AGREEMENT * abs(m) + _SIGNIFICANT, change, modelled))
        doubted = walk.doubted | (first & ~agrees)

        onward = (jnp.abs(rise) <= band) | fallen & (-rise > walk.fall)
        short, long = jnp.where(onward, walk.length, walk.short), jnp.where(onward, walk.long, walk.length)
        inward = jnp.where(short > 0, jnp.sqrt(short * long), long / _RETREAT)
        length = jnp.where(jnp.isinf(long), _GROWTH * short, inward)
        lowest, fall = tree.select(fallen & onward, (y, -rise), (walk.x, walk.fall))
        ended = ~onward & ((fall > 0) | (rise <= _JUMP * band) & (rise > 0)) | (long < _CLOSED * short)
        ended |= (walk.trials >= _MOST_TRIALS) | (first & ~doubted & ~is_flat)
        ended |= (walk.leg == _INWARDS) & (jnp.exp(-short / _GROWTH) == 0)

        following = walk.leg + 1
        following = jnp.where((following == _CONCAVE) & ~is_concave, _PLATEAU, following)
        no_plateau = (following == _PLATEAU) & ~(has_plateau & (doubted | is_flat | is_concave))
        following = jnp.where(no_plateau | (fall > 0), _END, following)
        going_on = walk.leg, length, short, long, walk.trials + 1
        return _Walk._make((*tree.select(ended, (following, *start[1:5]), going_on), jumps, doubted, lowest, fall))

    zero, unbounded = jnp.zeros_like(band), tree.tmap(lambda m: jnp.full_like(m, jnp.inf), sizes)
    start = _Walk(jnp.int32(0), zero + 1, zero, zero + jnp.inf, jnp.int32(0), unbounded, jnp.asarray(False), x, zero)
    go_on = lambda carry: (carry[0].leg < _END) & (carry[1] < _END * _MOST_TRIALS)
    end = jax.lax.while_loop(go_on, lambda carry: (tree.cast_like(trial(carry[0]), start), carry[1] + 1), (start, 0))[0]

    def imbalance(grad: Array, shrinkage: Array, s: Any, r: Array, jump: Array) -> Array:
        return tree.ratio(jnp.abs(grad + shrinkage / s) / (offset * r), jump)

    parts = point.gradient, terrain.g.prox_residual(pushed, steps), tree.spread(steps, x), root, end.jumps
    return Findings(tree.largest(tree.tmap(imbalance, *parts)).astype(band.dtype), end.x, end.fall, end.doubted)


def way_down(f: Function, g: Function, x: PyTree, allowed: Array) -> Array:
    """The fall that straight walks find from a stationary point of `f + g`."""
    point = smooth.point_at(f, x)
    units = smooth.units(f, x)
    metric = tree.scale(smooth.mean_curvature(f, point, units), units.weights)
    curvature = smooth.equilibrate(smooth.hessian(f, point), metric, x)
    energy = tree.vdot(x, tree.scale(curvature.metric, x))
    effort = Effort(allowed, jnp.inf + allowed, least_damping(tree.epsilon(x)) + 0 * allowed, energy)
    model = predict(f, g, point, curvature.metric, effort, search=True)
    return _walk_lines(Terrain(f, g, point, curvature, allowed, energy), model, x).fall
