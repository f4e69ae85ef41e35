"""What the certificates of `f + g` share: the cheap measures at a point, and the yardstick for an error."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.functions import Function, caveats_in, descend
from optjax.linalg.krylov import LinearMap
from optjax.optimality import Point, Restart, smooth
from optjax.optimality.accuracy import (
    PREDICTION_NOISE,
    Sensitivity,
    largest_zero,
    relative_error,
    underflow,
    variable_part,
    with_rounding,
)
from optjax.optimality.duality import has_dual

# Newton's model misses up to half the error of a flat objective such as x⁸. The rest of the margin is given up
# when the solver can come no nearer.
MARGIN, _LAST_MARGIN = 8, 2.5


class Measures(NamedTuple):
    point: Point
    hessian: LinearMap
    value: Array
    size: Array  # of the objective, less a known constant
    metric: PyTree  # a curvature for each entry
    energy: Array  # the squared size of x in that metric
    stationarity: Array  # the length of a plain step, relative to x


class Sizes(NamedTuple):
    """The costlier measures, with each entry in its own units."""

    metric: PyTree  # positive
    measured: PyTree  # the curvatures themselves, with the noise of their measurement
    is_void: PyTree  # whether an entry has none
    energy: Array
    size: Array  # of the objective, less any constant
    has_run_away: Array  # x has come down a slope with no curvature, so far that its rounding now hides that slope


class Estimate(NamedTuple):
    """The error according to a Newton step that is not taken."""

    error: Array  # relative
    step: PyTree
    yardstick: "Yardstick"
    is_exact_zero: Any  # whether x is stationary at an objective of exactly 0
    has_run_away: Array
    restart: Restart | None = None


class Objective:
    """`f + g`, in a solve that began at `x0` with `first_value`."""

    def __init__(self, f: Function, g: Function, x0: PyTree, first_value: Array) -> None:
        self.f = f
        self.g = g
        self.x0 = x0
        self.first_value = jnp.abs(first_value)
        self.eps = tree.epsilon(x0)
        self.units = smooth.units(f, x0)

    def measure(self, x: PyTree, products: tuple[PyTree, ...] = (), metric: PyTree = None) -> Measures:
        point, hessian = smooth.with_hessian(self.f, x, *products)
        gradient = point.gradient
        penalty = self.g.value_inside(x)
        value = point.loss + penalty
        if metric is None:
            metric = tree.scale(smooth.mean_curvature(self.f, point, self.units, hessian), self.units.weights)
        if self.units.known:
            metric = softened(metric, self.units.flat, gradient, value)

        steps = smooth.probing_steps(self.g, metric)
        move = tree.sub(descend(self.g, x, gradient, steps), x)

        def squares(x: Array, x0: Array, move: Array, step: Array, metric: Array) -> tuple[Array, ...]:
            # The start's size sets a floor, or a solution at 0 could never be near.
            reach = tree.product(x, x / step) + tree.product(self.eps * x0, x0 / step)
            return reach, tree.product(move, move / step), tree.product(x, metric * x)

        reach, moved, energy = tree.rough_totals(squares, x, self.x0, move, steps, metric)
        stationarity = jnp.sqrt(tree.ratio(moved, reach + jnp.abs(value), tree.ratio(moved, moved)))
        size = variable_part(self.f.outer_function(), point.z, point.loss, penalty)
        return Measures(point, hessian, value, size, metric, energy, stationarity.astype(value.dtype))

    def padded(self, error: Array, point: Point, energy: Array) -> Array:
        """`error`, and what the rounding of the predictions and underflow may have hidden from it."""
        # Most of the predictions' errors are in directions that x cannot follow.
        share = min(2 * tree.size(point.x) / tree.size(point.z), 1)
        error = with_rounding(error, share * PREDICTION_NOISE * self.eps**2 * energy) + underflow(point.z, point.x)
        if roundings := caveats_in(self.g).prox_roundings:  # outside its set, x can be below the optimum
            error += roundings * self.eps * tree.norm(point.x) * tree.norm(point.gradient)
        return error

    def sizes(self, here: Measures) -> Sizes:
        point = here.point
        metric, rows, is_void = self._curvatures(here)

        def squares(x: Array, x0: Array, gradient: Array, metric: Array, row: Array) -> tuple[Array, ...]:
            held_back = (row > 0) * tree.product(gradient, gradient / metric)
            return tree.product(x, row * metric * x), held_back, tree.product(x - x0, row * metric * (x - x0))

        energy, held_back, travelled = tree.rough_totals(squares, point.x, self.x0, point.gradient, metric, rows)
        size = here.size
        if not has_dual(self.f, self.g):  # which would know any constant in the objective
            size = jnp.fmin(size, energy + held_back + self.eps * size)
        has_run_away = (here.value < -self.first_value) & (self.eps * travelled > -here.value)
        return Sizes(metric, tree.scale(rows, metric), is_void, energy, size, has_run_away)

    def _curvatures(self, here: Measures) -> tuple[PyTree, PyTree, PyTree]:
        """The metric with each entry in its own units, the Hessian's rows in it, and the entries that have none."""
        if self.units.known:
            return here.metric, tree.tmap(jnp.ones_like, here.metric), self.units.flat
        metric, rows = smooth.equilibrate(self.f, here.hessian, here.metric, here.point.x)
        is_void = tree.tmap(lambda row: row == 0, rows)
        return softened(metric, is_void, here.point.gradient, here.value), rows, is_void


class Yardstick(NamedTuple):
    """Turns an error of the objective at a point into what `tol` bounds."""

    objective: Objective
    point: Point
    size: Array
    energy: Array
    sensitivity: Sensitivity
    tol: Any
    last: Any

    @property
    def margin(self) -> Array:
        return jnp.where(self.last, _LAST_MARGIN, MARGIN)

    def allowed(self) -> Array:
        """The largest error that would pass."""
        eps = self.objective.eps
        zero = largest_zero(self.sensitivity, eps, self.tol, self.last)
        allowed = jnp.maximum(jnp.maximum(self.tol, eps) * self.size, jnp.where(self.size <= zero, zero, 0))
        return jnp.maximum(allowed, underflow(self.point.x)).astype(self.size.dtype)

    def relative(self, error: Array) -> Array:
        padded = self.objective.padded(error, self.point, self.energy)
        return relative_error(self.size, padded, self.sensitivity, self.objective.eps, self.tol, self.last)


def softened(metric: PyTree, is_void: PyTree, gradient: PyTree, value: Array) -> PyTree:
    """An entry with a gradient but no curvature gets a step that is long enough to use up the objective."""

    def soften(metric: Array, is_void: Array, gradient: Array) -> Array:
        soft = jnp.fmax(jnp.abs(gradient) * (jnp.abs(gradient) / jnp.abs(value)), smooth.least_curvature(metric))
        return jnp.where(is_void & (gradient != 0), jnp.fmin(metric, soft), metric).astype(metric.dtype)

    return tree.tmap(soften, metric, is_void, gradient)


def is_in_range(metric: PyTree, is_void: PyTree, is_slight: PyTree) -> Array:
    """A step that the dtype's range has cut short does not show what a gradient is worth, unless that `is_slight`."""
    is_seen = lambda metric, is_void, is_slight: (1 / metric > 0) & (is_slight | ~smooth.is_cut_short(metric, is_void))
    return tree.every(tree.tmap(is_seen, metric, is_void, is_slight))
