"""Judging a point x within the bounds, with multipliers y of the right signs, by the dual bound

    f(x) - f* ≤ Σ yᵢ(limitᵢ - (Kx)ᵢ) + Σ max over the bounds of vⱼdⱼ - μⱼdⱼ²/2,    v = -∇f(x) - Kᵀy

where Q is at least the diagonal μ. If neither a bound nor μ limits the move dⱼ, it is taken to be as long as x.
"""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, rounding, tree
from optjax.linalg.programs.limits import faced
from optjax.linalg.programs.scaling import Evaluation, Scaled
from optjax.optimality.accuracy import (
    EXCUSED,
    LEAST_SIZE,
    MEAN_ROUNDING,
    PREDICTION_NOISE,
    Sensitivity,
    known_spread,
    relative_error,
    underflow,
    value_rounding,
)


def _share(part: Array, size: Array) -> Array:
    return part / jnp.maximum(size, jnp.finfo(size.dtype).tiny)


def assess(scaled: Scaled, x: Array, y: Array, here: Evaluation, tol: Any, last: Array) -> tuple[Array, Array]:
    """The relative error that `tol` bounds, and the gap. `last` says that the solver can come no nearer."""
    eps, (bounds, limits), curvatures = tree.epsilon(x), jnp.split(scaled.limits, [len(x)], 1), scaled.Q.diagonal()
    lengths, terms, slopes = jnp.abs(x), scaled.sizes[1].times(jnp.abs(x)), jnp.abs(here.gradient)
    slacks = jnp.where(y == 0, 0, jnp.abs(y * (faced(y, limits) - here.image)))
    parts = [lengths / len(x), here.forces / len(x), slopes, slopes * lengths, jnp.abs(x * curvatures * x)]
    parts += here.forces * lengths, jnp.abs(y) * terms, slacks
    typical, usual_force, slope, linear, energy, work, priced, slack = tree.sums_and_peaks(parts)

    nearest = jnp.clip(here.image, *limits)
    outside, own = jnp.abs(here.image - nearest), terms + jnp.abs(nearest)
    # While further steps can shrink them, a row's terms get no more excuse than its excess does.
    excused = jnp.where(last, eps**EXCUSED, LEAST_SIZE).astype(x.dtype)
    lost = jnp.where(jnp.abs(nearest) > eps * typical, jnp.inf, _share(own, excused * typical))
    violations = jnp.minimum(_share(outside, own + LEAST_SIZE * typical), lost)
    is_outside_set = (jnp.arange(len(y)) < scaled.program.set_rows) & (outside > rounding.SUM * eps * (own + typical))
    violations = jnp.where(is_outside_set, jnp.maximum(violations, 2 * tol), violations)

    push = -here.gradient - here.reaction
    strength, room = jnp.abs(push), jnp.abs(faced(push, bounds) - x)
    sure = jnp.where(push == 0, 0, strength * jnp.minimum(room, strength / (2 * scaled.least_curvatures)))
    noise = jnp.minimum(strength, rounding.FORMULA * eps * here.forces)
    # A curvature within rounding of 0 counts as none, so a force at the level of rounding cannot carry x far.
    of_noise = noise * jnp.minimum(lengths, _share(noise, 2 * rounding.RANK * eps * jnp.abs(curvatures)))
    guessed = jnp.minimum(sure, of_noise + (strength - noise) * (lengths + typical))
    shares = jnp.minimum(_share(strength, here.forces), _share(here.forces, eps**EXCUSED * usual_force))
    is_balanced = strength <= rounding.PRODUCT * eps * (here.forces + eps**EXCUSED * usual_force)
    errors, worst = [jnp.where(is_balanced, guessed, sure), guessed], [violations, jnp.where(sure > guessed, shares, 0)]
    bound, estimate, violation, imbalance = tree.sums_and_peaks(errors, worst)

    hidden = eps * (MEAN_ROUNDING * (priced + linear) + PREDICTION_NOISE * eps * energy)
    hidden += jnp.where(typical > 0, underflow(x) * jnp.maximum(scaled.units.level, 1), 0)
    # With no objective, every feasible point is optimal.
    both, size = jnp.where(scaled.has_objective, jnp.stack([bound, estimate]) + slack + hidden, 0), jnp.abs(here.value)
    point = tree.ravel(scaled.program.origin)[1](scaled.units.columns * x)
    spread = scaled.units.level * known_spread(scaled.program.objective.null_loss(point))
    # The constraints pass the rounding of other entries on to the objective, but multipliers can be any size.
    sensitivity = Sensitivity(energy, linear + jnp.minimum(priced, typical * slope), spread)
    proven, estimated = relative_error(size, both, sensitivity, eps, tol, last)
    error = jnp.minimum(jnp.minimum(proven, jnp.maximum(estimated, imbalance)), 1)
    gap = value_rounding(both[0] + 2 * eps * (priced + work), size, size, energy, eps) / scaled.units.level
    return jnp.maximum(violation, error).astype(x.dtype), jnp.where(scaled.is_convex, gap, jnp.inf)
