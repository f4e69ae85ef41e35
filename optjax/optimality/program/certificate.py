"""Judging a point x within the bounds, with multipliers y of the right signs, by the dual bound

    f(x) - f* ≤ Σ yᵢ(limitᵢ - (Kx)ᵢ) + Σ max over the bounds of vⱼdⱼ - μⱼdⱼ²/2,    v = -∇f(x) - Kᵀy

where Q is at least the diagonal μ. If neither a bound nor μ limits the move dⱼ, it is taken to be as long as x.
"""

from typing import Any, NamedTuple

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


class _Sizes(NamedTuple):
    """Sums over the entries and the rows, in the scaled program's units."""

    typical: Array  # entry of x
    usual_force: Array  # on an entry
    slope: Array  # the sum of the gradient's magnitudes
    linear: Array  # and of their products with x
    energy: Array  # the squared size of x in the curvature
    work: Array  # of all forces over a distance as long as x
    priced: Array  # the rows' terms at the price of their multipliers
    slack: Array  # the complementarity gap of the rows


def _sizes(scaled: Scaled, x: Array, y: Array, here: Evaluation, terms: Array) -> _Sizes:
    lengths, slopes = jnp.abs(x), jnp.abs(here.gradient)
    room = faced(y, scaled.limits[:, len(x) :]) - here.image
    summands = _Sizes(
        typical=lengths / len(x),
        usual_force=here.forces / len(x),
        slope=slopes,
        linear=slopes * lengths,
        energy=jnp.abs(x * scaled.Q.diagonal() * x),
        work=here.forces * lengths,
        priced=jnp.abs(y) * terms,
        slack=jnp.where(y == 0, 0, jnp.abs(y * room)),
    )
    return _Sizes._make(tree.sums_and_peaks(summands))


def _violations(scaled: Scaled, here: Evaluation, terms: Array, typical: Array, tol: Any, last: Array) -> Array:
    """Of each row, beside its own terms and limit."""
    eps = tree.epsilon(terms)
    nearest = jnp.clip(here.image, *scaled.limits[:, len(here.gradient) :])
    outside = jnp.abs(here.image - nearest)
    own = terms + jnp.abs(nearest)
    # While further steps can shrink them, a row's terms get no more excuse than its excess does.
    excused = jnp.where(last, eps**EXCUSED, LEAST_SIZE).astype(terms.dtype)
    as_lost = jnp.where(jnp.abs(nearest) > eps * typical, jnp.inf, _share(own, excused * typical))
    violations = jnp.minimum(_share(outside, own + LEAST_SIZE * typical), as_lost)
    # The rows of a set must hold to rounding.
    is_of_set = jnp.arange(len(terms)) < scaled.program.set_rows
    is_outside_set = is_of_set & (outside > rounding.SUM * eps * (own + typical))
    return jnp.where(is_outside_set, jnp.maximum(violations, 2 * tol), violations)


def _gains(scaled: Scaled, x: Array, here: Evaluation, sizes: _Sizes) -> tuple[Array, Array, Array]:
    """What the unbalanced force on each entry could gain: a bound, an estimate, and its share where those differ."""
    eps, lengths = tree.epsilon(x), jnp.abs(x)
    push = -here.gradient - here.reaction
    strength = jnp.abs(push)
    room = jnp.abs(faced(push, scaled.limits[:, : len(x)]) - x)
    sure = jnp.where(push == 0, 0, strength * jnp.minimum(room, strength / (2 * scaled.least_curvatures)))

    # A curvature within rounding of 0 counts as none, so a force at the level of rounding cannot carry x far.
    noise = jnp.minimum(strength, rounding.FORMULA * eps * here.forces)
    of_noise = noise * jnp.minimum(lengths, _share(noise, 2 * rounding.RANK * eps * jnp.abs(scaled.Q.diagonal())))
    guessed = jnp.minimum(sure, of_noise + (strength - noise) * (lengths + sizes.typical))

    least_force = eps**EXCUSED * sizes.usual_force
    is_balanced = strength <= rounding.PRODUCT * eps * (here.forces + least_force)
    shares = jnp.minimum(_share(strength, here.forces), _share(here.forces, least_force))
    return jnp.where(is_balanced, guessed, sure), guessed, jnp.where(sure > guessed, shares, 0)


def assess(scaled: Scaled, x: Array, y: Array, here: Evaluation, tol: Any, last: Array) -> tuple[Array, Array]:
    """The relative error that `tol` bounds, and the gap. `last` says that the solver can come no nearer."""
    eps = tree.epsilon(x)
    size = jnp.abs(here.value)
    level = scaled.units.level
    terms = scaled.sizes[1].times(jnp.abs(x))
    sizes = _sizes(scaled, x, y, here, terms)
    violations = _violations(scaled, here, terms, sizes.typical, tol, last)
    bounds, estimates, imbalances = _gains(scaled, x, here, sizes)
    bound, estimate, violation, imbalance = tree.sums_and_peaks([bounds, estimates], [violations, imbalances])

    hidden = eps * (MEAN_ROUNDING * (sizes.priced + sizes.linear) + PREDICTION_NOISE * eps * sizes.energy)
    hidden += jnp.where(sizes.typical > 0, underflow(x) * jnp.maximum(level, 1), 0)
    # With no objective, every feasible point is optimal.
    errors = jnp.where(scaled.has_objective, jnp.stack([bound, estimate]) + sizes.slack + hidden, 0)

    point = tree.ravel(scaled.program.origin)[1](scaled.units.columns * x)
    spread = level * known_spread(scaled.program.objective.null_loss(point))
    # The constraints pass the rounding of other entries on to the objective, but multipliers can be any size.
    passed_on = jnp.minimum(sizes.priced, sizes.typical * sizes.slope)
    sensitivity = Sensitivity(sizes.energy, sizes.linear + passed_on, spread)
    proven, estimated = relative_error(size, errors, sensitivity, eps, tol, last)
    error = jnp.minimum(jnp.minimum(proven, jnp.maximum(estimated, imbalance)), 1)

    gap = value_rounding(errors[0] + 2 * eps * (sizes.priced + sizes.work), size, size, sizes.energy, eps) / level
    return jnp.maximum(violation, error).astype(x.dtype), jnp.where(scaled.is_convex, gap, jnp.inf)
