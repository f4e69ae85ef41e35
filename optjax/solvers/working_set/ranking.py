"""Which columns a step should work on. That follows from the solver's state alone."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import Array, rounding, tree
from optjax.core.control import lane_count, lane_max
from optjax.functions import has_known_blocks
from optjax.functions.subsets import on_rows, pooled
from optjax.optimality import smooth
from optjax.optimality.penalised import Penalised
from optjax.solvers.working_set.columns import Columns
from optjax.solvers.working_set.quadratic_model import Curvature

_NEAR = 3  # a column that so many times its gradient would move is the next likeliest to enter
_POSITIVE = 1e-30  # keeps the rank of a column that moves above 0 in float32
_SPARE_PART, _SPARE = 8, 8  # room beyond the support: one in so many of its columns, and so many more
_GROWTH, _DESCENT_GROWTH = 3.5, 6  # the most that the support grows in a step, since most movers drop out again
_FIRST = 96  # columns in the first step of coordinate descent
_PASSES, _PRODUCTS = 10, 24  # the rest of a step costs about so many passes, and products with the widest matrix
_LANES_A_PASS = 4  # so many lanes share a pass
_REBUILT = 4  # the extra cost of a matrix that each step makes anew
_UNSETTLED = 1.25  # so many movers for each column of the support will bring yet others in


class Ranking:
    """The `priority` of each row is inf on the support, and positive for the other `movers` of a proximal step.

    The rest are ordered by how near they are to moving. The lanes of a `vmap` share it.
    """

    def __init__(
        self, model: Penalised, columns: Columns, point: smooth.Point, curvature: Curvature, least: Array
    ) -> None:
        self.model = model
        self.curvature = curvature
        self.violation, self.energy, rank, fills_zeros = _proximal_step(model, columns, point, curvature)
        in_support = jnp.any(model.unpack(point.x)[0].reshape(len(rank), -1) != 0, axis=1)
        self.priority = lane_max(jnp.where(in_support, jnp.inf, rank))
        self.support, self.movers = jnp.stack([self.priority == jnp.inf, self.priority > 0]).sum(1, dtype=jnp.int32)
        self.least = lane_max(jnp.where(fills_zeros, len(rank), least))

    @property
    def is_unsettled(self) -> Array:
        return self.movers > _UNSETTLED * self.support

    def fits_in(self, room: Any) -> Array:
        needed = jnp.minimum(self.movers, self.support + self.support // _SPARE_PART + _SPARE)
        return (room >= len(self.priority)) | (jnp.maximum(needed, self.least) <= room)

    def count_for_gram(self) -> Array:
        """How many columns to take into a Gram matrix: at least those that cost less than the rest of a step."""
        samples, features = self.model.A.shape
        rest_of_step = _PASSES * features + _PRODUCTS * self.model.gram_width() ** 2 / samples
        rest_of_step /= 1 if self.model.f.is_quadratic else _REBUILT
        lanes_a_gram = lane_count(self.violation) / self.model.gram_count(self.curvature.weights)
        affordable = jnp.sqrt(jnp.maximum(lanes_a_gram / _LANES_A_PASS, 1) * rest_of_step)
        wanted = jnp.minimum((1 + 1 / _SPARE_PART) * self.movers, _GROWTH * self.support + _SPARE)
        return jnp.maximum(jnp.maximum(affordable, wanted), self.least)

    def count_for_descent(self) -> Array:
        """The same for coordinate descent, where each costs a gather."""
        likely = _UNSETTLED * self.movers + _SPARE  # the nearest to moving may spare a step
        most = jnp.maximum(_DESCENT_GROWTH * self.support, _FIRST)
        return jnp.maximum(jnp.minimum(likely, most), self.least)


class _ProximalStep(NamedTuple):
    violation: Array  # its squared length, in the objective's units
    energy: Array  # that of x
    rank: Array  # for each row: positive if it moves, and otherwise the lower the further it is from moving
    fills_zeros: Any  # whether the prox fills in rows of zeros, so that none can be left out


def _proximal_step(model: Penalised, columns: Columns, point: smooth.Point, curvature: Curvature) -> _ProximalStep:
    coef, squares, means = model.unpack(point.x)[0], columns.squares, columns.means
    gradient, intercept_gradient = model.unpack(point.gradient)
    if means is not None:
        squares = jnp.maximum(squares - means**2, rounding.FORMULA * tree.epsilon(coef) * squares)
        gradient = gradient - tree.along_rows(means, coef) * intercept_gradient
    penalty = on_rows(model.penalty, coef, None)
    steps = tree.ratio(1, curvature.typical_mass, 1) / squares
    steps = penalty.admissible_steps(jnp.broadcast_to(tree.along_rows(steps, coef), coef.shape))

    def squared_moves(boost: float) -> Array:
        return (penalty.prox(coef - boost * steps * gradient, steps) - coef) ** 2 / steps

    moves = squared_moves(1)
    violation, energy = jnp.stack([moves, coef**2 / steps]).reshape(2, -1).sum(axis=1)
    of_rows = pooled(model.penalty, moves)
    if_boosted = pooled(model.penalty, squared_moves(_NEAR))
    rank = jnp.where(of_rows > 0, _POSITIVE + of_rows / violation, -violation / if_boosted)

    fills_zeros: Any = False
    if not has_known_blocks(model.penalty):
        is_blanked = tree.along_rows(tree.probe(rank) > 0, coef)
        pushed = jnp.where(is_blanked, 0, coef - _NEAR * steps * gradient)
        fills_zeros = jnp.any(is_blanked * penalty.prox(pushed, steps))
    return _ProximalStep(violation, energy, jnp.where(jnp.isnan(rank), -jnp.inf, rank), fills_zeros)
