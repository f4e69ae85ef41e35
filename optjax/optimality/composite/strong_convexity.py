"""A proof from the gradient alone, for a smooth objective whose curvature is everywhere at least the diagonal μ:

f(x) - f* ≤ Σ ∇f(x)²/2μ
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import Array, rounding, tree, when
from optjax.optimality.accuracy import DECISIVE, NOISE_FLOOR, to_optimum, underflow, with_rounding
from optjax.optimality.report import Leads, Report, StoppingTest


class Outlook(NamedTuple):
    """What the gradient says of a point, in the terms of a `Report`."""

    stationarity: Array
    error: Array  # proven, or inf
    excess: Array  # the bound over the objective's size, which is finite sooner

    @classmethod
    def at(cls, x: Array, value: Array, gradient: Array, metric: Array, floor: Array | None) -> "Outlook":
        """Over real vectors. `metric` is the rough curvature of each entry, and `floor` is μ."""
        eps, floor = tree.epsilon(x), jnp.zeros_like(x) if floor is None else floor
        gains = jnp.where(floor > underflow(x) / eps, gradient * (gradient / floor) / 2, jnp.inf)
        terms = lambda u, grad, m, gain: (u * (m * u), grad * (grad / m), gain)
        energy, moved, gap = tree.rough_totals(terms, x, gradient, metric, gains)
        # Neither a constant in the objective nor the rounding of its terms may loosen the test.
        size = jnp.fmin(jnp.abs(value) - rounding.SUM * eps * energy, energy + eps * jnp.abs(value))
        error = to_optimum(size, with_rounding(gap, eps**2 * energy) + underflow(x))
        stationarity = jnp.sqrt(tree.ratio(moved, energy + jnp.abs(value), tree.ratio(moved, moved)))
        return cls(*(u.astype(value.dtype) for u in (stationarity, error, jnp.where(size > 0, gap / size, jnp.inf))))

    def is_worth_waiting(self, tol: Array, eps: float) -> Array:
        """Whether further steps will settle the matter at less cost than a test would."""
        is_closing = (self.error > tol) & (self.excess < DECISIVE * tol)
        return (self.stationarity > NOISE_FLOOR * eps) & ((self.stationarity > tol) | is_closing)


def with_shortcut(general: StoppingTest, outlook: Callable[[Any], Outlook]) -> StoppingTest:
    """`general`, where the `outlook` does not decide. There is no gap, since a callable's rounding is unknown."""

    def test(state: Any, tol: Any, last: Any = False) -> Report:
        if tol is None:
            return general(state, tol, last)
        seen, inf = outlook(state), jnp.full_like(state.value, jnp.inf)
        residual, waits = jnp.maximum(seen.stationarity, seen.error), seen.is_worth_waiting(tol, tree.epsilon(state.x))
        residual = jnp.where(waits & jnp.isinf(residual), seen.stationarity, residual)
        quick = Report(state.value, residual, inf, seen.stationarity, leads=Leads(state.x, inf, inf))

        def in_full(quick: Report) -> Report:
            report = general(state, tol, last)
            return tree.cast_like(report._replace(leads=report.leads or quick.leads), quick)

        return when((tol > 0) & ~(residual <= tol) & (last | ~waits), in_full, tree.tmap(jnp.asarray, quick))

    return test
