"""A step that lowers a convex quadratic model within bounds, by minimising it on ever smaller faces of the box."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from optjax.core import Array, lane_max, rounding, tree
from optjax.core.autodiff import graft
from optjax.core.differences import map_over

_LENGTHS = 1, 1 / 2, 1 / 4, 1 / 16, 1 / 128  # tried along the projected path, besides that of its first bend


class QuadraticModel(Protocol):
    """A pytree that describes a strictly convex quadratic of the step `d`."""

    def change(self, d: Array) -> Array:
        """The model at `d`, less that at 0."""

    def minimiser(self, fixed: Array, d: Array) -> Array:
        """The lowest point that agrees with `d` where `fixed` is true."""


class Room(NamedTuple):
    """How far a step may go in each entry: `below ≤ 0 ≤ above`."""

    below: Array
    above: Array

    @classmethod
    def around(cls, x: Array, lower: Array, upper: Array) -> "Room":
        # A little too far, so that clipping puts an entry exactly on its bound.
        beyond = 1 + rounding.FORMULA * tree.epsilon(x)
        return cls(beyond * (lower - x), beyond * (upper - x))

    def scaled(self, factors: Array) -> "Room":
        times = lambda end: jnp.where(jnp.isinf(end), end, jnp.where(jnp.isinf(end), 0, end) * factors)
        return Room(*map(times, self))

    def held(self, gradient: Array) -> Array:
        """The entries that are on a bound, with the gradient pushing them out."""
        return (self.below == 0) & (gradient > 0) | (self.above == 0) & (gradient < 0) | (self.below == self.above)

    def reach(self, start: Array | float, direction: Array) -> Array:
        """For each entry, the multiple of `direction` that takes `start` to its bound."""
        return tree.ratio(jnp.where(direction < 0, self.below, self.above) - start, direction, jnp.inf)


def step_within(model: QuadraticModel, room: Room | None, gradient: Array, most_faces: int) -> Array:
    """The minimiser on the face that `gradient` leaves free. Entries that meet a bound on the way there stay on it."""
    if room is None:
        return model.minimiser(jnp.zeros(gradient.shape, bool), jnp.zeros_like(gradient))
    frozen, ends, gradient = jax.lax.stop_gradient((model, room, gradient))

    def next_face(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        d, fixed, _, faces = carry
        way = jnp.where(fixed, 0, frozen.minimiser(fixed, d) - d)
        reach = ends.reach(d, way)
        first = jnp.minimum(jnp.min(reach), 1)
        along = lambda t: jnp.where(reach <= t, jnp.where(way < 0, ends.below, ends.above), d + t * way)
        lengths = jnp.maximum(jnp.array([*_LENGTHS, 0], d.dtype), first)
        lowest = lambda: lengths[jnp.argmin(map_over(lambda t: frozen.change(along(t)), lengths))]
        length = jax.lax.cond(lane_max(first < 1), lowest, lambda: first)
        return along(length), fixed | (reach <= length), first < 1, faces + 1

    start = jnp.zeros_like(gradient), ends.held(gradient), jnp.asarray(True), jnp.int32(0)
    d, fixed, _, _ = jax.lax.while_loop(lambda carry: carry[2] & (carry[3] < most_faces), next_face, start)
    on_bounds = jnp.where(fixed, jnp.where(d == ends.below, room.below, room.above), 0)
    return graft(d, model.minimiser(fixed, on_bounds))
