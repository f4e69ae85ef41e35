"""The error of a problem that is known to be convex, where Newton's decrement needs no probes."""

from typing import Any

import jax.numpy as jnp

from optjax.core import tree
from optjax.optimality.accuracy import Sensitivity, underflow
from optjax.optimality.composite.face import face_at
from optjax.optimality.composite.measures import MARGIN, Estimate, Measures, Objective, Yardstick, is_in_range
from optjax.optimality.composite.newton_step import Effort, damping_for, newton_step
from optjax.optimality.composite.origin import judge_origin
from optjax.optimality.evidence import Evidence


def convex_estimate(
    objective: Objective, here: Measures, tol: Any, last: Any, evidence: Evidence, is_exact: Any = False
) -> Estimate:
    """With `is_exact`, the step is solved for to rounding level."""
    f, g, point = objective.f, objective.g, here.point
    sizes = objective.sizes(here)
    energy, size = sizes.energy, sizes.size

    has_start = objective.first_value > underflow(point.z, point.x) / objective.eps
    origin = judge_origin(f, g, point, here.value, here.metric, here.energy, has_start)
    from_start = Sensitivity(jnp.maximum(energy, objective.first_value))
    sensitivity = tree.select(origin.needs_start, from_start, Sensitivity(energy, spread=origin.spread))
    yardstick = Yardstick(objective, point, size, energy, sensitivity, tol, last)

    face = face_at(f, g, point, here.hessian, sizes.metric)
    damping = damping_for(objective.eps, jnp.where(is_exact, 0, tol)).astype(size.dtype)
    effort = Effort(yardstick.allowed() / MARGIN, damping, damping, is_exact, precondition=evidence.precondition)
    step = newton_step(face, effort)
    # A gradient that only the damping resists may go on for a distance as long as x.
    doubt = step.unsolved + damping * step.length * jnp.sqrt(energy) + face.unseen
    error = yardstick.relative(yardstick.margin * (face.known + step.decrease + doubt))

    is_slight = tree.tmap(lambda gradient: gradient == 0, point.gradient)
    error = jnp.where(is_in_range(sizes.metric, sizes.is_void, is_slight), error, jnp.inf)
    error = jnp.where(origin.is_exact_zero & (error > tol), 0, error)
    has_run_away = (error <= tol) & sizes.has_run_away
    error = jnp.where(has_run_away, jnp.inf, error).astype(here.value.dtype)
    return Estimate(error, face.step(step.move), yardstick, origin.is_exact_zero, has_run_away)
