"""The certificate of `f + g` where there is no duality gap: Newton's decrement, which no choice of units affects.

It takes a linear solve, so it waits until a plain step is short enough that it might pass.
"""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, tree, when
from optjax.functions import Function, caveats_in, is_convex
from optjax.optimality import smooth
from optjax.optimality.accuracy import NOISE_FLOOR
from optjax.optimality.composite.convex import convex_estimate
from optjax.optimality.composite.entries import OfEntries, as_vector, loses_nothing_as_vector
from optjax.optimality.composite.local import local_estimate, no_restart
from optjax.optimality.composite.measures import Objective
from optjax.optimality.evidence import EvidenceAt
from optjax.optimality.report import Report


def is_known_convex(f: Function, g: Function) -> bool:
    """A conjugate vouches for convexity and for smoothness."""
    is_declared = is_convex(f) and is_convex(g) and not caveats_in((f, g)).may_be_concave
    return is_declared and f.outer_function().has_conjugate


class DecrementCertificate:
    """A solver that hands over curvatures gets the measured ones back, and so is always tested in full."""

    def __init__(self, f: Function, g: Function, x0: PyTree, first_value: Array, evidence_at: EvidenceAt) -> None:
        self.evidence_at = evidence_at
        self.is_convex = is_known_convex(f, g)
        self.is_flattened = loses_nothing_as_vector(f, g, x0)
        if self.is_flattened:
            f = OfEntries(f, tree.shapes_of(x0))
            x0 = as_vector(x0)
        self.objective = Objective(f, g, x0, first_value)

    def __call__(self, state: Any, tol: Any, last: Any = False) -> Report:
        evidence = self.evidence_at(state)
        is_guided = self.is_flattened and evidence.curvatures is not None
        if self.is_flattened:
            here = self.objective.measure(as_vector(state.x), metric=evidence.curvatures)
        else:
            here = self.objective.measure(state.x, smooth.products_of(state))
        unknown = jnp.full_like(here.value, jnp.inf)
        report = Report(
            here.value, here.stationarity, unknown, here.stationarity, local=not is_convex(self.objective.g)
        )
        if tol is None:
            return report

        def estimated(_: Any) -> tuple[Array, Any, Any]:
            estimate = convex_estimate if self.is_convex else local_estimate
            found = estimate(self.objective, here, jnp.abs(tol), last, evidence)
            return found.error, found.has_run_away & self.objective.f.is_quadratic, found.restart

        restart: Any
        if is_guided:
            is_costly = True
            error, is_unbounded, restart = estimated(None)
        else:
            is_at_floor = last | (here.stationarity <= NOISE_FLOOR * self.objective.eps)
            is_costly = (here.stationarity <= tol) | (is_at_floor & (tol >= 0))
            restart = None if self.is_convex else no_restart(here.point.x, here.point.loss)
            # Far from the solution, the residual is the step's length alone.
            error, is_unbounded, restart = when(is_costly, estimated, (0 * here.stationarity, False, restart))
        if self.is_flattened:
            restart = restart._replace(x=tree.ravel_real(state.x)[1](restart.x))
        residual = jnp.maximum(here.stationarity, jnp.where(jnp.isnan(error), jnp.inf, error))
        return report._replace(residual=residual, costly=is_costly, unbounded=is_unbounded, restart=restart)
