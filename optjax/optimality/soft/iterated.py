"""A soft direction among the columns that no penalty holds, from products alone.

Conjugate gradients on Newton's equations come to the soft directions last. Here they go on to the gradient's own
rounding, long after a stopping test would have ended them.
"""

import jax
import jax.numpy as jnp

from optjax.core import Array, rounding, tree
from optjax.linalg.cancelling.products import rounding_of_product
from optjax.linalg.krylov import Krylov, krylov_start, krylov_step, krylov_until, search_limit
from optjax.linops.base import dot
from optjax.optimality.soft.model import SOFT, Directions, Model

_LEAST_SLOPE = 1 / 64  # roundings: below this, not even the softest direction has a fall that counts
_AMPLE = 4  # the factor by which the true fall may differ from that of Newton's model
_RUNAWAY = 16  # times the whole misfit: a step that explains so much follows a direction that is flat


def soft_newton_step(model: Model, is_free: Array, tol: Array) -> Directions:
    """The part of Newton's step that is left once the stiff directions are done with."""
    dual, squares = model.dual(), model.column_squares()
    weights = model.row_weights()
    lengths = jnp.sqrt(squares)
    eps = tree.epsilon(model.x)
    # For a dual of length 1, twice a decrease is the share of the misfit that the step explains.
    gradient = model.adjoint(dual) / model.dual_length(dual)
    explained = lambda state: 2 * state.decrease * eps**2
    is_free &= model.is_open
    if model.loss.smooth:  # a slope that a solution still has is held by something
        is_free &= jnp.abs(gradient) <= jnp.sqrt(tol) * lengths
    precondition = lambda residual: jnp.where(is_free, residual / squares, 0)
    most = search_limit(jnp.sum(is_free))
    hessian = lambda move: model.adjoint(weights * model.sharp_image(move, lengths))

    def advance(before: Krylov) -> Krylov:
        after = krylov_step(before, hessian, precondition)
        is_soft = after.curvature < SOFT * eps * dot(squares, before.direction**2)
        counts = is_soft | (before.decrease > 0)
        return after._replace(x=jnp.where(counts, after.x, 0), decrease=jnp.where(counts, after.decrease, 0))

    def is_found(state: Krylov, least: Array) -> Array:
        # Until the slopes are small again, the step holds errors in stiff directions, which can pass for a fall.
        return (state.rho <= rounding.RANK**2) & (explained(state) > least)

    def go_on(state: Krylov) -> Array:
        is_sound = (state.curvature > 0) & (explained(state) < _RUNAWAY)
        return (state.rho > _LEAST_SLOPE**2) & ~is_found(state, _AMPLE * tol) & is_sound & (state.steps < most)

    end = jax.lax.while_loop(go_on, advance, krylov_start(jnp.zeros_like(gradient), -gradient / eps, precondition))
    has_move = is_found(end, tol / _AMPLE)
    move = end.x / jnp.sqrt(dot(squares, end.x**2))

    # The recurrence has drifted by some roundings in stiff directions, which is as much as the move's whole image.
    damped = lambda error: hessian(error) + SOFT * eps * squares * error
    drift = krylov_start(jnp.zeros_like(move), hessian(move) / eps, precondition)
    move -= eps * krylov_until(drift, damped, precondition, _LEAST_SLOPE**2, jnp.where(has_move, most, 0))

    image = lambda move: jnp.sqrt(weights) * model.sharp_image(move, lengths)
    is_real = tree.norm(image(move)) > rounding_of_product(image, move, lengths * jnp.abs(move), model.has_entries)
    return Directions(move[None], (has_move & is_real)[None])
