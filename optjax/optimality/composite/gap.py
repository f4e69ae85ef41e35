"""The certificate of `f + g` where both have conjugates: the duality gap.

The plain gap takes the loss's own gradient in Ax as the dual point. Where a free entry or rounding keeps that open, a
Newton step that is not taken gives a far better one. Where no step can close even that, Newton's decrement decides.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import Array, PyTree, tree, when
from optjax.functions import Function, is_convex
from optjax.optimality import smooth
from optjax.optimality.accuracy import DECISIVE, NOISE_FLOOR, to_optimum, underflow, value_rounding
from optjax.optimality.composite.convex import convex_estimate
from optjax.optimality.composite.decrement import is_known_convex
from optjax.optimality.composite.local import local_estimate, no_restart
from optjax.optimality.composite.measures import Measures, Objective
from optjax.optimality.duality import Bound, adjoint_rounding, duality_gap
from optjax.optimality.evidence import Evidence, EvidenceAt
from optjax.optimality.report import Report, Restart


class _Verdict(NamedTuple):
    error: Array  # relative
    gap: Array
    has_run_away: Array
    restart: Restart | None


class _Pace(NamedTuple):
    """How much more the solver's own steps can do."""

    is_at_floor: Array  # they are down to rounding
    is_overdue: Array  # they are so short that the gap should have closed


class GapCertificate:
    def __init__(self, f: Function, g: Function, x0: PyTree, first_value: Array, evidence_at: EvidenceAt) -> None:
        self.objective = Objective(f, g, x0, first_value)
        self.evidence_at = evidence_at
        self.is_convex = is_known_convex(f, g)

    def __call__(self, state: Any, tol: Any, last: Any = False) -> Report:
        objective = self.objective
        here = objective.measure(state.x, smooth.products_of(state))
        plain = self._bound(here)
        error = to_optimum(here.size, objective.padded(plain.gap, here.point, here.energy))
        restart = None if self.is_convex or tol is None else no_restart(here.point.x, here.point.loss)
        verdict = _Verdict(error, plain.gap, jnp.asarray(False), restart)

        is_costly = jnp.asarray(False)
        if tol is not None:
            evidence = self.evidence_at(state)
            is_at_floor = last | (here.stationarity <= NOISE_FLOOR * objective.eps)
            pace = _Pace(is_at_floor, is_overdue=here.stationarity <= tol / DECISIVE)
            has_settled = (here.stationarity <= tol) | (is_at_floor & (tol >= 0))
            # A gap that is closing by itself is cheaper to wait for.
            is_closing = plain.informative & (error <= DECISIVE * tol) & ~is_at_floor & ~pace.is_overdue
            is_closing |= plain.informative & (evidence.gain > tol * jnp.abs(here.value)) & ~jnp.asarray(last)
            is_costly = has_settled & (error > tol) & ~is_closing
            verdict = when(is_costly, lambda _: self._refined(here, plain, pace, tol, last, evidence), verdict)

        # Far from the solution a missing bound says nothing, and the residual is the step's length alone.
        is_judged = is_costly | (plain.informative & jnp.isfinite(verdict.error))
        residual = jnp.maximum(here.stationarity, jnp.where(is_judged, verdict.error, 0))
        if tol is not None:
            residual = jnp.where((residual <= tol) & ~(verdict.error <= tol), jnp.inf, residual)
        gap = value_rounding(verdict.gap, here.value, here.size, here.energy, objective.eps)
        return Report(
            value=here.value,
            residual=residual,
            gap=gap + underflow(here.point.z, here.point.x),
            stationarity=here.stationarity,
            costly=is_costly,
            unbounded=verdict.has_run_away & objective.f.is_quadratic,
            local=not is_convex(objective.g),
            restart=verdict.restart,
        )

    def _bound(self, here: Measures, dual: PyTree = None) -> Bound:
        units, metric = self.objective.units, here.metric
        if units.known:  # a stand-in for a curvature would overstate the gradient's rounding
            metric = tree.tmap(lambda m, is_void: jnp.where(smooth.is_cut_short(m, is_void), 0, m), metric, units.flat)
        noise = adjoint_rounding(metric, 2 * jnp.abs(here.point.loss))
        bound = duality_gap(self.objective.f, self.objective.g, here.point, noise, dual)
        return bound._replace(gap=bound.gap.astype(here.value.dtype))

    def _refined(self, here: Measures, plain: Bound, pace: _Pace, tol: Any, last: Any, evidence: Evidence) -> _Verdict:
        f, point = self.objective.f, here.point
        estimate_by = convex_estimate if self.is_convex else local_estimate
        estimate = estimate_by(self.objective, here, tol, last, evidence, is_exact=~plain.informative)
        change = smooth.outer_hessian(f, point)(smooth.linear_part(f, point.x)(estimate.step))
        sharp = self._bound(here, tree.add(point.dual, change))
        gap = jnp.minimum(plain.gap, sharp.gap)
        proven = jnp.where(estimate.is_exact_zero & (gap == 0), 0, estimate.yardstick.relative(gap))

        # The estimate decides only where no further step would bring a proof.
        has_no_bound = ~(sharp.informative | plain.informative)
        is_beyond_proof = (proven > tol) & (pace.is_at_floor | (pace.is_overdue & has_no_bound))
        is_estimated = is_beyond_proof & (estimate.error <= tol)
        return _Verdict(
            error=jnp.where(is_beyond_proof, jnp.fmin(estimate.error, proven), proven),
            gap=jnp.where(is_estimated, jnp.inf, gap),
            has_run_away=estimate.has_run_away & ~jnp.isfinite(gap),
            restart=estimate.restart,
        )
