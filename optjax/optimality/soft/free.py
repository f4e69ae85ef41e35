"""The entries of a linear model that its penalties leave free to follow a soft direction."""

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.functions import Function
from optjax.optimality.coefficients import stacked, unstacked
from optjax.optimality.soft.model import Model, by_row

_CLEAR = 8  # times an entry's size: a push that takes it clear of any kink at 0


def free_entries(model: Model, value: Array, tol: Array) -> Array:
    """For each column and any intercept, whether it may rise or fall."""
    loss, x = model.loss, model.x
    # The value of a smooth loss bounds its slopes, which saves a pass over the data.
    dual_length = jnp.sqrt(2 * jnp.abs(value)) if loss.smooth else model.dual_length(model.dual())
    # A direction whose slope can be lost in rounding pulls on an entry no harder than this.
    force = rounding.RANK * tree.epsilon(x) * dual_length * jnp.sqrt(stacked(loss.hessian_diagonal(x)))
    is_open = jnp.stack([force > 0] * 2)
    for term in model.rest.summands():
        if term.has_prox:
            is_open &= _gives_way(term, x, jnp.where(force > 0, force, 1), tol * jnp.abs(value))
    return by_row(is_open.any(axis=0)).any(axis=1)


def _gives_way(g: Function, x: PyTree, force: Array, gain: Array) -> Array:
    """Whether `g` lets each entry rise, and whether fall, far enough for `force` to make the `gain`."""
    start = stacked(x)
    distance = gain / force + _CLEAR * jnp.abs(start)
    steps = g.admissible_steps(unstacked(distance / force, x))
    is_upward = tree.probe(start) > 0  # with mixed signs, a penalty on differences feels the push too

    def follows(sign: Array) -> Array:
        pushed = start + jnp.where(is_upward, sign, -sign) * distance
        return jnp.abs(stacked(g.prox_residual(unstacked(pushed, x), steps))) < distance / 2

    outcomes = jax.lax.map(follows, jnp.array([1, -1], start.dtype))
    return jnp.where(is_upward, outcomes, outcomes[::-1])


def pressures(model: Model) -> Array:
    """How hard the loss presses each column, and any intercept, against a bound; -inf for one that is at none."""
    x = stacked(model.x)
    lengths = jnp.sqrt(stacked(model.loss.hessian_diagonal(model.x)))
    nudge = tree.ratio(rounding.PROJECTION * tree.epsilon(x) * tree.norm(lengths * x), lengths).astype(x.dtype)
    is_stopped = lambda there: stacked(model.rest.enter_domain(unstacked(there, model.x))) != there
    slopes = tree.ratio(stacked(jax.grad(model.loss)(model.x)), lengths)
    by_output = jnp.where(is_stopped(x - nudge), slopes, jnp.where(is_stopped(x + nudge), -slopes, -jnp.inf))
    return by_row(by_output).min(axis=1)
