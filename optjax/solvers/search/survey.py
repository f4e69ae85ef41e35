"""Looking across a box from a local minimum, for a lower basin."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array, PyTree, rounding, tree, when
from optjax.functions import Function
from optjax.linalg.sampling import GOLDEN
from optjax.optimality.bounds import Bounds

_NEAR = 2  # times an entry's size: wide bounds say nothing about the scale on which the objective varies


def survey(f: Function, x: PyTree, value: Array, bounds: Bounds, points: int, due: Array) -> tuple[PyTree, Array]:
    """If that is `due`, a point where `f` is below its `value` at `x`, and whether one was found."""
    entries, unravel = tree.ravel_real(x)
    f, here, value, bounds = jax.lax.stop_gradient((f, entries, value, bounds))
    lowest = when(due, lambda v: _lowest(lambda v: f(unravel(v)), v, value, bounds, points), here)
    return unravel(jnp.where(lowest == here, entries, lowest)), jnp.any(lowest != here)


def _lowest(value_at: Callable[[Array], Array], x: Array, value: Array, bounds: Bounds, points: int) -> Array:
    """Each entry with two finite bounds in turn tries `points` values between them, and half as many near its size."""
    spread = lambda count: jnp.asarray(np.append(np.arange(count - 1) * GOLDEN % 1, 1), x.dtype)
    is_confined = jnp.isfinite(bounds.upper - bounds.lower)
    order = jnp.nonzero(is_confined, size=len(x))[0]

    def look(turn: Array, lowest: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, value), entry = lowest, order[turn]
        lower, upper = bounds.lower[entry], bounds.upper[entry]
        near = jnp.clip(jnp.array([-_NEAR, _NEAR], x.dtype) * jnp.abs(x[entry]), lower, upper)
        places = [lower + spread(points) * (upper - lower), near[0] + spread(points // 2) * (near[1] - near[0])]
        trials = jnp.where(jnp.arange(len(x)) == entry, jnp.clip(jnp.concatenate(places), lower, upper)[:, None], x)
        values = jax.lax.map(value_at, trials)
        best = jnp.argmin(jnp.where(jnp.isfinite(values), values, jnp.inf))
        is_lower = jnp.isfinite(values[best]) & (values[best] < value - rounding.SOLVE * tree.epsilon(x) * abs(value))
        return tree.select(is_lower, (trials[best], values[best]), lowest)

    return jax.lax.fori_loop(0, jnp.sum(is_confined), look, (x, value))[0]
