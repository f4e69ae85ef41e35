"""Deciding, from the point alone, whether it solves `f + g` for a smooth `f`.

The cheap test is the duality gap with the loss's own gradient in Ax as the dual point. Where there is no such
gap, or rounding keeps it open, a Newton step is computed but not taken. It gives a far better dual
point, and its predicted decrease estimates the error in a way that no choice of units affects. Unless the
problem is known to be convex, that model must also hold up against the objective nearby.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree, when
from optjax.functions import Function, caveats_in, descend, is_convex
from optjax.optimality import smooth
from optjax.optimality.accuracy import (
    DECISIVE,
    NOISE_FLOOR,
    PREDICTION_NOISE,
    Sensitivity,
    largest_zero,
    may_vanish,
    relative_error,
    to_optimum,
    underflow,
    value_rounding,
    variable_part,
    with_rounding,
)
from optjax.optimality.composite.neighbourhood import explore
from optjax.optimality.composite.newton_model import Effort, Prediction, least_damping, predict
from optjax.optimality.composite.origin import Origin, judge_origin
from optjax.optimality.composite.terrain import Terrain
from optjax.optimality.duality import Bound, adjoint_rounding, duality_gap, has_dual
from optjax.optimality.report import Leads, Report

# Newton's model misses up to half the error of a flat objective such as x⁸. The rest of the margin is given up
# when the solver can come no nearer.
_ESTIMATE_MARGIN, _LAST_MARGIN = 8, 2.5
_MOST_DAMPING = 3e-3  # a loose tol allows a rough solve, up to this damping
_SURE_TO_FAIL = 4  # times the allowed decrease: the linear solve may stop there


class _Measures(NamedTuple):
    """What the cheap test has found."""

    point: smooth.Point
    value: Array
    size: Array  # of the objective, less a known constant
    metric: PyTree  # a curvature for each entry
    energy: Array  # the squared size of x in that metric
    bound: Bound


class _Verdict(NamedTuple):
    error: Array  # relative
    gap: Array
    leads: Leads | None
    has_run_away: Array


class Certificate:
    """The stopping test of a composite problem with a smooth loss."""

    def __init__(
        self, f: Function, g: Function, x0: PyTree, first_value: Array, precondition: Any = None, refines: bool = True
    ) -> None:
        """Unless it `refines`, it only reports as `costly` that the cheap test cannot decide."""
        self.refines = refines
        self.f, self.g, self.x0, self.first_value, self.precondition = f, g, x0, jnp.abs(first_value), precondition
        self.eps = tree.epsilon(x0)
        self.units = smooth.units(f, x0)
        self.has_dual = has_dual(f, g)
        self.outside = self.eps * caveats_in(g).prox_roundings
        # A conjugate vouches for convexity and for smoothness.
        doubtful = caveats_in((f, g)).may_be_concave
        self.is_convex = f.outer_function().has_conjugate and is_convex(f) and is_convex(g) and not doubtful

    def __call__(self, state: Any, tol: Any, last: Any = False, is_gaining: Any = None) -> Report:
        """If the solver `is_gaining` fast, another of its steps is the cheaper way to close a gap."""
        f, g, x, eps = self.f, self.g, state.x, self.eps
        point = smooth.at_state(f, state)
        penalty, gradient = g.value_inside(x), point.gradient
        value = point.loss + penalty
        metric = tree.scale(smooth.mean_curvature(f, point, self.units), self.units.weights)
        if self.units.known:
            metric = _softened(metric, self.units.flat, gradient, value)

        steps = smooth.probing_steps(g, metric)
        move = tree.sub(descend(g, x, gradient, steps), x)

        def squares(u: Array, u0: Array, d: Array, s: Array, m: Array) -> tuple[Array, ...]:
            # The start's size sets a floor, or a solution at 0 could never be near.
            reach = tree.product(u, u / s) + tree.product(eps * u0, u0 / s)
            return reach, tree.product(d, d / s), tree.product(u, m * u)

        reach, moved, energy = tree.rough_totals(squares, x, self.x0, move, steps, metric)
        stationarity = jnp.sqrt(tree.ratio(moved, reach + jnp.abs(value), tree.ratio(moved, moved))).astype(value.dtype)
        at_floor = last | (stationarity <= NOISE_FLOOR * eps)

        size, infinite = variable_part(f.outer_function(), point.z, point.loss, penalty), jnp.full_like(value, jnp.inf)
        bound = Bound(infinite, jnp.asarray(False))
        if self.has_dual:
            bound = duality_gap(f, g, point, self._forgiven(point, metric))
        gap = bound.gap.astype(value.dtype)
        leads = None if self.is_convex or tol is None else Leads(x, infinite, infinite)
        verdict = _Verdict(to_optimum(size, self._padded(gap, point, energy)), gap, leads, jnp.asarray(False))

        refine = jnp.asarray(False)
        if tol is not None:
            # A gap that is closing by itself is cheaper to wait for.
            overdue = stationarity <= tol / DECISIVE
            hopeless = (verdict.error > DECISIVE * tol) | ~bound.informative | at_floor
            refine = (stationarity <= tol) | (at_floor & (tol >= 0))
            refine &= (verdict.error > tol) & (hopeless | overdue)
            refine &= True if is_gaining is None else last | ~(is_gaining & bound.informative)
        if tol is not None and self.refines:
            measures = _Measures(point, value, size, metric, energy, bound)
            verdict = when(refine, lambda _: self._refined(measures, tol, last, at_floor, overdue), verdict)
        # Far from the solution a missing bound says nothing, and the residual is the step's length alone.
        judged = refine | (bound.informative & jnp.isfinite(verdict.error))
        residual = jnp.maximum(stationarity, jnp.where(judged, verdict.error, 0))
        if tol is not None:
            residual = jnp.where((residual <= tol) & ~(verdict.error <= tol), jnp.inf, residual)
        gap = value_rounding(verdict.gap, value, size, energy, eps) + underflow(point.z, x)
        report = Report(value, residual, gap, stationarity, refine, local=not is_convex(g), leads=verdict.leads)
        return report._replace(unbounded=verdict.has_run_away & f.is_quadratic)

    def _has_run_away(self, x: PyTree, value: Array, curvature: smooth.Curvature) -> Array:
        """Whether x has come down a slope with no curvature, so far that its rounding now hides that slope."""
        squares = lambda u, u0, m, row: [tree.product(u - u0, row * m * (u - u0))]
        (travelled,) = tree.rough_totals(squares, x, self.x0, *curvature)
        return (value < -self.first_value) & (self.eps * travelled > -value)

    def _forgiven(self, point: smooth.Point, metric: PyTree) -> PyTree:
        """The rounding error of each entry of the gradient. A stand-in for a curvature would overstate it."""
        if self.units.known:
            metric = tree.tmap(lambda m, flat: jnp.where(smooth.is_cut_short(m, flat), 0, m), metric, self.units.flat)
        return adjoint_rounding(metric, 2 * jnp.abs(point.loss))

    def _padded(self, error: Array, point: smooth.Point, energy: Array) -> Array:
        """`error`, and what the rounding of the predictions and underflow may have hidden from it."""
        # Most of the predictions' errors are in directions that x cannot follow.
        share = min(2 * tree.size(point.x) / tree.size(point.z), 1)
        error = with_rounding(error, share * PREDICTION_NOISE * self.eps**2 * energy) + underflow(point.z, point.x)
        if self.outside:  # there the objective can be below the optimum
            error += self.outside * tree.norm(point.x) * tree.norm(point.gradient)
        return error

    def _refined(self, measures: _Measures, tol: Any, last: Any, at_floor: Any, overdue: Any) -> _Verdict:
        has_start = self.first_value > underflow(measures.point.z, measures.point.x) / self.eps
        found = measures.point, measures.value, measures.metric, measures.energy
        origin = judge_origin(self.f, self.g, *found, has_start=has_start, is_convex=self.is_convex)
        lends, solved, reached = origin.lends, origin.solved, measures.value
        if not (self.is_convex or self.has_dual):
            measures, lends = self._moved_to(origin, measures, tol, last)
            solved |= lends
        point, value, size, metric, energy, plain = measures
        f, g, x, eps = self.f, self.g, point.x, self.eps
        curvature, flat = smooth.Curvature(metric, tree.tmap(jnp.ones_like, metric)), self.units.flat
        if not self.units.known:
            metric, rows = smooth.equilibrate(smooth.hessian(f, point), metric, x)
            flat = tree.tmap(lambda row: row == 0, rows)
            curvature = smooth.Curvature(_softened(metric, flat, point.gradient, value), rows)
        metric = curvature.metric
        if not (self.units.known and self.has_dual):
            parts = lambda u, grad, m, row: (tree.product(u, row * m * u), (row > 0) * tree.product(grad, grad / m))
            energy, held_back = tree.rough_totals(parts, x, point.gradient, *curvature)
            if not self.has_dual:  # a constant in the objective is not known, and must not loosen the test
                size = jnp.fmin(size, energy + held_back + eps * size)
        from_start = Sensitivity(jnp.maximum(energy, self.first_value))
        sensitivity = Sensitivity(energy, spread=origin.spread)
        if self.is_convex or self.has_dual:
            sensitivity = tree.select(lends, from_start, sensitivity)

        def relative(error: Array, last: Any = last) -> Array:
            return relative_error(size, self._padded(error, point, energy), sensitivity, eps, tol, last)

        zero = largest_zero(sensitivity, eps, tol, last)
        allowed = jnp.maximum(jnp.maximum(tol, eps) * size, jnp.where(size <= zero, zero, 0))
        allowed = jnp.maximum(allowed, underflow(x)).astype(value.dtype)
        exact = self.has_dual & ~plain.informative
        by_tol = ~exact * jnp.minimum(tol**2 * jnp.sqrt(jnp.abs(tol)), _MOST_DAMPING)
        damping = jnp.maximum(least_damping(eps), by_tol).astype(value.dtype)
        give_up = jnp.where(exact, jnp.inf, _SURE_TO_FAIL * allowed)
        effort = Effort(allowed / _ESTIMATE_MARGIN, give_up, damping, energy, exact, precondition=self.precondition)
        margin = jnp.where(last, _LAST_MARGIN, _ESTIMATE_MARGIN)
        if self.is_convex:
            prediction, leads = predict(f, g, point, metric, effort, search=False), None
            estimate = relative(margin * prediction.decrease)
        else:
            prediction = self._two_steps(point, value, metric, effort)
            findings = explore(Terrain(f, g, point, curvature, allowed, energy), prediction, self.x0)
            # Doubt is no evidence that the optimum is zero: the model must foresee it.
            foreseen = self._padded(margin * prediction.modelled, point, energy)
            vanishes = may_vanish(size, foreseen, sensitivity, eps, tol)
            estimate = jnp.maximum(relative(margin * prediction.decrease, last & vanishes), findings.imbalance)
            estimate = jnp.maximum(estimate, findings.fall / allowed * jnp.maximum(tol, eps))
            ceiling = largest_zero(tree.select(lends, from_start, sensitivity), eps, tol, True)
            ceiling = jnp.maximum(ceiling, underflow(x)).astype(value.dtype)
            ceiling = jnp.where(findings.doubted & (jnp.abs(reached) <= ceiling), ceiling, jnp.inf)
            leads = Leads(findings.x, jnp.where(findings.fall > 0, value - findings.fall, jnp.inf), ceiling)
        # A step that the dtype's range has cut short does not show what a gradient is worth.
        is_slight = lambda u, grad: grad == 0 if self.is_convex else jnp.abs(grad * u) <= allowed
        is_seen = lambda u, grad, m, flat: (1 / m > 0) & (~smooth.is_cut_short(m, flat) | is_slight(u, grad))
        estimate = jnp.where(tree.every(tree.tmap(is_seen, x, point.gradient, metric, flat)), estimate, jnp.inf)
        estimate = jnp.where(solved & (estimate > tol) & (leads is None or jnp.isinf(leads.value)), 0, estimate)
        has_run_away = (estimate <= tol) & self._has_run_away(x, value, curvature)
        estimate = jnp.where(has_run_away, jnp.inf, estimate)
        estimated = _Verdict(estimate.astype(value.dtype), jnp.full_like(value, jnp.inf), leads, has_run_away)
        if not self.has_dual:
            return estimated
        grad = tree.add(point.dual, smooth.outer_hessian(f, point)(smooth.linear_part(f, x)(prediction.step)))
        sharp = duality_gap(f, g, point, self._forgiven(point, metric), grad)
        gap = jnp.minimum(plain.gap, sharp.gap).astype(value.dtype)
        proven = _Verdict(
            jnp.where(solved & (gap == 0), 0, relative(gap)), gap, leads, has_run_away & ~jnp.isfinite(gap)
        )
        # The estimate decides only where no further step would bring a proof.
        beyond_proof = (proven.error > tol) & (at_floor | (overdue & ~(sharp.informative | plain.informative)))
        verdict = tree.select(beyond_proof & (estimate <= tol), estimated, proven)
        return verdict._replace(error=jnp.where(beyond_proof, jnp.fmin(estimated.error, proven.error), verdict.error))

    def _moved_to(self, origin: Origin, measures: _Measures, tol: Any, last: Any) -> tuple[_Measures, Array]:
        """The origin in place of x, and whether it is, if only the start would make the objective zero.

        Without convexity a stationary origin may be a saddle, whose depth nothing can resolve from so far away.
        """
        point, value, size, metric, energy, bound = measures
        zero = largest_zero(Sensitivity(jnp.maximum(energy, self.first_value)), self.eps, tol, last)
        moves = origin.lends & (value <= zero) & (value >= -NOISE_FLOOR * self.eps * energy)
        there = origin.point
        assert there is not None
        if point.Ax is not None:
            there = smooth.evaluate(self.f, there.x, gradient=there.gradient)
        value, size, energy = (jnp.where(moves, 0, number) for number in (value, size, energy))
        point = tree.select(moves, tree.cast_like(there, point), point)
        return _Measures(point, value, size, metric, energy, bound), moves

    def _two_steps(self, point: smooth.Point, value: Array, metric: PyTree, effort: Effort) -> Prediction:
        """A rough step, and a thorough one from its end.

        Beside the floor of a curved valley the Hessian overstates the curvature along it, and a bound or a kink may
        hold an entry that it lets go after one step.
        """
        f, g = self.f, self.g
        highest = value + _ESTIMATE_MARGIN * effort.allowed + NOISE_FLOOR * self.eps * jnp.abs(value)

        def advance(carry: tuple[Array, Prediction]) -> tuple[Array, Prediction]:
            done, so_far = carry
            there = smooth.point_at(f, g.enter_domain(tree.add(point.x, so_far.step)))
            there = tree.select((done > 0) & (there.loss + g.value_inside(there.x) <= highest), there, point)
            new = predict(f, g, there, metric, effort._replace(rough=done == 0), search=True)
            decrease, modelled = so_far.decrease + new.decrease, so_far.modelled + new.modelled
            step = tree.add(tree.sub(there.x, point.x), new.step)
            return done + 1, new._replace(step=step, decrease=decrease, modelled=modelled)

        nothing, zero = tree.zeros_like(point.x), jnp.zeros_like(value)
        start = jnp.int32(0), Prediction(nothing, zero, zero, nothing, zero)
        return jax.lax.while_loop(lambda carry: carry[0] < 2, advance, start)[1]


def _softened(metric: PyTree, flat: PyTree, gradient: PyTree, value: Array) -> PyTree:
    """An entry with a gradient but no curvature gets a step that is long enough to use up the objective."""

    def soften(m: Array, flat: Array, grad: Array) -> Array:
        soft = jnp.fmax(jnp.abs(grad) * (jnp.abs(grad) / jnp.abs(value)), smooth.least_curvature(m))
        return jnp.where(flat & (grad != 0), jnp.fmin(m, soft), m).astype(m.dtype)

    return tree.tmap(soften, metric, flat, gradient)
