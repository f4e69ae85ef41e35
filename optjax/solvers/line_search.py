"""Searches along one direction. For a linear model they cost one pass over the data in all."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.function import Function
from optjax.core.tree import PyTree
from optjax.problems.smooth import Point


class _Bracket(NamedTuple):
    low: Array
    high: Array
    length: Array
    done: Array
    trials: Array


def minimise_along(f: Function, point: Point, direction: PyTree, longest: Any = jnp.inf) -> Array:
    """The length in `[0, longest]` that minimises `f` along a direction of descent."""
    outer, shift = f._outer(), f._image(direction)
    line = lambda length: outer(tree.axpy(length, shift, point.z))
    return minimise_scalar(line, tree.real_dtype(point.x), longest, tree.epsilon(point.x))


def minimise_scalar(line: Callable[[Array], Array], dtype: Any, longest: Any, eps: float) -> Array:
    """Newton's method for the zero of the slope of `line`, with bisection wherever that leaves the bracket."""

    def derivatives(length: Array) -> tuple[Array, Array]:
        (value, slope), (_, curvature) = jax.jvp(jax.value_and_grad(line), (length,), (jnp.ones_like(length),))
        return jnp.where(jnp.isfinite(value), slope, jnp.nan), curvature

    zero = jnp.zeros((), dtype)
    longest = jnp.asarray(longest, dtype)
    first_slope = derivatives(zero)[0]

    def refine(bracket: _Bracket) -> _Bracket:
        slope, curvature = derivatives(bracket.length)
        low = jnp.where(slope < 0, bracket.length, bracket.low)
        high = jnp.where(slope < 0, bracket.high, bracket.length)
        newton = bracket.length - slope / curvature
        blind = jnp.where(jnp.isinf(high), jnp.maximum(4 * low, 1), (low + high) / 2)
        length = jnp.minimum(jnp.where((newton > low) & (newton < high), newton, blind), longest)
        done = (jnp.abs(slope) <= eps**0.5 * -first_slope) | (low >= longest) | (high - low <= eps**0.5 * low)
        done |= high == 0
        return _Bracket(low, high, jnp.where(done, bracket.length, length), done, bracket.trials + 1)

    def search(_: Any, start: Array) -> Array:
        bracket = _Bracket(start, start + jnp.inf, start, jnp.asarray(False), jnp.int32(0))
        bracket = jax.lax.while_loop(lambda b: ~b.done & (b.trials < 60), refine, bracket)
        return jnp.where(bracket.done, bracket.length, bracket.low)

    def divide(slope_change: Callable[[Array], Array], value: Array) -> Array:
        return tree.ratio(value, slope_change(jnp.ones_like(value)))

    length = jax.lax.custom_root(jax.grad(line), zero, search, divide)
    return jnp.where(length >= longest, longest, jnp.where(length > 0, length, 0))
