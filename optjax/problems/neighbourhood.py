"""Holding Newton's model against the objective itself, where nothing says that it is convex and smooth.

The model says that x is a minimum to within some `allowed` change of the objective. Two trials, at the random
offsets ±d that should cause about that change, compare the gradient with the model's:

- If it changes far less on both sides, x is at a kink, whose curvature makes any slope look harmless.
- If it differs at all, or the model is flat or concave somewhere, the suspect directions are followed until the
  objective has risen or fallen by more than is allowed. A fall refutes the model.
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
from optjax.problems.newton_model import Effort, least_damping, predict

# An offset must be this many roundings of x, and a change of the objective this many of the terms behind it.
_OFFSET_ROUNDINGS, _VALUE_ROUNDINGS = 32, 4
# At a kink the gradient changes by less than this share of the model's change.
_KINK_SHARE = 1 / 8
# Below this share of its usual size, the model's change in an entry is mostly cancellation.
_SIGNIFICANT = 0.02
# A walk lengthens by this factor, and looks back if the objective jumps past so many times what is allowed.
_GROWTH, _JUMP = 3.0, 64
_MOST_TRIALS = 48


class Findings(NamedTuple):
    imbalance: Array  # at kinks, the largest slope relative to the jump in it; 0 if there are none
    x: PyTree  # the lowest point that was found
    fall: Array  # how far below the objective that is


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


def explore(
    f: Function,
    g: Function,
    point: smooth.Point,
    curvature: smooth.Curvature,
    concave: PyTree,
    allowed: Array,
    energy: Array,
) -> Findings:
    """`concave` is a direction of negative curvature with length 1 in the metric, or 0."""
    x, metric, eps, count = point.x, curvature.metric, tree.epsilon(point.x), tree.size(point.x)
    hessian, steps = smooth.hessian(f, point), smooth.probing_steps(g, metric)
    pushed, penalty = tree.axpy(tree.neg(steps), point.gradient, x), g._inside_value(x)
    value = point.loss + penalty
    band = jnp.maximum(allowed, _VALUE_ROUNDINGS * eps * jnp.abs(value))

    root = tree.tmap(jnp.sqrt, metric)
    sizes = tree.tmap(lambda u, r: jnp.abs(u) * r, x, root)
    share = jnp.sqrt(4 * allowed / count)  # of each entry, in the metric
    offset = jnp.maximum(share, _OFFSET_ROUNDINGS * eps * tree.largest(sizes))
    random = tree.scale(offset, tree.divide(tree.probe(x), root))

    def on_plateau(u: Array, slope: Array, size: Array, row: Array, d: Array) -> Array:
        # The model cannot feel these entries even when they double, so their own size is the only length there is.
        way = jnp.where(slope == 0, d, -slope)
        return (
            jnp.where((size < share) | (row == 0), tree.phase(way) * jnp.abs(jnp.where(u == 0, d, u)), 0) / _GROWTH**3
        )

    plateau = tree.tmap(on_plateau, x, point.gradient, sizes, curvature.rows, random)
    directions = random, tree.scale(jnp.sqrt(4 * band), concave), tree.cast_like(plateau, x)
    marks = lambda bent, level, row: (bent != 0, level != 0, row == 0)
    is_concave, has_plateau, is_flat = (
        count > 0 for count in tree.rough_totals(marks, *directions[1:], curvature.rows)
    )

    def trial(walk: _Walk) -> _Walk:
        direction = tree.select(walk.leg < 2, directions[0], tree.select(walk.leg < 4, *directions[1:]))
        moved = tree.axpy(jnp.where(walk.leg % 2, -walk.length, walk.length), direction, pushed)
        y = g.prox(moved, steps)
        there, move = smooth.evaluate(f, y), tree.sub(y, x)
        gradient, penalty_rise = smooth.gradient(f, there), g._inside_value(y) - penalty
        if not knows_value(g):  # its slope at y bounds the rise
            penalty_rise = tree.vdot(tree.divide(tree.sub(moved, y), steps), move)
        # Without the barrier each use may round it differently, and the walk's decisions then contradict each other.
        rise = jax.lax.optimization_barrier(there.loss - point.loss + penalty_rise)

        first = (walk.leg < 2) & (walk.trials == 0)
        change, modelled = (
            tree.divide(v, tree.scale(offset, root)) for v in (tree.sub(gradient, point.gradient), hessian(move))
        )
        softer = lambda c, m: (jnp.abs(c) < _KINK_SHARE * jnp.abs(m)) & (jnp.abs(m) > _SIGNIFICANT)
        jump = lambda c, m, old: jnp.where(softer(c, m), jnp.minimum(old, jnp.abs(c) + eps**2), 0)
        jumps = tree.select(first, tree.tmap(jump, change, modelled, walk.jumps), walk.jumps)
        agrees = tree.every(tree.tmap(lambda c, m: jnp.abs(c - m) <= jnp.abs(m) / 4 + _SIGNIFICANT, change, modelled))
        doubted = walk.doubted | (first & ~agrees)

        # A sum that cancels can seem to fall by the rounding of its terms, but its slope does not.
        slope = tree.vdot(gradient, move) + penalty_rise
        downhill = (slope < 0) | (rise < -_VALUE_ROUNDINGS * eps * energy - band)
        # No solver could start again where the gradient is NaN.
        fallen, level = (rise < -band) & downhill & ~jnp.isnan(slope), jnp.abs(rise) <= band
        onward = level | fallen & (-rise > walk.fall)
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

    zero, unbounded = jnp.zeros_like(value), tree.tmap(lambda m: jnp.full_like(m, jnp.inf), sizes)
    start = _Walk(jnp.int32(0), zero + 1, zero, zero + jnp.inf, jnp.int32(0), unbounded, jnp.asarray(False), x, zero)
    go_on = lambda carry: (carry[0].leg < 6) & (carry[1] < 6 * _MOST_TRIALS)
    end = jax.lax.while_loop(go_on, lambda carry: (tree.cast_like(trial(carry[0]), start), carry[1] + 1), (start, 0))[0]

    def imbalance(slope: Array, shrinkage: Array, s: Any, r: Array, jump: Array) -> Array:
        return tree.ratio(jnp.abs(slope + shrinkage / s) / (offset * r), jump)

    parts = point.gradient, g._shrinkage(pushed, steps), tree.spread(steps, x), root, end.jumps
    return Findings(tree.largest(tree.tmap(imbalance, *parts)).astype(value.dtype), end.x, end.fall)


def way_down(f: Function, g: Function, x: PyTree, allowed: Array) -> Array:
    """The fall that `explore` finds from a stationary point of `f + g`."""
    point = smooth.at_state(f, SimpleNamespace(x=x))
    units = smooth.units(f, x)
    metric = tree.scale(smooth.stiffness(f, point, units), units.weights)
    curvature = smooth.equilibrate(smooth.hessian(f, point), metric, x)
    energy = tree.vdot(x, tree.scale(curvature.metric, x))
    effort = Effort(allowed, jnp.inf + allowed, least_damping(tree.epsilon(x)) + 0 * allowed, energy)
    concave = predict(f, g, point, curvature.metric, effort, search=True).concave
    return explore(f, g, point, curvature, concave, allowed, energy).fall
