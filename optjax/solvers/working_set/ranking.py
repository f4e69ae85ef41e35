"""Which columns a step should work on. That follows from the solver's state alone."""

from typing import Any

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
_SPARE_PART, _SPARE, _GROWTH = 8, 8, 3.5  # room beyond the support, and its most growth in a step: most movers drop out
_FIRST, _DESCENT_GROWTH = 96, 6  # for coordinate descent: the columns of its first step, and that growth
_PASSES, _PRODUCTS = 10, 24  # the rest of a step costs about so many passes, and products with the widest matrix
_LANES_A_PASS, _REBUILT = 4, 4  # lanes that share a pass; and the extra cost of a matrix that each step makes anew
_UNSETTLED = 1.25  # so many movers for each column of the support will bring yet others in


class Ranking:
    """The `priority` of each row is inf on the support, and positive for the other `movers` of a proximal step.

    The rest are ordered by how near they are to moving. The lanes of a `vmap` share it.
    """

    def __init__(
        self, model: Penalised, columns: Columns, point: smooth.Point, curvature: Curvature, least: Array
    ) -> None:
        self.model, self.curvature, coef = model, curvature, model.unpack(point.x)[0]
        self.violation, self.energy, rank, fills = _violations(model, columns, point, curvature)
        self.priority = lane_max(jnp.where(jnp.any(coef.reshape(len(rank), -1) != 0, axis=1), jnp.inf, rank))
        self.support, self.movers = jnp.stack([self.priority == jnp.inf, self.priority > 0]).sum(1, dtype=jnp.int32)
        self.least = lane_max(jnp.where(fills, len(rank), least))

    @property
    def is_unsettled(self) -> Array:
        return self.movers > _UNSETTLED * self.support

    def fits_in(self, room: Any) -> Array:
        needed = jnp.minimum(self.movers, self.support + self.support // _SPARE_PART + _SPARE)
        return (room >= len(self.priority)) | (jnp.maximum(needed, self.least) <= room)

    def count_for_gram(self) -> Array:
        """How many columns to take into a Gram matrix: at least those that cost less than the rest of a step."""
        model, (samples, features), width = self.model, self.model.A.shape, self.model.gram_width()
        lanes = lane_count(self.violation) / model.gram_count(self.curvature.weights)
        squared = (_PASSES * features + _PRODUCTS * width**2 / samples) / (1 if model.f.is_quadratic else _REBUILT)
        growth = jnp.minimum((1 + 1 / _SPARE_PART) * self.movers, _GROWTH * self.support + _SPARE)
        free = jnp.sqrt(jnp.maximum(lanes / _LANES_A_PASS, 1) * squared)
        return jnp.maximum(jnp.maximum(free, growth), self.least)

    def count_for_descent(self) -> Array:
        """The same for coordinate descent, where each costs a gather."""
        likely = _UNSETTLED * self.movers + _SPARE  # the nearest to moving may spare a step
        return jnp.maximum(jnp.minimum(likely, jnp.maximum(_DESCENT_GROWTH * self.support, _FIRST)), self.least)


def _violations(
    model: Penalised, columns: Columns, point: smooth.Point, curvature: Curvature
) -> tuple[Array, Array, Array, Any]:
    """The squared length of a proximal step and that of x, in the objective's units, and a rank for each row.

    The last result says that the prox fills in rows of zeros, so that none can be left out.
    """
    coef, squares, means = model.unpack(point.x)[0], columns.squares, columns.means
    gradient, intercept_gradient = model.unpack(point.gradient)
    if means is not None:
        squares = jnp.maximum(squares - means**2, rounding.FORMULA * tree.epsilon(coef) * squares)
        gradient = gradient - tree.along_rows(means, coef) * intercept_gradient
    penalty, steps = on_rows(model.penalty, coef, None), tree.ratio(1, curvature.typical_mass, 1) / squares
    steps = penalty.admissible_steps(jnp.broadcast_to(tree.along_rows(steps, coef), coef.shape))
    moves = lambda boost: (penalty.prox(coef - boost * steps * gradient, steps) - coef) ** 2 / steps
    plain = moves(1)
    violation, energy = jnp.stack([plain, coef**2 / steps]).reshape(2, -1).sum(axis=1)
    own, near = pooled(model.penalty, plain), pooled(model.penalty, moves(_NEAR))
    rank = jnp.where(own > 0, _POSITIVE + own / violation, -violation / near)
    fills: Any = False
    if not has_known_blocks(model.penalty):
        blank = tree.along_rows(tree.probe(rank) > 0, coef)
        fills = jnp.any(blank * penalty.prox(jnp.where(blank, 0, coef - _NEAR * steps * gradient), steps))
    return violation, energy, jnp.where(jnp.isnan(rank), -jnp.inf, rank), fills
