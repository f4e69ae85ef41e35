"""Judging a point `(x, y)` of a splitting by its optimality conditions."""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, tree, when
from optjax.core.differences import linearised
from optjax.functions import Function, caveats_in, has_image, total
from optjax.functions.base import sharp_residual
from optjax.linalg.krylov import solve_to_rounding
from optjax.optimality import Point, smooth
from optjax.optimality.accuracy import (
    BEYOND_REACH,
    DECISIVE,
    MEAN_ROUNDING,
    NOISE_FLOOR,
    PREDICTION_NOISE,
    Sensitivity,
    known_spread,
    relative_error,
    underflow,
    value_rounding,
    variable_part,
)
from optjax.optimality.composite.local import way_down
from optjax.optimality.duality import Bound, adjoint_rounding, duality_gap, has_dual
from optjax.optimality.limits import restricts
from optjax.optimality.report import Report
from optjax.optimality.saddle.imbalance import weigh_imbalance
from optjax.optimality.saddle.probing_scale import ProbingScale
from optjax.optimality.saddle.rays import is_infeasible, is_unbounded
from optjax.optimality.saddle.resistance import Resistance, loaded_columns, own_curvatures
from optjax.optimality.saddle.rows import measure_rows
from optjax.optimality.splitting import Splitting, envelope, equilibrate

_NUDGE_ROUNDINGS = 64  # the share of its size by which each row of Kx is moved, in roundings, to see how h responds
_EARLY_STEPS, _EARLY_PERIOD = 32, 4  # most solves end early, so the test for rays is rare at first


class _Augmented(Function):
    """The smooth part of the augmented Lagrangian. With stiff springs it has the local minima of the splitting."""

    form: Splitting
    y: PyTree
    springs: PyTree

    def __call__(self, x: PyTree) -> Array:
        pushed = tree.add(self.form.forward(x), tree.divide(self.y, self.springs))
        return self.form.smooth(x) + envelope(self.form.h, pushed, tree.reciprocal(self.springs))


