"""The duality gap of `f + g`, where the solver hands over a bound on the optimum."""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree, when
from optjax.functions import Function, caveats_in
from optjax.optimality import smooth
from optjax.optimality.accuracy import Sensitivity, relative_error, to_optimum, underflow, variable_part
from optjax.optimality.composite.decrement import is_known_convex
from optjax.optimality.composite.local import way_down
from optjax.optimality.evidence import EvidenceAt
from optjax.optimality.report import Report, StoppingTest


class BoundCertificate:
    """The `general` certificate decides where the solver can come no nearer and its gap is still open."""

    def __init__(self, f: Function, g: Function, x0: PyTree, evidence_at: EvidenceAt, general: StoppingTest) -> None:
        self.f = f
        self.g = g
        self.evidence_at = evidence_at
        self.general = general
        self.eps = tree.epsilon(x0)
        self.is_indefinite = _is_indefinite(f, x0)

    def __call__(self, state: Any, tol: Any, last: Any = False) -> Report:
        bound = self.evidence_at(state).bound
        assert bound is not None
        point, value = smooth.evaluate(self.f, state.x, *state.cached_products), state.value
        size = variable_part(self.f.outer_function(), point.z, point.loss, value - point.loss)
        residual = to_optimum(size, bound.gap + bound.noise + underflow(point.z, point.x))
        stationarity = bound.stationarity
        if stationarity is None:
            stationarity = self.general(state, None).stationarity
            residual = jnp.maximum(residual, stationarity)
        gap = bound.gap + rounding.FORMULA * (bound.noise + self.eps * jnp.abs(value))
        gap = jnp.where(self.is_indefinite, jnp.inf, gap)
        # A finite residual lets the loop see progress long before the gap is below the objective.
        residual = jnp.minimum(residual, 1 + stationarity)

        measures = tree.cast_like((residual, gap), (value, value))
        if tol is not None and self.g.has_prox and not is_known_convex(self.f, self.g):
            measures = when(residual <= tol, lambda measures: self._unless_saddle(state, tol, measures), measures)
        if tol is not None and not bound.is_sharp:
            is_left_open = last & ~(measures[0] <= tol)
            measures = when(is_left_open, lambda measures: self._by_general(state, tol, measures), measures)
        residual, gap = measures
        return Report(value, residual, gap, stationarity.astype(value.dtype))

    def _unless_saddle(self, state: Any, tol: Any, measures: tuple[Array, Array]) -> tuple[Array, Array]:
        """Without convexity the gap closes at any stationary point."""
        allowed = jnp.maximum(tol * jnp.abs(state.value), underflow(state.x))
        falls = way_down(self.f, self.g, state.x, allowed) > 0
        residual, gap = measures
        return jnp.where(falls, 1, residual), jnp.where(falls, jnp.inf, gap)

    def _by_general(self, state: Any, tol: Any, measures: tuple[Array, Array]) -> tuple[Array, Array]:
        residual, gap = measures
        report = self.general(state, tol, True)
        return tree.cast_like((jnp.fmin(residual, report.residual), jnp.fmin(gap, report.gap)), measures)


def _is_indefinite(f: Function, x: PyTree) -> Any:
    """Whether it is a quadratic with negative curvature, whose gap bounds nothing."""
    if not (f.is_quadratic and caveats_in(f).may_be_concave):
        return False
    curvatures = smooth.ritz_values(f, smooth.evaluate(f, x))
    return curvatures[0] < -rounding.RANK * tree.epsilon(x) * jnp.abs(curvatures[-1])


def with_known_optimum(general: StoppingTest, optimum: Any, first_value: Array) -> StoppingTest:
    """`general`, which also passes a point whose objective is near enough to the `optimum`."""
    # The user vouches for it, so a value of 0 needs no witness.
    from_start = Sensitivity(linear=jnp.where(optimum == 0, jnp.abs(first_value), 0))

    def test(state: Any, tol: Any, last: Any = False) -> Report:
        report = general(state, tol, last)
        size = jnp.abs(report.value)
        excess = jnp.abs(report.value - optimum)
        error = relative_error(size, excess, from_start, tree.epsilon(state.x), 0 if tol is None else tol, last)
        residual = jnp.fmin(report.residual, error)
        return report._replace(residual=residual, stationarity=jnp.fmin(report.stationarity, error))

    return test
