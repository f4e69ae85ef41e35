"""Long steps along soft directions, which show a fall by values alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, rounding, tree
from optjax.functions import Function
from optjax.linops.base import dot
from optjax.optimality.coefficients import stacked, unstacked
from optjax.optimality.soft.claim import Claim
from optjax.optimality.soft.model import Directions, Model

_MOST_ROUNDS = 8  # each holds all that is in one direction's way, so that two or three are the rule
_UNSEEN = 1 / 4  # roundings: a curvature that leaves no trace in a Gram matrix, and so none in a splitting's steps
_PROMISED = 2.0  # times the allowed fall. If a quadratic can fall by more than is allowed, it does at this step


class _Round(NamedTuple):
    number: Array
    is_held: Array
    falls: Array
    goes_on: Array


def falls_along(find: Callable[[Model], Directions], model: Model, claim: Claim) -> Array:
    """A direction that a penalty or a limit blocks may be a mix with an open one, so what is in its way is held."""

    def search(before: _Round) -> _Round:
        narrowed = model.holding(before.is_held)
        falls, in_the_way = _try_steps(narrowed, find(narrowed), claim)
        goes_on = ~falls & jnp.any(in_the_way & ~before.is_held) & (before.number < _MOST_ROUNDS)
        return _Round(before.number + 1, before.is_held | in_the_way, falls, goes_on)

    first = _Round(jnp.int32(1), model.nothing_held(), jnp.asarray(False), jnp.asarray(True))
    return jax.lax.while_loop(lambda last: last.goes_on, search, first).falls


class _Trials(NamedTuple):
    is_untried: Array
    falls: Array
    steepness: Array  # the greatest so far: a slope's square over the curvature
    in_the_way: Array


def _try_steps(model: Model, directions: Directions, claim: Claim) -> tuple[Array, Array]:
    """Whether a long step along any of them falls, and what is in the way of the steepest that does not."""
    loss, rest, x, value = model.loss, model.rest, model.x, claim.value
    outer = loss.outer_function()
    z = loss.linear_map(x)
    weights = model.row_weights()
    squares = model.column_squares()
    here, dual = jax.value_and_grad(outer)(z)
    allowed = claim.tol * jnp.abs(value)
    height = model.height(value)
    terms = jnp.sqrt(dot(squares, stacked(x) ** 2) / jnp.sum(weights))
    is_perfect = height <= _lost_in_rounding(outer, z, jnp.maximum(terms, jnp.abs(z)))

    # One at a time, since a user's penalty or set need not work under vmap.
    def try_next(before: _Trials) -> _Trials:
        index = jnp.argmax(before.is_untried)
        move = directions.moves[index]
        image = model.image(move)
        slopes = dot(image, dual)  # one for each output
        stride = -_PROMISED * allowed * slopes / tree.square(slopes)
        step = jnp.multiply.outer(move, stride)
        change = jnp.multiply.outer(image, stride)
        rise = outer(z + change) - here
        if not loss.smooth:
            # The other entries could follow so as to cross no kink, which leaves the fall that the slope promises.
            is_unseen = dot(weights, image**2) < _UNSEEN * tree.epsilon(x) * dot(squares, move**2)
            rise = jnp.where(is_unseen, -jnp.minimum(_PROMISED * allowed, height), rise)
        rise += rest(tree.add(x, unstacked(step, x))) - rest.value_inside(x)

        steepness = tree.square(slopes) / dot(weights, image**2)
        obstacles = model.in_the_way(step, change, allowed)
        return _Trials(
            is_untried=before.is_untried.at[index].set(False),
            falls=rise < -allowed,
            steepness=jnp.fmax(steepness, before.steepness),
            in_the_way=jnp.where(steepness > before.steepness, obstacles, before.in_the_way),
        )

    first = _Trials(directions.is_real & ~is_perfect, jnp.asarray(False), jnp.zeros_like(here), model.nothing_held())
    last = jax.lax.while_loop(lambda trials: jnp.any(trials.is_untried) & ~trials.falls, try_next, first)
    return last.falls, last.in_the_way


def _lost_in_rounding(outer: Function, z: Array, terms: Array) -> Array:
    """The objective that the rounding of predictions with `terms` of this size makes, where the optimum is 0."""
    blur = rounding.PROJECTION * tree.epsilon(z) * terms * tree.probe(z)
    below, here, above = jax.lax.map(lambda side: outer(z + side * blur), jnp.array([-1, 0, 1], z.dtype))
    return jnp.abs((below + above) / 2 - here)