class SaddleCertificate:
    """The stopping test of a splitting, for states that keep `y` as their `multipliers`."""

    def __init__(self, form: Splitting, start: Any) -> None:
        self.form, x0, self.eps = form, start.x, tree.epsilon(start.x)
        self.scaling = getattr(start, "scaling", None) or equilibrate(form, x0, safe=False)
        self.lent = self.scaling.lent_sizes(form, x0)
        self.scale, self.curvatures = ProbingScale(form, self.scaling, x0), own_curvatures(form, self.scaling, x0)
        # With no g, a smooth term that has a conjugate of its own takes that role, and no entry is left free.
        is_plain = not has_image(form.smooth)
        self.swapped = not form.g.summands() and is_plain and bool(form.coupled.terms)
        self.g = form.smooth if self.swapped else form.g
        self.terms = list(form.coupled.terms)
        if form.smooth.summands() and not self.swapped:
            self.terms.insert(0, form.smooth)
        self.has_dual = has_dual(total(self.terms), self.g)
        self.is_constant = all(term.outer_function().is_indicator for term in form.summands())
        self.is_built_in = all(f.is_quadratic or f.outer_function().has_conjugate for f in form.smooth.summands())
        self.is_built_in &= not caveats_in(form.smooth.outer_function()).inferred
        self.is_convex = self.is_built_in and not caveats_in(form).may_be_concave

    def __call__(self, state: Any, tol: Any, last: Any = False) -> Report:
        form, x, y, eps = self.form, state.x, state.multipliers, self.eps
        point, Kx = smooth.evaluate(form.smooth, x), form.forward(x)
        gradient, penalty = smooth.gradient(form.smooth, point), form.g.value_inside(x)
        coupled = form.h.value_inside(Kx)
        value = point.loss + penalty + coupled
        # The start's size sets a floor, or a solution at 0 could never be near.
        reach = tree.tmap(lambda u, lent: jnp.maximum(jnp.abs(u), eps**0.5 * lent), x, self.lent)
        balance, is_known, is_resolved = self.scale.balance(reach, y, gradient, value, coupled)
        primal_steps, dual_steps = self.scaling.steps(form, balance, 1.0)
        is_resolved &= tree.every(tree.tmap(lambda step: step > 0, primal_steps))

        reaction = form.adjoint(y, x)
        pull = tree.add(gradient, reaction)
        x_next, next_penalty = form.g.prox_and_value(tree.axpy(tree.neg(primal_steps), pull, x), primal_steps)
        y_next, z = form.dual_step(y, Kx, dual_steps)
        move, slip = tree.sub(x_next, x), tree.sub(Kx, z)
        gain = penalty - next_penalty - tree.vdot(pull, move)
        # Beside a large x the move rounds away, though the force behind it has not gone.
        push = tree.scale(primal_steps, pull)
        exact = tree.neg(tree.add(push, sharp_residual(form.g, tree.sub(x, push), primal_steps)))
        move = tree.tmap(lambda u, p, fine, coarse: jnp.where(abs(p) < abs(u), fine, coarse), x, push, exact, move)
        force = tree.tmap(lambda d, s, p, whole: jnp.where(p == 0, -whole, d / s), move, primal_steps, push, pull)

        def of_x(u: Array, r: Array, d: Array, s: Array, m: Array, held: Array, target: Array) -> tuple[Array, ...]:
            return r * (r / s), tree.product(d, d / s), tree.product(u, m * u), tree.product(held, target)

        parts = x, reach, move, primal_steps, self.scaling.curvatures, tree.add(pull, force), x_next
        size, moved, energy, of_bounds = tree.rough_totals(of_x, *parts)
        # Where x is 0, only the start and the pull of the loss say how small is small.
        pulled = tree.tmap(lambda grad, m: jnp.abs(tree.ratio(grad, m)), gradient, self.scaling.curvatures)
        terms, typical, violation, overall = measure_rows(form, self.scale, x, self.lent, Kx, pulled, last)
        of_y = lambda v, d, s, term, at: (tree.product(d, s * d), abs(v * d), abs(v * term), tree.product(v, at))
        slipped, slack, priced, of_limits = tree.rough_totals(of_y, y, slip, dual_steps, terms, z)
        stationarity = jnp.sqrt(tree.ratio(moved + slipped, size + jnp.abs(value), tree.ratio(moved, moved)))
        # With no objective every feasible point is optimal, and the multipliers are mere noise.
        stationarity = (overall if self.is_constant else jnp.maximum(stationarity, overall)).astype(value.dtype)
        # Forces at limits other than 0 tell of a solution away from the origin.
        is_held_at_origin = jnp.abs(of_limits) + jnp.abs(of_bounds) <= eps**0.5 * (slack + jnp.abs(gain))
        rests = last & (stationarity <= NOISE_FLOOR * eps) & is_held_at_origin
        at_floor = last | (stationarity <= NOISE_FLOOR * eps)

        # Underflow too can make a move 0, or hide the slack of a row that has a multiplier.
        is_exact = tree.every(tree.tmap(lambda d, p, force: (d == 0) & ((p != 0) | (force == 0)), move, push, pull))
        is_tight = tree.every(tree.tmap(lambda v, d, s: (v == 0) | (d == 0) & (v / s != 0), y, slip, dual_steps))
        resistance = Resistance(loaded_columns(form, self.scaling, x, y), self.curvatures)
        unresisted, unheld = resistance.weigh(balance, primal_steps, pull, force)
        # The two complementarity gaps, and the dual residual over a distance as long as x.
        estimate = jnp.abs(gain) + jnp.abs(coupled - form.h.value_inside(z)) + slack
        estimate += jnp.sqrt(jnp.maximum(moved, unresisted) + ~is_exact * underflow(x)) * jnp.sqrt(size)
        estimate = jnp.where(is_resolved, estimate + jnp.where(is_known, 0, jnp.abs(coupled)), jnp.inf)
        nudged = form.h.value_inside(tree.axpy(_NUDGE_ROUNDINGS * eps, terms, Kx))
        response = jnp.nan_to_num(jnp.abs(nudged - coupled), posinf=0) / (_NUDGE_ROUNDINGS * eps)
        exposure = jnp.maximum(priced, response)  # at a kink, rounding costs more than the multipliers say
        noise = eps * (MEAN_ROUNDING * exposure + PREDICTION_NOISE * eps * energy) + underflow(Kx, x)

        reach = tree.axpy(rests, pulled, reach)
        shifts = lambda r, grad, c, m: (r * jnp.abs(grad), tree.ratio(jnp.abs(grad), jnp.sqrt(c)), r * (m * r))
        _, columns, curvatures = self.scaling
        linear, passed, quadratic = tree.rough_totals(shifts, reach, gradient, columns, curvatures)
        # The constraints pass the rounding of other entries on to the objective, but multipliers can be any size.
        linear += jnp.abs(penalty) + jnp.minimum(priced, typical * passed) + response
        spread = known_spread(total(self.terms).null_loss(x))
        sensitivity = Sensitivity(quadratic, linear, spread)
        whole = variable_part(form.smooth.outer_function(), point.z, point.loss, penalty + coupled)
        whole = jnp.minimum(whole, variable_part(form.h, Kx, coupled, penalty + point.loss))

        def relative(error: Array) -> Array:
            judged = relative_error(whole, error + noise, sensitivity, eps, 0 if tol is None else tol, last)
            is_flawless = (error == 0) & (exposure == 0) & is_exact & is_tight
            return jnp.where((value == 0) & (self.is_constant | is_flawless), 0, judged)

        error, gap = jnp.maximum(relative(2 * estimate), unheld.astype(value.dtype)), jnp.full_like(value, jnp.inf)
        refine = jnp.asarray(False)
        if self.has_dual:
            bound = self._bound(point, Kx, y, resistance)
            if tol is not None and not (self.swapped and form.smooth.summands()):
                is_noisy = (stationarity <= NOISE_FLOOR**2 * eps) & (tol > 0)
                refine = ((error <= tol) | last | is_noisy) & (relative(bound.gap) > tol)
                repair = lambda plain: self._repaired(plain, point, Kx, y, resistance, (primal_steps, dual_steps))
                bound = when(refine, repair, bound)
            # The estimate decides only where no further step would bring a proof.
            proven = relative(bound.gap)
            goal = 0 if tol is None else tol
            overdue = error <= jnp.maximum(goal / DECISIVE, NOISE_FLOOR**2 * eps)
            is_beyond_proof = ~bound.informative & (overdue | (error > goal)) | at_floor
            estimated = (proven > goal) & (error < proven) & is_beyond_proof
            hidden = False if tol is None else estimated & (error <= tol)
            error = jnp.where(estimated, error, proven)
            gap = value_rounding(bound.gap + 2 * eps * exposure + underflow(Kx, x), value, whole, energy, eps)
            gap = jnp.where(hidden, jnp.inf, gap)
        if tol is not None and form.smooth.summands():
            imbalance = weigh_imbalance(form.smooth, point, gradient, reaction, force, self.scale.inverse_roots)
            error = jnp.maximum(error, jnp.fmin(imbalance.share**2, relative(imbalance.decrease)).astype(error.dtype))
        residual = jnp.maximum(jnp.maximum(stationarity, violation), jnp.where(jnp.isinf(error), 1, error))
        if tol is not None and not self.is_convex:
            allowed = jnp.maximum(tol * whole, NOISE_FLOOR * eps * (linear + energy))
            refuted = lambda _: tol * self._fall(x, y, allowed) / allowed
            # A quadratic has a conjugate, and so a gap, only if it is definite.
            is_doubted = (residual <= tol) & ~(self.is_built_in & jnp.isfinite(gap))
            residual = jnp.fmax(residual, when(is_doubted, refuted, jnp.zeros_like(residual)))
        report = Report(value, residual, gap, stationarity, refine, dual=y)
        if tol is None or not restricts(form.h):
            return report
        # An iterate outside the constraints can be below the optimum, which only the estimate sees.
        report = report._replace(residual=jnp.maximum(residual, jnp.minimum(relative(2 * slack), 1)))
        verdicts = lambda _: (
            is_resolved & is_infeasible(form, self.scale, x, y_next, z, primal_steps, value),
            is_resolved & is_unbounded(form, self.scaling, x, value, state.steps),
        )
        is_due = (state.steps > 0) & ((state.steps % _EARLY_PERIOD == 0) | (state.steps > _EARLY_STEPS))
        infeasible, unbounded = when((report.residual > tol) & is_due, verdicts, (jnp.asarray(False),) * 2)
        return report._replace(infeasible=infeasible, unbounded=unbounded)

    def _fall(self, x: PyTree, y: PyTree, allowed: Array) -> Array:
        """How far the objective falls along negative curvature within the constraints; 0 if less than `allowed`."""
        f = _Augmented(self.form, y, tree.scale(self.eps**BEYOND_REACH, self.scaling.rows))
        return way_down(f, self.form.g, x, allowed)

    def _bound(self, point: Point, Kx: PyTree, y: PyTree, resistance: Resistance) -> Bound:
        """The duality gap of all the terms together, with `y` as the dual point of the coupled ones."""
        lead = len(self.terms) - len(y)

        def together(first: PyTree, rest: tuple[PyTree, ...]) -> PyTree:
            parts = (first,) * lead + rest
            return parts[0] if len(parts) == 1 else parts

        loss = point.loss + self.form.h.value_inside(Kx)
        whole = Point(point.x, together(point.z, Kx), loss, None)
        of_rows = adjoint_rounding(resistance.columns, MEAN_ROUNDING * self.scaling.sizes(point.x, y)[1])
        noise = tree.add(adjoint_rounding(resistance.curvatures, 2 * jnp.abs(point.loss)), of_rows)
        bound = duality_gap(total(self.terms), self.g, whole, noise, together(point.dual, y))
        # Rows whose squares have underflowed get the rounding of far longer ones.
        return bound._replace(gap=jnp.where(self.scale.is_scaled, bound.gap, jnp.inf))

    def _repaired(self, plain: Bound, point: Point, Kx: PyTree, y: PyTree, resistance: Resistance, both: Any) -> Bound:
        """The gap after the least change of the multipliers that balances the entries which `g` does not hold."""
        form, x, (steps, dual_steps) = self.form, point.x, both
        follow = linearised(lambda z: form.dual_step(y, z, dual_steps)[0], Kx, form.h, is_prox=True).times
        y = form.dual_step(y, Kx, dual_steps)[0]
        bend, hessian = smooth.outer_hessian(form.smooth, point), smooth.hessian(form.smooth, point)
        push = tree.scale(steps, tree.add(smooth.gradient(form.smooth, point), form.adjoint(y, x)))
        shrink = lambda w: form.g.prox_residual(w, steps)
        shrinkage, held, _ = linearised(shrink, tree.sub(x, push), form.g, is_prox=True)
        free = lambda v: tree.sub(v, held(v))
        system = lambda v: free(tree.add(hessian(free(v)), form.adjoint(follow(form.forward(free(v))), x)))
        force = tree.neg(tree.divide(tree.add(push, shrinkage), steps))
        shift = free(solve_to_rounding(system, free(force), lambda v: tree.scale(steps, v)))
        point = point._replace(dual=tree.add(point.dual, bend(form.smooth.linear_map(shift))))
        sharp = self._bound(point, Kx, tree.add(y, follow(form.forward(shift))), resistance)
        return tree.select(sharp.gap < plain.gap, sharp, plain)
