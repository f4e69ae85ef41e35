"""Looking across a box from a local minimum, for a lower basin."""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array, PyTree, rounding, tree, when
from optjax.functions import Function
from optjax.solvers.search.bounds import Bounds

_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and fall in step with no period of the objective


def survey(f: Function, x: PyTree, value: Array, bounds: Bounds, points: int, due: Array) -> tuple[PyTree, Array]:
    """If that is `due`, a point where `f` is below its `value` at `x`, and whether one was found."""
    entries, unravel = tree.ravel_real(x)
    f, here, value, bounds = jax.lax.stop_gradient((f, entries, value, bounds))
    lowest = when(due, lambda v: _lowest(lambda v: f(unravel(v)), v, value, bounds, points), here)
    return unravel(jnp.where(lowest == here, entries, lowest)), jnp.any(lowest != here)


def _lowest(value_at: Callable[[Array], Array], x: Array, value: Array, bounds: Bounds, points: int) -> Array:
    """Each entry with two finite bounds in turn tries so many `points`, and then all of them at once."""
    along_one = jnp.asarray(np.append(np.arange(points - 1) * _GOLDEN % 1, 1)[:, None], x.dtype)
    across_all = jnp.asarray((0.5 + np.outer(np.arange(points), _strides(len(x)))) % 1, x.dtype)
    is_confined = jnp.isfinite(bounds.upper - bounds.lower)
    order, count = jnp.nonzero(is_confined, size=len(x))[0], jnp.sum(is_confined)

    def look(turn: Array, lowest: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, value), moves = lowest, jnp.where(turn < count, jnp.arange(len(order)) == order[turn], is_confined)
        places = bounds.lower + jnp.where(turn < count, along_one, across_all) * (bounds.upper - bounds.lower)
        places = jnp.where(moves, jnp.minimum(places, bounds.upper), x)
        values = jax.lax.map(value_at, places)
        best = jnp.argmin(jnp.where(jnp.isfinite(values), values, jnp.inf))
        is_lower = jnp.isfinite(values[best]) & (values[best] < value - rounding.SOLVE * tree.epsilon(x) * abs(value))
        return tree.select(is_lower, (places[best], values[best]), lowest)

    return jax.lax.fori_loop(0, count + (count > 1), look, (x, value))[0]


def _strides(count: int) -> np.ndarray:
    """The roots of the first primes. No two have a rational ratio, so their multiples fill a cube evenly."""
    primes = (n for n in itertools.count(2) if all(n % k for k in range(2, math.isqrt(n) + 1)))
    return np.sqrt(list(itertools.islice(primes, count)))
