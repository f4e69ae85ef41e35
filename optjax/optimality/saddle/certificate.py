"""Judging a point `(x, y)` of a splitting by its optimality conditions."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import Array, PyTree, tree, when
from optjax.core.differences import linearised
from optjax.functions import Function, caveats_in, has_image, total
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
from optjax.optimality.saddle.residuals import DualStep, PrimalStep
from optjax.optimality.saddle.resistance import Resistance, loaded_columns, own_curvatures
from optjax.optimality.saddle.rows import Rows, measure_rows
from optjax.optimality.scaling import equilibrate
from optjax.optimality.splitting import Splitting, envelope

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


class _Here(NamedTuple):
    """What one step from `(x, y)` shows."""

    point: Point  # of the smooth term, with its gradient
    y: PyTree
    Kx: PyTree
    reaction: PyTree  # Kᴴy
    penalty: Array
    coupled: Array  # the value of the coupled terms
    sizes: PyTree  # of the entries of x
    pulled: PyTree  # how far the smooth term alone would move each
    balance: Array
    is_balance_known: Array
    is_resolved: Array  # whether the steps are long enough to show anything
    steps: tuple[PyTree, PyTree]
    primal: PrimalStep
    dual: DualStep
    rows: Rows
    stationarity: Array

    @property
    def value(self) -> Array:
        return self.point.loss + self.penalty + self.coupled


class _Yardstick(NamedTuple):
    """Turns an error of the objective into what `tol` bounds."""

    size: Array  # of the objective, less a known constant
    exposure: Array  # the objective's change for each share by which the rows are rounded
    noise: Array
    sensitivity: Sensitivity
    is_zero: Array  # whether any feasible point would do
    is_flawless: Array  # whether the objective and every residual are exactly 0
    eps: float
    tol: Any
    last: Any

    def relative(self, error: Array) -> Array:
        judged = relative_error(self.size, error + self.noise, self.sensitivity, self.eps, self.tol, self.last)
        return jnp.where(self.is_zero | (self.is_flawless & (error == 0)), 0, judged)


class SaddleCertificate:
    """The stopping test of a splitting, for states that keep `y` as their `multipliers`."""

    def __init__(self, form: Splitting, start: Any) -> None:
        x0 = start.x
        self.form = form
        self.eps = tree.epsilon(x0)
        self.scaling = getattr(start, "scaling", None) or equilibrate(form, x0, safe=False)
        self.least_size = self.scaling.sizes_from_start(form, x0)
        self.scale = ProbingScale(form, self.scaling, x0)
        self.curvatures = own_curvatures(form, self.scaling, x0)

        # With no g, a smooth term that has a conjugate of its own takes that role, and no entry is left free.
        self.swapped = not form.g.summands() and not has_image(form.smooth) and bool(form.coupled.terms)
        self.g = form.smooth if self.swapped else form.g
        self.terms = list(form.coupled.terms)
        if form.smooth.summands() and not self.swapped:
            self.terms.insert(0, form.smooth)
        self.has_dual = has_dual(total(self.terms), self.g)

        self.is_constant = all(term.outer_function().is_indicator for term in form.summands())
        is_known = all(f.is_quadratic or f.outer_function().has_conjugate for f in form.smooth.summands())
        self.is_built_in = is_known and not caveats_in(form.smooth.outer_function()).inferred
        self.is_convex = self.is_built_in and not caveats_in(form).may_be_concave

    def __call__(self, state: Any, tol: Any, last: Any = False) -> Report:
        here = self._measure(state.x, state.multipliers, last)
        yardstick = self._yardstick(here, 0 if tol is None else tol, last)
        resistance = Resistance(loaded_columns(self.form, self.scaling, state.x, here.y), self.curvatures)
        error = self._estimate(here, yardstick, resistance)
        gap = jnp.full_like(here.value, jnp.inf)
        is_costly = jnp.asarray(False)
        if self.has_dual:
            error, gap, is_costly = self._with_gap(here, yardstick, resistance, error, is_cheap=tol is None)
        if tol is not None and self.form.smooth.summands():
            error = jnp.maximum(error, self._of_imbalance(here, yardstick).astype(error.dtype))

        residual = jnp.maximum(
            jnp.maximum(here.stationarity, here.rows.violation), jnp.where(jnp.isinf(error), 1, error)
        )
        if tol is not None and not self.is_convex:
            # A quadratic has a conjugate, and so a gap, only if it is definite.
            is_doubted = (residual <= tol) & ~(self.is_built_in & jnp.isfinite(gap))
            of_fall = when(is_doubted, lambda _: self._of_fall(here, yardstick), jnp.zeros_like(residual))
            residual = jnp.fmax(residual, of_fall)
        report = Report(here.value, residual, gap, here.stationarity, is_costly, dual=here.y)
        if tol is None or not restricts(self.form.h):
            return report

        # An iterate outside the constraints can be below the optimum, which only the estimate sees.
        residual = jnp.maximum(residual, jnp.minimum(yardstick.relative(2 * here.dual.slack), 1))
        is_due = (state.steps > 0) & ((state.steps % _EARLY_PERIOD == 0) | (state.steps > _EARLY_STEPS))
        neither = jnp.asarray(False), jnp.asarray(False)
        infeasible, unbounded = when((residual > tol) & is_due, lambda _: self._rays(here, state.steps), neither)
        return report._replace(residual=residual, infeasible=infeasible, unbounded=unbounded)

    def _measure(self, x: PyTree, y: PyTree, last: Any) -> _Here:
        form = self.form
        point = smooth.point_at(form.smooth, x)
        Kx = form.forward(x)
        reaction = form.adjoint(y, x)
        penalty = form.g.value_inside(x)
        coupled = form.h.value_inside(Kx)
        value = point.loss + penalty + coupled

        # The start's size sets a floor, or a solution at 0 could never be near.
        sizes = tree.tmap(lambda x, least_size: jnp.maximum(jnp.abs(x), self.eps**0.5 * least_size), x, self.least_size)
        balance, is_balance_known, is_resolved = self.scale.balance(sizes, y, point.gradient, value, coupled)
        primal_steps, dual_steps = self.scaling.steps(form, balance, 1.0)
        is_resolved &= tree.every(tree.tmap(lambda step: step > 0, primal_steps))

        # Where x is 0, only the start and the pull of the loss say how small is small.
        pulled = tree.absolute(tree.tmap(tree.ratio, point.gradient, self.scaling.curvatures))
        rows = measure_rows(form, self.scale, x, self.least_size, Kx, pulled, last)
        pull = tree.add(point.gradient, reaction)
        primal = PrimalStep.at(form, x, sizes, pull, primal_steps, self.scaling.curvatures)
        dual = DualStep.at(form, y, Kx, rows.terms, dual_steps)

        if_no_size = tree.ratio(primal.moved, primal.moved)
        length = jnp.sqrt(tree.ratio(primal.moved + dual.slipped, primal.size + jnp.abs(value), if_no_size))
        # With no objective every feasible point is optimal, and the multipliers are mere noise.
        stationarity = rows.overall if self.is_constant else jnp.maximum(length, rows.overall)
        return _Here(
            point=point,
            y=y,
            Kx=Kx,
            reaction=reaction,
            penalty=penalty,
            coupled=coupled,
            sizes=sizes,
            pulled=pulled,
            balance=balance,
            is_balance_known=is_balance_known,
            is_resolved=is_resolved,
            steps=(primal_steps, dual_steps),
            primal=primal,
            dual=dual,
            rows=rows,
            stationarity=stationarity.astype(value.dtype),
        )

    def _yardstick(self, here: _Here, tol: Any, last: Any) -> _Yardstick:
        form = self.form
        eps = self.eps
        point = here.point
        primal = here.primal
        dual = here.dual
        nudged = form.h.value_inside(tree.axpy(_NUDGE_ROUNDINGS * eps, here.rows.terms, here.Kx))
        response = jnp.nan_to_num(jnp.abs(nudged - here.coupled), posinf=0) / (_NUDGE_ROUNDINGS * eps)
        exposure = jnp.maximum(dual.priced, response)  # at a kink, rounding costs more than the multipliers say
        noise = eps * (MEAN_ROUNDING * exposure + PREDICTION_NOISE * eps * primal.energy) + underflow(here.Kx, point.x)

        # Forces at limits other than 0 tell of a solution away from the origin.
        at_limits = jnp.abs(dual.of_limits) + jnp.abs(primal.of_bounds)
        is_held_at_origin = at_limits <= eps**0.5 * (dual.slack + jnp.abs(primal.gain))
        rests_at_origin = last & (here.stationarity <= NOISE_FLOOR * eps) & is_held_at_origin
        sizes = tree.axpy(rests_at_origin, here.pulled, here.sizes)

        def terms(size: Array, gradient: Array, column: Array, curvature: Array) -> tuple[Array, ...]:
            return size * jnp.abs(gradient), tree.ratio(jnp.abs(gradient), jnp.sqrt(column)), size * (curvature * size)

        parts = sizes, point.gradient, self.scaling.columns, self.scaling.curvatures
        of_loss, per_row, quadratic = tree.rough_totals(terms, *parts)
        # The constraints pass the rounding of other entries on to the objective, but multipliers can be any size.
        passed_on = jnp.minimum(dual.priced, here.rows.typical * per_row)
        linear = of_loss + (jnp.abs(here.penalty) + passed_on + response)

        by_loss = variable_part(form.smooth.outer_function(), point.z, point.loss, here.penalty + here.coupled)
        by_coupled = variable_part(form.h, here.Kx, here.coupled, here.penalty + point.loss)
        return _Yardstick(
            size=jnp.minimum(by_loss, by_coupled),
            exposure=exposure,
            noise=noise,
            sensitivity=Sensitivity(quadratic, linear, known_spread(total(self.terms).null_loss(point.x))),
            is_zero=(here.value == 0) & self.is_constant,
            is_flawless=(here.value == 0) & (exposure == 0) & primal.is_exact & dual.is_tight,
            eps=eps,
            tol=tol,
            last=last,
        )

    def _estimate(self, here: _Here, yardstick: _Yardstick, resistance: Resistance) -> Array:
        """The two complementarity gaps, and the dual residual over a distance as long as x."""
        primal, dual = here.primal, here.dual
        unresisted, unheld = resistance.weigh(here.balance, here.steps[0], primal.pull, primal.force)
        gaps = jnp.abs(primal.gain) + jnp.abs(here.coupled - self.form.h.value_inside(dual.z)) + dual.slack
        squared_force = jnp.maximum(primal.moved, unresisted) + ~primal.is_exact * underflow(here.point.x)
        estimate = gaps + jnp.sqrt(squared_force) * jnp.sqrt(primal.size)
        unpriced = jnp.where(here.is_balance_known, 0, jnp.abs(here.coupled))
        estimate = jnp.where(here.is_resolved, estimate + unpriced, jnp.inf)
        return jnp.maximum(yardstick.relative(2 * estimate), unheld.astype(here.value.dtype))

    def _with_gap(
        self, here: _Here, yardstick: _Yardstick, resistance: Resistance, estimate: Array, is_cheap: bool
    ) -> tuple[Array, Array, Array]:
        """The error, the gap, and whether they took a linear solve."""
        point, tol, last, eps = here.point, yardstick.tol, yardstick.last, self.eps
        bound = self._bound(point, here.Kx, here.y, resistance)
        is_costly = jnp.asarray(False)
        if not is_cheap and not (self.swapped and self.form.smooth.summands()):
            is_noisy = (here.stationarity <= NOISE_FLOOR**2 * eps) & (tol > 0)
            is_costly = ((estimate <= tol) | last | is_noisy) & (yardstick.relative(bound.gap) > tol)
            repair = lambda plain: self._repaired(plain, point, here.Kx, here.y, resistance, here.steps)
            bound = when(is_costly, repair, bound)

        # The estimate decides only where no further step would bring a proof.
        proven = yardstick.relative(bound.gap)
        is_overdue = estimate <= jnp.maximum(tol / DECISIVE, NOISE_FLOOR**2 * eps)
        is_at_floor = last | (here.stationarity <= NOISE_FLOOR * eps)
        is_beyond_proof = is_at_floor | (~bound.informative & (is_overdue | (estimate > tol)))
        is_estimated = (proven > tol) & (estimate < proven) & is_beyond_proof

        gap = bound.gap + 2 * eps * yardstick.exposure + underflow(here.Kx, point.x)
        gap = value_rounding(gap, here.value, yardstick.size, here.primal.energy, eps)
        if not is_cheap:
            gap = jnp.where(is_estimated & (estimate <= tol), jnp.inf, gap)
        return jnp.where(is_estimated, estimate, proven), gap, is_costly

    def _of_imbalance(self, here: _Here, yardstick: _Yardstick) -> Array:
        point, lengths = here.point, self.scale.inverse_roots
        imbalance = weigh_imbalance(self.form.smooth, point, point.gradient, here.reaction, here.primal.force, lengths)
        return jnp.fmin(imbalance.share**2, yardstick.relative(imbalance.decrease))

    def _of_fall(self, here: _Here, yardstick: _Yardstick) -> Array:
        noise = NOISE_FLOOR * self.eps * (yardstick.sensitivity.linear + here.primal.energy)
        allowed = jnp.maximum(yardstick.tol * yardstick.size, noise)
        return yardstick.tol * self._fall(here.point.x, here.y, allowed) / allowed

    def _rays(self, here: _Here, steps: Array) -> tuple[Array, Array]:
        """Whether the problem is shown to be infeasible, and whether unbounded."""
        form, x, dual = self.form, here.point.x, here.dual
        infeasible = is_infeasible(form, self.scale, x, dual.y, dual.z, here.steps[0], here.value)
        return here.is_resolved & infeasible, here.is_resolved & is_unbounded(form, self.scaling, x, here.value, steps)

    def _fall(self, x: PyTree, y: PyTree, allowed: Array) -> Array:
        """How far the objective falls along negative curvature within the constraints; 0 if less than `allowed`."""
        f = _Augmented(self.form, y, tree.scale(self.eps**BEYOND_REACH, self.scaling.rows))
        return way_down(f, self.form.g, x, allowed)

    def _bound(self, point: Point, Kx: PyTree, y: PyTree, resistance: Resistance) -> Bound:
        """The duality gap of all the terms together, with `y` as the dual point of the coupled ones."""
        has_smooth_term = len(self.terms) > len(y)

        def together(first: PyTree, rest: tuple[PyTree, ...]) -> PyTree:
            parts = (first, *rest) if has_smooth_term else rest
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
        form = self.form
        x = point.x
        steps, dual_steps = both
        follow = linearised(lambda z: form.dual_step(y, z, dual_steps)[0], Kx, form.h, is_prox=True).times
        y = form.dual_step(y, Kx, dual_steps)[0]
        bend = smooth.outer_hessian(form.smooth, point)
        hessian = smooth.hessian(form.smooth, point)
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
