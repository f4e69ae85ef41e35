"""Following the floor of a nearly flat valley round its bends, where a straight line would run into its wall.

The walk is Nesterov's method at a set speed: it damps the motion across the valley and keeps that along it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.optimality import smooth
from optjax.optimality.composite.newton_model import Prediction
from optjax.optimality.composite.terrain import Findings, Terrain

_SOFT = 1e-2  # a direction with less curvature than this, in the metric, runs along a valley
# Along a valley the stride shrinks by this factor while the objective is up, and grows while it has used less than this
# share of what is allowed. Growing for longer would feed the motion across the valley.
_ACCELERATION, _CALM = 1.5, 1 / 4
_PATIENCE, _MOST_STRIDES = 8, 96  # after so many strides in a row that are up, the floor itself has risen


class _Roll(NamedTuple):
    x: PyTree
    gradient: PyTree
    velocity: PyTree  # of length 1 in the metric
    stride: Array
    steepest: Array  # the most curvature that has been met
    strides: Array
    raised: Array  # strides in a row that ended above the level


def follow_valley(terrain: Terrain, model: Prediction, so_far: Findings) -> Findings:
    """Both ways from the model's softest direction, unless there is no valley or a fall has been found already."""
    point, band, zero = terrain.point, terrain.band, jnp.int32(0)
    # The nearer all curvatures across the valley are to 1, the sooner that motion dies down.
    metric = tree.tmap(lambda m, row: m * jnp.maximum(row, _SOFT), *terrain.curvature)
    full_steps = smooth.probing_steps(terrain.g, metric)
    setting_out = lambda way: _Roll(point.x, point.gradient, way, jnp.sqrt(band), jnp.full_like(band, 2), zero, zero)

    def advance(carry: tuple[Array, _Roll, Findings]) -> tuple[Array, _Roll, Findings]:
        leg, roll, found = carry
        steps = tree.divide(full_steps, roll.steepest)
        ahead = tree.axpy(roll.stride, roll.velocity, roll.x)
        there = terrain.visit(tree.axpy(tree.neg(steps), roll.gradient, ahead), steps)
        move, change = (tree.divide(v, roll.stride) for v in tree.sub(there[:2], roll[:2]))
        velocity = tree.axpy(tree.neg(steps), change, move)
        squares = lambda d, c, v, m: (tree.product(d, m * d), tree.product(c, c / m), tree.product(v, m * v))
        moved, changed, speed = map(jnp.sqrt, tree.rough_totals(squares, move, change, velocity, metric))

        is_lowest, is_up = there.fallen & (-there.rise > found.fall), ~(there.rise <= band)
        found = tree.select(is_lowest, found._replace(x=there.x, fall=-there.rise), found)
        growth = jnp.where(is_up, 1 / _ACCELERATION, jnp.where(there.rise < _CALM * band, _ACCELERATION, 1))
        motion = tree.divide(velocity, speed), roll.stride * growth, jnp.fmax(roll.steepest, changed / moved)
        roll = _Roll(there.x, there.gradient, *motion, roll.strides + 1, jnp.where(is_up, roll.raised + 1, 0))
        ended = (roll.raised >= _PATIENCE) | (roll.strides >= _MOST_STRIDES) | ~(speed > 0)
        leg += ended * jnp.where(found.fall > 0, 2, 1)
        return tree.cast_like((leg, tree.select(ended, setting_out(tree.neg(model.softest)), roll), found), carry)

    first = jnp.where((model.curvature < _SOFT) & (so_far.fall == 0), zero, 2)
    return jax.lax.while_loop(lambda carry: carry[0] < 2, advance, (first, setting_out(model.softest), so_far))[2]
