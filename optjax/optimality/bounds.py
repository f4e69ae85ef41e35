"""A `g` that only bounds each entry, as vectors over the entries of x."""

from typing import NamedTuple

import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.core.autodiff import graft
from optjax.core.checks import is_real, require_real
from optjax.functions import Function, is_convex
from optjax.linalg.bounded import Room


def is_box(g: Function, x: PyTree = None) -> bool:
    """Whether `g` is absent, or an interval for each entry. For a complex entry it would be a disc."""
    return not g.summands() or (g.is_indicator and g.separable and g.has_prox and is_convex(g) and is_real(x))


class Bounds(NamedTuple):
    lower: Array
    upper: Array

    def room(self, entries: Array) -> Room:
        return Room.around(entries, *self)

    def clip(self, entries: Array) -> Array:
        """For entries that only rounding has taken outside, so the derivative is theirs."""
        return graft(jnp.clip(entries, *self), entries)


def bounds_of(owner: object, g: Function, x: PyTree) -> Bounds | None:
    """The ends of the box `g`, which are where it projects infinite points; None if it is absent."""
    if not g.summands():
        return None
    require_real(owner, x)

    def end(side: float) -> Array:
        entries = tree.ravel(g.prox(tree.tmap(lambda leaf: jnp.full_like(leaf, side), x), 1.0))[0]
        return jnp.where(jnp.isnan(entries), side, entries)

    return Bounds(end(-jnp.inf), end(jnp.inf))


def moved(x: PyTree, step: Array | float, bounds: Bounds | None) -> PyTree:
    """`x` after a step over its real entries."""
    entries, unravel = tree.ravel_real(x)
    return unravel(entries + step if bounds is None else bounds.clip(entries + step))


class Inside(Function):
    """`f` as a plain function of x, which is never evaluated where rounding has taken x beyond a bound."""

    f: Function
    bounds: Bounds | None

    def __call__(self, x: PyTree) -> Array:
        return self.f(moved(x, 0, self.bounds))
