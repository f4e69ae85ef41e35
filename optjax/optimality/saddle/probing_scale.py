"""How long the steps are by which a splitting is judged, and whether the dtype's range can hold them."""

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.optimality import smooth
from optjax.optimality.scaling import Scaling
from optjax.optimality.splitting import Splitting

# The scaling gives the rows a length near 1. They are this much shorter only if their squares have underflowed.
_SHORTEST_ROWS = 1e-6
_MOST_SHORTENING = 64  # a step that is too short by this factor still shows in the digits of x
_FAINT, _NOISE = 0.3, 0.75  # powers of the least number: a balance whose square is in range, and one that is mere noise


class ProbingScale:
    def __init__(self, form: Splitting, scaling: Scaling, x: PyTree) -> None:
        self.scaling = scaling
        self.limits = jnp.finfo(tree.real_dtype(x))
        columns = smooth.positive(scaling.columns)
        self.inverse_roots = tree.tmap(jax.lax.rsqrt, columns)
        Kx = form.forward(tree.cast_like(tree.scale(self.inverse_roots, tree.probe(x)), x))
        length = tree.largest(tree.absolute(tree.scale(tree.sqrt(scaling.rows), Kx)))
        self.is_scaled = (length == 0) | (length > _SHORTEST_ROWS)
        lightest = tree.smallest((columns, scaling.rows))
        self.least = smooth.least_curvature(lightest) / jnp.minimum(lightest, 1)  # below it steps overflow

    def balance(self, x: PyTree, y: PyTree, gradient: PyTree, value: Array, coupled: Array) -> tuple[Array, ...]:
        """The balance under which `x` and `y` weigh alike, whatever the units.

        Also whether the multipliers tell it, and whether its steps are long enough to show anything.
        """
        primal, dual = self.scaling.sizes(x, y)
        tiny = self.limits.tiny
        balance = jnp.sqrt(dual) * jnp.minimum(jax.lax.rsqrt(primal), jnp.sqrt(dual) / jnp.abs(value))
        force = tree.largest(tree.absolute(tree.scale(self.inverse_roots, gradient)))
        by_objective = jnp.fmax(jnp.abs(value) / primal, force * jax.lax.rsqrt(primal))
        is_flat = ((value == 0) & (force == 0)) | (primal == 0)
        # With no multiplier to go by, the tests take very long steps. Only those of constraints can be mere noise.
        faint = jnp.where(is_flat, tiny**_FAINT, jnp.minimum(tiny**_FAINT, self.limits.eps * by_objective))
        unsquarable = force * (force / (self.limits.eps * self.limits.max))  # below it the move's square overflows
        faint = jnp.maximum(faint, jnp.maximum(self.least, unsquarable))
        noise = jnp.where(coupled == 0, faint, jnp.clip(tiny**_NOISE, self.least, faint))
        is_known = (balance > noise) & (balance < jnp.inf)
        is_resolved = self.is_scaled & (is_known | is_flat | (faint < _MOST_SHORTENING * by_objective))
        return jnp.where(is_known, balance, faint).astype(balance.dtype), is_known, is_resolved
