"""The error at a local minimum: Newton's decrement, held against probes of the objective itself."""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.functions import Function
from optjax.optimality import Restart
from optjax.optimality.accuracy import Sensitivity, known_spread, largest_zero, may_vanish, underflow
from optjax.optimality.composite.aim import Scales
from optjax.optimality.composite.entries import as_vector, as_weights
from optjax.optimality.composite.face import face_at
from optjax.optimality.composite.measures import MARGIN, Estimate, Measures, Objective, Yardstick, is_in_range
from optjax.optimality.composite.newton_model import has_all_axes, newton_model
from optjax.optimality.composite.newton_step import Effort, damping_for
from optjax.optimality.composite.probes import probe
from optjax.optimality.evidence import Evidence


def local_estimate(
    objective: Objective, here: Measures, tol: Any, last: Any, evidence: Evidence, is_exact: Any = False
) -> Estimate:
    """With `is_exact`, an iterative step is solved for to rounding level."""
    f, g, point, eps = objective.f, objective.g, here.point, objective.eps
    sizes = objective.sizes(here)
    energy, size, is_void, measured = sizes.energy, sizes.size, sizes.is_void, sizes.measured
    yardstick = Yardstick(objective, point, size, energy, Sensitivity(energy), tol, last)
    allowed = yardstick.allowed()

    # The noise in the measurement would slow an iterative solve down.
    metric = tree.tmap(jnp.where, is_void, sizes.metric, measured) if has_all_axes(f, point.x) else sizes.metric
    face = face_at(f, g, point, here.hessian, metric)
    damping = damping_for(eps, jnp.where(is_exact, 0, tol)).astype(size.dtype)
    # A residual gradient must be too small to matter over a distance as long as x.
    resolution = jnp.clip(allowed / MARGIN / energy, eps**2, damping)
    effort = Effort(allowed / MARGIN, damping, resolution, is_exact, evidence.work, evidence.precondition)
    scales = _scales(objective, here, energy, allowed)
    model = newton_model(face, is_void, effort, reach=jnp.sqrt(energy + size + scales.band))

    may_be_zero = size <= largest_zero(Sensitivity(energy), eps, tol, True)
    findings = probe(face, model, objective.x0, as_weights(measured, point.x), scales, tol, is_suspect=may_be_zero)

    # Doubt is no evidence for a zero: the model must foresee it.
    sensitivity = Sensitivity(energy, spread=jnp.minimum(findings.spread, known_spread(f.null_loss(point.x))))
    foreseen = yardstick.margin * (face.known + model.decrease)
    vanishes = may_vanish(size, objective.padded(foreseen, point, energy), sensitivity, eps, tol)
    yardstick = yardstick._replace(sensitivity=sensitivity)
    error = yardstick._replace(last=last & vanishes).relative(foreseen + yardstick.margin * (model.doubt + face.unseen))

    is_zero = size <= largest_zero(sensitivity, eps, tol, last)
    is_slight = tree.tmap(lambda x, gradient: jnp.abs(gradient * x) <= allowed, point.x, point.gradient)
    # An objective that has underflowed all over looks just like one of 0.
    is_seen = findings.has_changed | (objective.first_value > underflow(point.x) / eps)
    is_exact_zero = (here.value == 0) & is_seen & (foreseen + model.doubt == 0) & jnp.all(as_vector(face.pull) == 0)
    has_run_away = (error <= tol) & sizes.has_run_away
    # A zero that the function's own rounding has made is as flat as a stair. At the origin there is no size to tell by.
    is_true_zero = is_zero & (findings.is_resolved | (energy == 0))
    is_true_minimum = ~is_zero & ~findings.is_in_bend & ~findings.is_on_plateau
    is_regular = findings.is_smooth & (is_true_zero | is_true_minimum)
    bounds = [
        jnp.where(is_exact_zero, 0, error),
        jnp.where(is_regular, 0, 1),
        findings.fall / allowed * jnp.maximum(tol, eps),
        jnp.where(is_in_range(metric, is_void, is_slight) & ~has_run_away, 0, jnp.inf),
    ]
    error = jnp.max(jnp.stack(bounds)).astype(here.value.dtype)

    unravel, best = tree.ravel_real(point.x)[1], findings.best
    restart = Restart(
        x=unravel(best.x),
        is_wanted=findings.is_better,
        has_fallen=findings.fall > 0,
        is_optional=findings.is_polish,
        is_uphill=best.rise > scales.band,
        value=best.value,
        gradient=best.gradient,
        curvatures=as_weights(tree.scale(tree.tmap(jnp.logical_not, is_void), sizes.metric), point.x),
    )
    return Estimate(error, face.step(unravel(model.move)), yardstick, is_exact_zero, has_run_away, restart)


def _scales(objective: Objective, here: Measures, energy: Array, allowed: Array) -> Scales:
    value, eps = jnp.abs(here.value), objective.eps
    noise = rounding.FORMULA * eps * (value + jnp.sqrt(value) * jnp.sqrt(energy))
    # A probe must move x by many roundings, and change the objective by more than it can lose.
    least = (rounding.PROJECTION * eps) ** 2 * energy + underflow(here.point.x) / eps
    band = jnp.maximum(allowed, jnp.maximum(noise, least))
    # At an origin where the objective is 0, only the start says how far is far.
    from_start = jnp.where(objective.first_value > 0, objective.first_value, 1)
    horizon = jnp.where(energy + value > 0, energy + value, from_start)
    return Scales(*(number.astype(value.dtype) for number in (band, noise, value, energy, horizon)))


def no_restart(x: PyTree, loss: Array) -> Restart:
    """One that is not wanted, with the structure of the others."""
    no, vector = jnp.asarray(False), as_vector(x)
    return Restart(x, no, no, no, no, loss, jnp.zeros_like(vector), jnp.zeros_like(vector))


def way_down(f: Function, g: Function, x: PyTree, allowed: Array) -> Array:
    """The fall that probes find from a stationary point of `f + g`; 0 if it is less than `allowed`."""
    objective = Objective(f, g, x, allowed)
    here = objective.measure(x)
    sizes = objective.sizes(here)
    face = face_at(f, g, here.point, here.hessian, sizes.metric)
    damping = damping_for(objective.eps, 0).astype(sizes.size.dtype)
    reach = jnp.sqrt(sizes.energy + sizes.size)
    model = newton_model(face, sizes.is_void, Effort(allowed, damping, damping), reach)
    scales = _scales(objective, here, sizes.energy, allowed)
    return probe(face, model, x, as_weights(sizes.metric, x), scales, 1, is_suspect=False).fall
