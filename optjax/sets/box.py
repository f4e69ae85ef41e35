"""Bounds on each entry."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.core.checks import as_parameter, holds, is_traced, per_entry, require_real
from optjax.core.data.frames import require_same_rows
from optjax.functions import Function, cone_gauge
from optjax.sets.base import Set


class Box(Set):
    """Bounds on each entry.

        lower ≤ x ≤ upper

    Args:
        lower: a number, an array or a pytree like `x`; `None` or `-inf` for no bound.
        upper: likewise; `None` or `inf` for no bound.

    Example:
        >>> from optjax import sets
        >>> print(sets.Box(0, 1).project([-1.0, 0.5, 2.0]))
        [0.  0.5 1. ]
    """

    lower: PyTree
    upper: PyTree

    separable = True
    conjugate_gauge = cone_gauge

    def __init__(self, lower: PyTree = None, upper: PyTree = None) -> None:
        if jax.tree_util.all_leaves([lower, upper]):
            require_same_rows(lower=lower, upper=upper)
        self.lower = as_parameter("lower", -jnp.inf if lower is None else lower, "real")
        self.upper = as_parameter("upper", jnp.inf if upper is None else upper, "real")
        for low, high in self._pairs():
            try:
                jnp.broadcast_shapes(jnp.shape(low), jnp.shape(high))
            except ValueError:
                shapes = f"lower has shape {jnp.shape(low)} and upper has shape {jnp.shape(high)}"
                raise ValueError(f"{shapes}, which do not match") from None
            if not is_traced((low, high)) and not holds(lambda _, a, b: _leaves_room(a, b), low, high):
                raise ValueError("lower is above upper, or a bound is infinite the wrong way: the box is empty")

    def _pairs(self) -> list[tuple[Any, Any]]:
        deeper = max(self.lower, self.upper, key=lambda b: max(len(path) for path, _ in jax.tree.leaves_with_path(b)))
        try:
            lower, upper = (jax.tree.leaves(tree.spread(b, deeper)) for b in (self.lower, self.upper))
        except ValueError:
            raise ValueError("lower and upper are pytrees of different structure") from None
        return list(zip(lower, upper, strict=True))

    def map_bounds(self, fn: Callable[..., Any], x: PyTree) -> PyTree:
        """`fn(leaf, lower, upper)` for each leaf of `x`."""
        require_real(self, x)
        bounds = per_entry("lower", self.lower, x), per_entry("upper", self.upper, x)
        return tree.tmap(fn, x, *tree.tmap(tree.cast_like, bounds, (x, x)))

    def project(self, x: PyTree) -> PyTree:
        def clip(entry: Array, low: Array, high: Array) -> Array:
            clipped = jnp.where(entry <= low, low, jnp.where(entry >= high, high, entry))
            return jnp.where(low <= high, clipped, jnp.nan)

        return self.map_bounds(clip, x)

    def contains(self, x: PyTree) -> Array:
        slack = rounding.FORMULA * tree.epsilon(x)
        near = lambda entry, point: jnp.abs(entry - point) <= slack * jnp.abs(point)
        return tree.every(tree.tmap(near, x, self.project(x)))

    def lmo(self, direction: PyTree) -> PyTree:
        if not self.has_lmo:
            raise ValueError(f"{type(self).__name__} is unbounded, so it has no lmo")
        bounded = lambda low, high: jnp.isfinite(low) & jnp.isfinite(high)
        corner = lambda d, low, high: jnp.where(bounded(low, high), jnp.where(d > 0, low, high), jnp.nan)
        return self.map_bounds(corner, direction)

    @property
    def has_lmo(self) -> bool:
        bounds = jax.tree.leaves((self.lower, self.upper))
        return all(is_traced(bound) or holds(lambda xp, b: xp.isfinite(b), bound) for bound in bounds)

    def has_empty_domain(self) -> Array:
        valid = [_leaves_room(low, high) | jnp.isnan(low + 0 * jnp.sign(high)) for low, high in self._pairs()]
        return ~tree.every(valid)

    def merged_with(self, other: Function) -> Function | None:
        bounds = (self.lower, self.upper, other.lower, other.upper) if isinstance(other, Box) else ()
        if not bounds or not all(isinstance(bound, float | jax.Array) for bound in bounds):
            return None
        return Box(jnp.maximum(bounds[0], bounds[2]), jnp.minimum(bounds[1], bounds[3]))

    def _corner(self, v: PyTree) -> PyTree:
        """The bound that each entry of `v` points to, or 0 where there is none."""
        finite = lambda bound: jnp.where(jnp.isinf(bound), 0, bound)
        return self.map_bounds(lambda u, low, high: jnp.where(u > 0, finite(high), finite(low)), v)

    def conjugate_value(self, v: PyTree) -> Array:
        return tree.vdot(v, self._corner(v))

    def fenchel_gap(self, x: PyTree, v: PyTree) -> Array:
        return tree.vdot(v, tree.sub(self._corner(v), x))  # two separate sums would cancel

    def conjugate_project(self, v: PyTree) -> PyTree:
        return self.map_bounds(lambda u, low, high: jnp.where(jnp.isinf(jnp.where(u > 0, high, low)), 0, u), v)


def _leaves_room(low: Any, high: Any) -> Any:
    return (low <= high) & (low < jnp.inf) & (high > -jnp.inf)


class NonNegative(Box):
    """Entries that are not negative.

        x ≥ 0

    Example:
        >>> from optjax import sets
        >>> print(sets.NonNegative().project([-1.0, 2.0]))
        [0. 2.]
    """

    has_lmo = False
    is_orthant = is_one_sided = True

    def __init__(self) -> None:
        super().__init__(0.0, None)

    def __repr__(self) -> str:
        return "NonNegative()"
