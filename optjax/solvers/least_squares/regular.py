"""A quick proof that a small fit is at a regular minimum, which spares it the general stopping test.

In the coordinates Rd, the Gauss-Newton model is a round bowl. The gradient is taken on both sides of x along each of
them, as far out as the objective may be wrong. If all of these agree with the bowl, there is no saddle, kink, plateau
or bend within that reach, and the bowl's depth is the error to within a small factor.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, tree, when
from optjax.linalg.qr import back_substituted, triangular_form
from optjax.linops.base import dot
from optjax.optimality import Report, StoppingTest, smooth
from optjax.optimality.bounds import bounds_of
from optjax.problems import Composite

MOST_ENTRIES = 8
_REACH, _MARGIN = 8, 8  # the bowl rises by half the first times the allowed error; its depth counts the second times
_AGREEMENT = 1 / 2  # the most by which the measured Hessian may differ from the bowl's, in Frobenius norm


def _error(problem: Composite, state: Any, tol: Array) -> Array:
    """The objective's relative error, or `inf` if the minimum is not plainly regular."""
    here, (x, unravel) = state.expansion, tree.ravel_real(state.x)
    bounds, identity = bounds_of(problem, problem.g, state.x), jnp.eye(len(x), dtype=x.dtype)
    R, held = here.R, jnp.zeros(x.shape, bool)
    if bounds is not None:
        held = bounds.room(x).held(here.gradient)
        R = triangular_form(jnp.concatenate([R * ~held, identity * held]).T, jnp.zeros(2 * len(x), x.dtype))[0]
    axes = jnp.where(held, 0, back_substituted(R, identity).T)  # as rows
    energy = dot(here.lengths * x, here.lengths * x)
    size = jnp.minimum(here.loss, energy)  # a constant residual must not loosen the test
    reach = jnp.sqrt(_REACH * tol * size)
    points = x + reach * jnp.concatenate([axes, -axes, 0 * axes[:1]])
    inside = points if bounds is None else bounds.clip(points)
    gradients = jax.lax.map(lambda v: tree.ravel_real(smooth.point_at(problem.f, unravel(v)).gradient)[0], inside)
    slopes = dot(gradients, axes.T)

    expected = jnp.concatenate([identity, -identity]) * ~held
    mismatch = ((slopes[:-1] - slopes[-1]) / reach - expected).ravel()
    slope = jnp.sqrt(dot(slopes[-1], slopes[-1])) + tree.epsilon(x) * jnp.sqrt(energy)
    # A bound must hold its entry at all of the points.
    stays_held = ~held | (gradients * here.gradient > 0)
    is_regular = (dot(mismatch, mismatch) <= _AGREEMENT**2) & jnp.all((stays_held & (inside == points)).ravel())
    return jnp.where(is_regular, _MARGIN * slope**2 / (2 * size), jnp.inf)


def with_shortcut(general: StoppingTest, problem: Composite) -> StoppingTest:
    def test(state: Any, tol: Any, last: Any = False) -> Report:
        if tol is None:
            return general(state, tol, last)
        error = when(tol > 0, lambda _: _error(problem, state, tol).astype(tol.dtype), jnp.full_like(tol, jnp.inf))
        passes = error <= tol
        report = general(state, jnp.where(passes, -1, tol), last & ~passes)
        return report._replace(residual=jnp.where(passes, jnp.maximum(error, report.stationarity), report.residual))

    return test
