"""Control flow that stays cheap under `jax.vmap`, where a plain `cond` runs both branches."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array

from optjax.core import tree

T = TypeVar("T")

with jax.core.eval_context():
    _UNTRACED = jax.extend.core.find_top_trace(())


def is_eager() -> bool:
    """Whether no transformation is under way."""
    return jax.extend.core.find_top_trace(()) is _UNTRACED


@jax.custom_batching.custom_vmap
def lane_max(value: Array) -> Array:
    """`value`, or under `vmap` its maximum over all lanes, as one unbatched number."""
    return value


@lane_max.def_vmap
def _lane_max_batched(axis_size: int, in_batched: Any, value: Array) -> tuple[Array, bool]:
    return lane_max(jnp.max(value, axis=0)), False


@jax.custom_batching.custom_vmap
def _lanes(value: Array, count: Array) -> Array:
    return count


@_lanes.def_vmap
def _lanes_batched(axis_size: int, in_batched: Any, value: Array, count: Array) -> tuple[Array, bool]:
    return _lanes(value[0], count * axis_size), False


def lane_count(value: Array) -> Array:
    """In how many lanes of the `vmap`s around it `value` differs. To the compiler this is a constant."""
    return _lanes(jax.lax.stop_gradient(value), jnp.int32(1))


@jax.custom_batching.custom_vmap
def shared_like(value: T, other: Array) -> T:
    """`value`, or that of the first lane in each `vmap` whose lanes share `other`."""
    return value


@shared_like.def_vmap
def _shared_like_batched(axis_size: int, in_batched: Any, value: Any, other: Array) -> tuple[Any, Any]:
    if in_batched[1]:
        return value, in_batched[0]
    first = jax.tree.map(lambda leaf, is_batched: leaf[0] if is_batched else leaf, value, in_batched[0])
    return shared_like(first, other), jax.tree.map(lambda _: False, value)


@jax.custom_batching.custom_vmap
def from_sound_lane(values: T, is_sound: Array) -> T:
    """`values`, or in a lane of a `vmap` that is not sound those of one that is. What the lanes share stays shared."""
    return values


@from_sound_lane.def_vmap
def _from_sound_lane_batched(axis_size: int, in_batched: Any, values: Any, is_sound: Array) -> tuple[Any, Any]:
    is_sound = jnp.broadcast_to(is_sound, axis_size)
    first = jnp.argmax(is_sound)

    def replaced(leaf: Array, is_batched: bool) -> Array:
        return jnp.where(tree.along_rows(is_sound, leaf), leaf, leaf[first]) if is_batched else leaf

    taken = jax.tree.map(replaced, values, in_batched[0])
    return from_sound_lane(taken, jnp.any(is_sound)), in_batched[0]


def differs_by_lane(leaves: list[Any], lane: Any) -> list[bool]:
    """Inside a `vmap` over `lane`, whether each of `leaves` depends on it."""
    traced, flags = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}, {}
    probe = jax.custom_batching.custom_vmap(lambda *_: jnp.zeros(()))

    @probe.def_vmap
    def record(axis_size: int, in_batched: Any, *args: Any) -> tuple[Array, bool]:
        flags.update(in_batched[0])
        return jnp.zeros(()), False

    probe(*jax.lax.stop_gradient((traced, lane)))
    return [flags.get(index, False) for index in range(len(leaves))]


def by_lane(value: T, flag: Array) -> T:
    """`value`, with a copy for each lane of the `vmap`s in which `flag` differs.

    `vmap` traces a loop's body again each time that it finds more of the carry to differ by lane.
    """
    return tree.tmap(lambda leaf: jax.lax.select(flag, leaf, leaf), value)


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition`, else `value`. Under `vmap` the work is skipped unless a lane needs it."""
    apply = lambda value: tree.select(condition, change(value), value)
    return jax.lax.cond(lane_max(jnp.asarray(condition)), apply, lambda value: value, value)


def while_sharing(
    go_on: Callable[[T], Array], step: Callable[..., tuple[T, Any]], own: T, shared: Any
) -> tuple[T, Any]:
    """A `while` loop over `step(own, shared)`, in which `vmap` copies `shared` only if it comes to differ by lane."""
    if shared is None:
        return jax.lax.while_loop(go_on, lambda own: step(own, None)[0], own), None

    def advance(pair: tuple[T, Any]) -> tuple[T, Any]:
        (new, shared), goes_on = step(*pair), go_on(pair[0])
        return tree.select(goes_on | (lane_count(goes_on) == 1), new, pair[0]), shared

    return jax.lax.while_loop(lambda pair: lane_max(go_on(pair[0])), advance, (own, shared))


def repeat_while(go_on: Callable[[T], Array], step: Callable[[T], T], value: T, most: int) -> T:
    """A `while` loop of at most `most` steps, which reverse mode can differentiate."""
    return jax.lax.scan(lambda value, _: (when(go_on(value), step, value), None), value, length=most)[0]
