"""The lower and upper limits of a program's entries and rows, and the inequalities among them."""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from optjax.core import Array


def faced(push: Array, limits: Array) -> Array:
    """Of each two limits, the one that `push` is towards."""
    return jnp.where(push > 0, limits[1], limits[0])


def over_sides(values: Array) -> Array:
    """The sum of the one or two rows, which unlike a reduction needs no kernel of its own."""
    return functools.reduce(jnp.add, values)


class Inequalities(NamedTuple):
    """With a row for each side, or a single one if no entry or row has two."""

    limits: Array
    signs: Array  # of the multipliers: -1 at a lower limit, and 1 at an upper one
    exist: Array

    @classmethod
    def of(cls, limits: Array, sides: int) -> "Inequalities":
        if sides == 2:
            signs, ends = jnp.asarray([[-1], [1]], limits.dtype), limits
        else:
            signs = jnp.where(jnp.isfinite(limits[1:]), 1, -1).astype(limits.dtype)
            ends = faced(signs, limits)
        return cls(ends, signs, jnp.isfinite(ends) & (limits[0] != limits[1]))

    def room(self, limited: Array) -> Array:
        return self.signs * (self.limits - limited)

    def side(self, flags: Array) -> Array:
        """For each entry or row the sign of the inequality that is flagged, or 0."""
        signs = jnp.where(flags & self.exist, self.signs, 0)
        return jnp.where(signs[-1] != 0, signs[-1], signs[0])

    def opposite(self, values: Array) -> Array:
        return values[::-1] if len(values) == 2 else jnp.zeros_like(values)
