"""Searches along one direction. For a linear model they cost one pass over the data in all."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.backends.slabs import with_quick_adjoints
from optjax.core import Array, PyTree, rounding, tree
from optjax.core.autodiff import recalled
from optjax.core.differences import linearised, may_lack_rules
from optjax.core.rounding import power_of_two
from optjax.functions import Function
from optjax.optimality.smooth import Point, evaluate, value_and_slope

SUFFICIENT_DECREASE, _FLATTER = 1e-4, 0.9  # Wolfe's usual constants, which accept a quasi-Newton step of 1
_OVERSHOOT = 0.8  # a slope that has turned by less implies a tenth of the promised decrease
_FACTOR, _DEEPEST_CUT = 4, 2**-10  # by which a blind search grows or shrinks; and the most that a secant may cut
_WOLFE_TRIALS, _EXACT_TRIALS, _SHORTEST = 40, 60, 1e-12  # beyond these a search is lost in rounding


class _Search(NamedTuple):
    low: Array
    high: Array
    length: Array  # the next to try
    best: tuple[Array, Array, PyTree]  # the last length that went down enough, with the loss and slope there
    done: Array
    trials: Array


def wolfe_step(f: Function, point: Point, direction: PyTree, longest: Any = jnp.inf) -> tuple[Point, Array]:
    """The point at which a search from length 1 meets the Wolfe conditions, and its length; 0 if none is found.

    At the `longest` length, which is at least 1, a decrease is enough. Near a minimum, rounding hides the decrease.
    The slope then decides, as in Hager and Zhang's test.
    """
    outer, shift = f.outer_function(), f.linear_map(direction)
    fixed_outer, z, fixed_shift, loss, slope = jax.lax.stop_gradient((outer, point.z, shift, point.loss, point.dual))
    longest = jax.lax.stop_gradient(longest)
    terms = lambda slope, shift, z: (tree.product(slope, shift), jnp.abs(slope * z))
    (first_rate, sizes), eps = tree.rough_totals(terms, slope, fixed_shift, z), tree.epsilon(point.x)
    noise = rounding.SUM * eps * (jnp.abs(loss) + sizes)

    def try_next(s: _Search) -> _Search:
        at = tree.axpy(s.length, fixed_shift, z)
        value, slope = with_quick_adjoints(lambda z: value_and_slope(fixed_outer, z), at, fixed_outer)
        rate = tree.vdot(slope, fixed_shift)
        falls = value <= loss + SUFFICIENT_DECREASE * s.length * first_rate - noise
        # By the trapezium rule, the slopes at both ends imply the same decrease.
        falls |= (rate <= -_OVERSHOOT * first_rate) & (value <= loss + eps**0.5 * jnp.abs(loss) + noise)
        falls &= jnp.isfinite(value + rate)
        low, high = jnp.where(falls, s.length, s.low), jnp.where(falls, s.high, s.length)
        # The first cuts follow the secant, rounded to a power of 2 so that the length is locally constant.
        secant = power_of_two(jnp.clip(jnp.nan_to_num(first_rate / (first_rate - rate)), _DEEPEST_CUT, 0.5))
        cut = jnp.where(rate > 0, secant, 1 / _FACTOR).astype(low.dtype)
        length = jnp.where(jnp.isinf(high), _FACTOR * low, jnp.where(low == 0, cut * high, (low + high) / 2))
        best = tree.select(falls, (s.length, value, slope), s.best)
        done = falls & ((rate >= _FLATTER * first_rate) | (s.length >= longest))
        return _Search(low, high, jnp.minimum(length, longest), best, done, s.trials + 1)

    zero = jnp.zeros((), tree.real_dtype(point.x))
    start = _Search(zero, zero + jnp.inf, zero + 1, (zero, loss, slope), ~(first_rate < 0), jnp.int32(0))
    length, *found = jax.lax.while_loop(lambda s: ~s.done & (s.trials < _WOLFE_TRIALS), try_next, start).best
    move = lambda d, origin: tree.select(length > 0, tree.axpy(length, d, origin), origin)
    x, Ax = move(direction, point.x), None if point.Ax is None else move(shift, point.Ax)
    loss, slope = recalled(tuple(found), lambda at: tree.value_and_gradient(*at), (outer, x if Ax is None else Ax))
    return Point(x, Ax, loss, slope), length


def backtrack(problem: Any, point: Point, value: Array, target: PyTree, Ax: PyTree) -> tuple[Point, Array]:
    """The first of the points 1, 1/2, 1/4, ... of the way to `target` that goes down enough, and that length.

    `value` is the objective at `point`, and `Ax` is the loss's linear map of `target`.
    """
    ends, eps = (target, Ax), tree.epsilon(point.x)
    origin = point.x, point.Ax
    move = tree.sub(ends, origin)

    def at(length: Array) -> Point:
        between = tree.select(length == 0, origin, tree.axpy(length, move, origin))
        return evaluate(problem.f, *tree.select(length == 1, ends, between))

    promised = tree.vdot(point.gradient, move[0]) + problem.g.value_inside(target) - (value - point.loss)
    noise = rounding.SUM * eps * (jnp.abs(value) + tree.absolute_dot(point.dual, point.z))

    def fails(length: Array) -> Array:
        trial = at(length)
        limit = value + SUFFICIENT_DECREASE * length * jnp.minimum(promised, 0) + noise
        return ~(trial.loss + problem.g.value_inside(trial.x) <= limit) & (length > 0)

    halve = lambda length: jnp.where(length < _SHORTEST, 0, length / 2)
    length = jax.lax.while_loop(fails, halve, jnp.ones((), tree.real_dtype(target)))
    return at(length), length


class _Bracket(NamedTuple):
    low: Array
    high: Array
    length: Array
    done: Array
    trials: Array


def minimise_along(f: Function, point: Point, direction: PyTree, longest: Any = jnp.inf) -> Array:
    """The length in `[0, longest]` that minimises `f` along a direction of descent."""
    outer, shift = f.outer_function(), f.linear_map(direction)
    line = lambda length: outer(tree.axpy(length, shift, point.z))
    return minimise_scalar(line, tree.real_dtype(point.x), longest, tree.epsilon(point.x), outer)


def minimise_scalar(line: Callable[[Array], Array], dtype: Any, longest: Any, eps: float, owner: Any) -> Array:
    """Newton's method for the zero of the slope of `line`, with bisection wherever that leaves the bracket."""

    def derivatives(length: Array) -> tuple[Array, Array]:
        slope, times, _ = linearised(jax.grad(line), length, owner)
        return jnp.where(jnp.isfinite(line(length)), slope, jnp.nan), times(jnp.ones_like(length))

    zero = jnp.zeros((), dtype)
    longest = jnp.asarray(longest, dtype)
    first_slope = derivatives(zero)[0]

    def refine(bracket: _Bracket) -> _Bracket:
        slope, curvature = derivatives(bracket.length)
        low = jnp.where(slope < 0, bracket.length, bracket.low)
        high = jnp.where(slope < 0, bracket.high, bracket.length)
        newton = bracket.length - slope / curvature
        blind = jnp.where(jnp.isinf(high), jnp.maximum(_FACTOR * low, 1), (low + high) / 2)
        length = jnp.minimum(jnp.where((newton > low) & (newton < high), newton, blind), longest)
        done = (jnp.abs(slope) <= eps**0.5 * -first_slope) | (low >= longest) | (high - low <= eps**0.5 * low)
        done |= high == 0
        return _Bracket(low, high, jnp.where(done, bracket.length, length), done, bracket.trials + 1)

    def search(_: Any, start: Array) -> Array:
        bracket = _Bracket(start, start + jnp.inf, start, jnp.asarray(False), jnp.int32(0))
        bracket = jax.lax.while_loop(lambda b: ~b.done & (b.trials < _EXACT_TRIALS), refine, bracket)
        return jnp.where(bracket.done, bracket.length, bracket.low)

    def divide(slope_change: Callable[[Array], Array], value: Array) -> Array:
        return tree.ratio(value, slope_change(jnp.ones_like(value)))

    is_exact = not may_lack_rules(owner) or linearised(jax.grad(line), zero, owner).is_exact
    length = jax.lax.custom_root(jax.grad(line), zero, search, divide) if is_exact else search(None, zero)
    return jnp.where(length >= longest, longest, jnp.where(length > 0, length, 0))
