"""Where a probe goes next if it has told nothing: nearer after a wall, and further while the objective is level.

A flat direction that curves is a symmetry at a minimum, or the floor of a plateau, and nothing at x tells them apart.
So a probe keeps to the floor, by Nesterov's method at a set speed, which damps only the motion across a valley.
"""

from typing import NamedTuple

import jax.numpy as jnp

from optjax.core import Array, tree

WALL = 16  # an objective that changes so many times more than expected has met something that the model lacks
_RETREAT = 4  # by which a probe then comes nearer
# A stride grows by this factor while the objective has used less than this share of the band, and shrinks while it is
# above the band. Growing for longer would feed the motion across the valley.
_GROWTH, _CALM = 1.5, 1 / 4
_PATIENCE = 8  # after so many probes in a row above the band, the floor itself has risen


class Scales(NamedTuple):
    """In the units of the objective."""

    band: Array  # within this change the objective is level
    noise: Array  # and within this it is only rounded differently
    value: Array
    energy: Array  # the squared size of x in the metric
    horizon: Array  # the squared length of the longest probe


class Aim(NamedTuple):
    """Each field has a row for each probe."""

    position: Array  # the last move that met no wall
    slope: Array  # there, less that at x
    stride: Array
    curvature: Array  # the most that it has met, in the metric
    patience: Array  # 0 once it has told all that it can

    @classmethod
    def along(cls, moves: Array) -> "Aim":
        nothing = jnp.zeros_like(moves)
        ones = jnp.ones_like(moves[:, 0])
        return cls(nothing, nothing, moves, 2 * ones, _PATIENCE * ones)

    def is_open(self) -> Array:
        return jnp.any(self.patience > 0)

    def moves(self, metric: Array) -> Array:
        return self.position + self.stride - self.slope / (self.curvature[:, None] * metric)

    def after(self, moves: Array, rises: Array, slopes: Array, metric: Array, scales: Scales, is_told: Array) -> "Aim":
        """A probe that `is_told` is finished, unless it has met a wall."""
        step, change = moves - self.position, slopes - self.slope
        velocity = step - change / (self.curvature[:, None] * metric)
        moved, changed, speed, length = tree.row_totals(
            step * (metric * step),
            change * (change / metric),
            velocity * (metric * velocity),
            self.stride * (metric * self.stride),
        )
        is_wall = ~(rises <= WALL * scales.band) | jnp.isnan(changed)
        is_up = rises > scales.band
        growth = jnp.where(is_up, 1 / _GROWTH, jnp.where(rises < _CALM * scales.band, _GROWTH, 1))
        onward = Aim(
            position=moves,
            slope=slopes,
            stride=velocity * (growth * jnp.sqrt(tree.ratio(length, speed)))[:, None],
            curvature=jnp.fmax(self.curvature, jnp.sqrt(tree.ratio(changed, moved))),
            patience=jnp.where(is_up, self.patience - 1, _PATIENCE),
        )
        is_finished = is_told | (self.patience <= 0) | ~(speed > 0) | (length > _GROWTH**4 * scales.horizon)
        onward = onward._replace(patience=jnp.where(is_finished, 0, onward.patience))
        nearer = self._replace(stride=self.stride / _RETREAT, patience=self.patience - 1 / _RETREAT)
        return tree.tmap(lambda a, b: jnp.where(tree.along_rows(is_wall, a), a, b).astype(a.dtype), nearer, onward)
