"""Total variation along one dimension."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.backends.kernels import scalar_loop
from optjax.backends.platform import runs_on_one_cpu
from optjax.core import Array, PyTree, brief, lane_max, rounding, tree
from optjax.core.checks import require_real
from optjax.core.groups import Labelled
from optjax.core.slices import entry, with_entry
from optjax.functions import Function, Norm, Weighted, gauge, is_scalar
from optjax.prox.elementwise import L1
from optjax.prox.merged import TwoNorms


class TV1D(Weighted, Norm):
    """The total variation of a signal. The prox is exact, and takes linear time on every input.

        lam Σ_i |x_{i+1} - x_i|

    Args:
        lam: the weight, a number that is not negative.

    Example:
        >>> from optjax import prox
        >>> print(prox.TV1D(0.5).prox([0.0, 0.0, 3.0, 3.0]))
        [0.25 0.25 2.75 2.75]
    """

    def _ravel(self, x: PyTree) -> Any:
        if isinstance(x, jax.Array) and max(x.shape, default=1) < x.size:
            raise ValueError(f"TV1D needs x to be a vector, but x is {brief(x)}: use jax.vmap over rows, or TV2D")
        require_real(self, x)
        return tree.ravel(x)

    def __call__(self, x: PyTree) -> Array:
        return self.lam * jnp.sum(tree.magnitude(jnp.diff(self._ravel(x)[0])))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        y, unravel = self._ravel(x)
        if y.size == 1:
            return x
        weight = jnp.asarray(step * self.lam, y.dtype)
        jumps = _jump_signs(*jax.lax.stop_gradient((y, weight)))
        # Given where it jumps, the answer is each segment's mean, pulled towards its neighbours.
        breaks = jnp.concatenate([jnp.zeros(1, bool), (jumps != 0) | (weight == 0)])
        segments = Labelled(jnp.cumsum(breaks), y.size)
        pulled = y + weight * jnp.diff(jumps, prepend=0, append=0)
        lengths = segments.sum(jnp.ones_like(y))
        mean = lambda values: segments.expand(tree.ratio(segments.sum(values), lengths))
        rough = jax.lax.stop_gradient(mean(pulled))
        return unravel(rough + mean(pulled - rough))  # the second pass restores what a long sum loses

    def merged_with(self, other: Function) -> Function | None:
        return TwoNorms(self, other) if isinstance(other, L1) and is_scalar(other.lam) else None

    def conjugate_gauge(self, v: PyTree) -> Array:
        entries = self._ravel(v)[0]
        sums = jnp.abs(jnp.cumsum(entries))
        balanced = sums[-1] <= rounding.PROJECTION * tree.epsilon(v) * jnp.sum(jnp.abs(entries))
        return jnp.where(balanced, gauge(jnp.max(sums[:-1], initial=0), self.lam), jnp.inf)

    def fenchel_gap(self, x: PyTree, v: PyTree) -> Array:
        # The gauge lets the sum of v miss 0 by some roundings, which any entry of x may have to pay for.
        missed = jnp.abs(tree.total(v)) * tree.largest(tree.absolute(x))
        return super().fenchel_gap(x, v) + missed


class _Queue(NamedTuple):
    turn: Array  # 2·entry + side
    left: Array
    right: Array
    slope: Array  # of the line that the knots popped so far add up to
    intercept: Array
    position: Array  # of the next knot to look at
    change: Array  # of the slope there
    table: Array  # the knots, then each entry's two clipping points


def _jump_signs(y: Array, weight: Array) -> Array:
    if not runs_on_one_cpu((y, weight)):
        return _by_queue(jax.lax.while_loop, y, weight)
    return jax.custom_batching.sequential_vmap(functools.partial(_by_queue, scalar_loop))(y, weight)


def _by_queue(loop: Any, y: Array, weight: Array) -> Array:
    """The sign of each difference of the prox, by dynamic programming (Johnson, 2013).

    The derivative of the least cost so far is piecewise linear in the current entry, and the next jump
    clips it to ±weight. Its knots sit in a double-ended queue. Each entry pushes one at either end,
    after popping those beyond the clip, so there are at most 4n moves. They run in one flat loop that
    writes before it reads, which lets XLA update the table in place.
    """
    n = y.size
    y = y - jnp.mean(y)
    weight = jnp.minimum(weight, jnp.sum(jnp.abs(y)))  # any more flattens the signal just the same
    limits, spare = 2 * n + 2, 4 * n + 2

    def move(carry: _Queue) -> _Queue:
        turn, left, right, slope, intercept, position, change, table = carry
        index, from_right = turn >> 1, turn & 1 == 1
        sign = jnp.where(from_right, -1, 1).astype(y.dtype)
        level = jnp.where(index == n - 1, 0, weight)  # the last entry has no jump after it
        rate, offset = 1 + slope, intercept - entry(y, index) - sign * jnp.where(index == 0, 0, weight)
        # From the right, the knot just pushed on the left must stay.
        pops = (right - left >= from_right) & (sign * (rate * position + offset) < -level)
        pushes = ~pops & (turn < 2 * n)
        crossing = (-sign * level - offset) / rate
        shift = jnp.where(pushes, -1, pops & (turn < 2 * n)).astype(jnp.int32)
        left, right = left + shift * ~from_right, right - shift * from_right
        knot = jnp.where(jnp.arange(2) == 0, crossing, sign * rate)
        for row in jnp.where(from_right, right, left), limits + turn:
            table = with_entry(table, jnp.where(pushes, row, spare), knot)
        line = jnp.where(pushes, 0, slope + sign * change), jnp.where(pushes, 0, intercept - sign * change * position)
        turn += pushes
        position, change = entry(table, jnp.where(turn & 1 == 1, right, left))
        return _Queue(turn, left, right, *line, position, change, table)

    zero, table = jnp.zeros((), y.dtype), jnp.zeros((spare + 1, 2), y.dtype)
    start = _Queue(jnp.int32(0), jnp.int32(n + 1), jnp.int32(n), zero, zero, zero, zero, table)
    # Finished lanes idle, since a loop with a batched condition would copy its table at every move.
    bounds = loop(lambda carry: lane_max(carry.turn < 2 * n), move, start).table[limits:spare, 0]

    def back(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, following, signs = carry
        value = jnp.clip(following, entry(bounds, 2 * index), entry(bounds, 2 * index + 1))
        return index - 1, value, with_entry(signs, index, jnp.sign(following - value))

    return loop(lambda carry: carry[0] >= 0, back, (jnp.int32(n - 2), bounds[-2], jnp.zeros_like(y[1:])))[2]
