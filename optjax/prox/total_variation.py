"""Total variation along one dimension."""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, brief, lane_max, rounding, tree
from optjax.core.checks import require_real
from optjax.core.groups import Labelled
from optjax.functions import Function, Norm, Weighted, gauge, is_scalar
from optjax.prox.elementwise import L1
from optjax.prox.merged import TwoNorms


class TV1D(Weighted, Norm):
    """`lam·Σ |x[i+1] - x[i]|`. The prox is exact, and takes linear time on every input.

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


def _jump_signs(y: Array, weight: Array) -> Array:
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

    def move(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        # cursor: 2·entry + side, and the queue's ends. line: what the knots popped so far add up to.
        # table: knots as (position, change of slope), then each entry's two clipping points.
        cursor, line, knot, table = carry
        turn, left, right = cursor
        entry, from_right = turn // 2, turn % 2 == 1
        sign = jnp.where(from_right, -1, 1).astype(y.dtype)
        level = jnp.where(entry == n - 1, 0, weight)  # the last entry has no jump after it
        slope, intercept = 1 + line[0], line[1] - y[entry] - sign * jnp.where(entry == 0, 0, weight)
        # From the right, the knot just pushed on the left must stay.
        pops = (right - left >= from_right) & (sign * (slope * knot[0] + intercept) < -level)
        pushes = ~pops & (turn < 2 * n)
        crossing = (-sign * level - intercept) / slope
        shift = jnp.where(pushes, -1, pops & (turn < 2 * n))
        left, right = left + shift * ~from_right, right - shift * from_right
        rows = jnp.where(pushes, jnp.stack([jnp.where(from_right, right, left), limits + turn]), spare)
        table = table.at[rows].set(jnp.stack([crossing, sign * slope]), mode="promise_in_bounds")
        line = jnp.where(pushes, 0, line + sign * knot[1] * jnp.stack([jnp.ones_like(sign), -knot[0]]))
        turn += pushes
        knot = table[jnp.where(turn % 2 == 1, right, left)]
        return jnp.stack([turn, left, right]).astype(jnp.int32), line, knot, table

    pair = jnp.zeros(2, y.dtype)
    start = jnp.array([0, n + 1, n], jnp.int32), pair, pair, jnp.zeros((spare + 1, 2), y.dtype)
    # Finished lanes idle, since a loop with a batched condition would copy its table at every move.
    table = jax.lax.while_loop(lambda carry: lane_max(carry[0][0] < 2 * n), move, start)[3]
    bounds = table[limits:spare, 0].reshape(n, 2)

    def back(following: Array, bound: Array) -> tuple[Array, Array]:
        value = jnp.clip(following, bound[0], bound[1])
        return value, jnp.sign(following - value)

    return jax.lax.scan(back, bounds[-1, 0], bounds[:-1], reverse=True, unroll=8)[1]
