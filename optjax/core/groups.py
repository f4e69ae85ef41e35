"""Partitions of a vector's entries, with sums, norms and simplex projections over each part."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optjax.core import tree
from optjax.core.checks import is_traced
from optjax.core.control import when
from optjax.core.data.reading import read_labels
from optjax.core.module import Module, brief, static
from optjax.core.tree import PyTree

_SHORT_LINE = 8  # up to this length, adding the entries one by one fuses into one kernel


class Partition(Module):
    """`sum` and `max` give one number for each part, and `expand` hands it back to the part's entries."""

    sum: ClassVar[Callable[..., Array]]
    max: ClassVar[Callable[..., Array]]
    expand: ClassVar[Callable[..., Array]]


class Whole(Partition):
    """All entries in one part."""

    def sum(self, entries: Array) -> Array:
        return jnp.sum(entries)

    def max(self, entries: Array) -> Array:
        return jnp.max(entries)

    def expand(self, numbers: Array) -> Array:
        return numbers


class Blocks(Partition):
    """The entries as an array of `shape`, with each line along `axis` a part. Far faster than labels."""

    shape: tuple[int, int] = static()
    axis: int = static()

    def _fold(self, entries: Array, combine: Any, reduce: Any) -> Array:
        grid = entries.reshape(self.shape)
        if self.shape[self.axis] > _SHORT_LINE:
            return reduce(grid, axis=self.axis)
        lines = jnp.unstack(grid, axis=self.axis)
        return functools.reduce(combine, lines)

    def sum(self, entries: Array) -> Array:
        return self._fold(entries, jnp.add, jnp.sum)

    def max(self, entries: Array) -> Array:
        return self._fold(entries, jnp.maximum, jnp.max)

    def expand(self, numbers: Array) -> Array:
        return jnp.broadcast_to(jnp.expand_dims(numbers, self.axis), self.shape).ravel()


class Labelled(Partition):
    """Parts of any sizes, numbered from 0."""

    labels: Array
    count: int = static()

    def sum(self, entries: Array) -> Array:
        return jax.ops.segment_sum(entries, self.labels, self.count)

    def max(self, entries: Array) -> Array:
        return jnp.full(self.count, jnp.finfo(entries.dtype).min).at[self.labels].max(entries)

    def expand(self, numbers: Array) -> Array:
        return numbers.at[self.labels].get(mode="fill", fill_value=jnp.nan, wrap_negative_indices=False)


class Groups(Module):
    """A user's group labels: one for each entry of x, or for each row."""

    labels: PyTree  # renumbered from 0 in sorted order
    count: int = static()
    blocks: Blocks | None  # if the labels follow a regular pattern

    def __init__(self, labels: Any) -> None:
        is_label = lambda item: item is None or (jax.tree_util.all_leaves([item]) and not hasattr(item, "__array__"))
        is_list = lambda node: (
            isinstance(node, list | tuple | range) and all(np.isscalar(item) or is_label(item) for item in node)
        )
        leaves, structure = jax.tree.flatten(labels, is_leaf=is_list)
        if is_traced(leaves):  # they cannot be renumbered, so they must lie below the number of entries
            self.labels, self.count, self.blocks = labels, tree.size(labels), None
            return
        if isinstance(labels, list) and all(map(is_list, labels)) and len({len(row) for row in labels}) == 1:
            leaves, structure = jax.tree.flatten(read_labels("groups", labels))
        if len(leaves) > 1 and isinstance(labels, list) and all(map(is_list, labels)):
            raise ValueError("groups needs a label for each entry; for lists of indices use prox.OverlappingGroupL1")
        leaves = [read_labels("groups", leaf) for leaf in leaves]
        joined = np.concatenate([leaf.ravel() for leaf in leaves]) if leaves else np.zeros(0)
        if joined.size == 0:
            raise ValueError("groups must hold a label for each entry")
        names, codes = np.unique(joined, return_inverse=True)
        parts = np.split(codes.astype(np.int32), np.cumsum([leaf.size for leaf in leaves])[:-1])
        shaped = [jnp.asarray(part.reshape(leaf.shape)) for part, leaf in zip(parts, leaves, strict=True)]
        self.labels = jax.tree.unflatten(structure, shaped)
        self.count, self.blocks = len(names), _regular(codes, len(names))

    def over(self, x: PyTree) -> Partition:
        """The partition of `tree.ravel(x)`."""
        if isinstance(self.labels, jax.Array) and self.labels.shape == (tree.size(x),):
            return self.blocks or Labelled(self.labels, self.count)
        leaves = jax.tree.leaves(x)
        if isinstance(self.labels, jax.Array) and len(leaves) == 1:  # such as what optax.masked leaves of a tree
            x = leaves[0]
        shapes = [[leaf.shape for leaf in jax.tree.leaves(t)] for t in (self.labels, x)]
        same_tree = len({jax.tree.structure(self.labels), jax.tree.structure(x)}) == 1
        if not same_tree or any(own != other[: len(own)] for own, other in zip(*shapes, strict=True)):
            raise ValueError(
                f"groups must have a label for each entry or row of x: it is {brief(self.labels)} and x is {brief(x)}"
            )
        if self.blocks is not None and shapes[0] == shapes[1]:
            return self.blocks
        if self.blocks is not None and self.blocks.axis == 1 and len(shapes[0]) == 1:
            return Blocks((self.count, tree.size(x) // self.count), 1)
        repeat = lambda labels, leaf: jnp.repeat(labels.ravel(), leaf.size // max(labels.size, 1))
        return Labelled(jnp.concatenate(jax.tree.leaves(tree.tmap(repeat, self.labels, x))), self.count)

    def __repr__(self) -> str:
        return f"{self.count} groups"


def _regular(codes: np.ndarray, count: int) -> Blocks | None:
    width, position = len(codes) // count, np.arange(len(codes))
    if width * count == len(codes) and np.array_equal(codes, position // width):
        return Blocks((count, width), 1)
    is_cyclic = width * count == len(codes) and np.array_equal(codes, position % count)
    return Blocks((width, count), 0) if is_cyclic else None


@jax.custom_jvp
def part_norms(parts: Partition, entries: Array) -> Array:
    """The Euclidean norm of each part, free of overflow and underflow, with derivative 0 at 0."""
    squares, magnitudes = parts.sum(tree.abs2(entries)), jnp.abs(entries)

    def rescaled(_: Array) -> Array:
        peaks = parts.max(magnitudes)
        units = jnp.where((peaks > 0) & (peaks < jnp.inf), peaks, 1)
        return units * jnp.sqrt(parts.sum((magnitudes / parts.expand(units)) ** 2))

    return when(~jnp.all(tree.is_moderate(squares)), rescaled, jnp.sqrt(squares))


@part_norms.defjvp
def _part_norms_jvp(primals: tuple[Partition, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    parts, entries = primals
    norms = part_norms(parts, entries)
    return norms, parts.sum(tree.product(tree.ratio(entries, parts.expand(norms)), tangents[1]))


def onto_simplices(parts: Partition, entries: Array, totals: Any) -> Array:
    """The nearest non-negative entries with the given sum in each part, by Michelot's method, with no sort.

    The threshold rises to the mean excess of the entries above it, until none drops out.
    """
    # With the largest entry at 0, a total far smaller than the entries is not rounded away.
    shifted = entries - parts.expand(parts.max(jax.lax.stop_gradient(entries)))
    fixed, fixed_totals = jax.lax.stop_gradient((shifted, totals))

    def excess(values: Array, support: Array, totals: Any) -> Array:
        count = parts.sum(support.astype(values.dtype))
        return (parts.sum(jnp.where(support, values, 0)) - totals) / jnp.maximum(count, 1)

    def rise(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        threshold = carry[0]
        higher = jnp.minimum(excess(fixed, fixed >= parts.expand(threshold), fixed_totals), 0).astype(fixed.dtype)
        return jnp.maximum(higher, threshold), jnp.any(higher > threshold)

    lowest = (jnp.zeros_like(parts.max(fixed)) - fixed_totals).astype(fixed.dtype)
    threshold = jax.lax.while_loop(lambda carry: carry[1], rise, (lowest, jnp.asarray(True)))[0]
    # One more step on the final support corrects the threshold's rounding and carries the derivative.
    support, above = fixed >= parts.expand(threshold), shifted - parts.expand(threshold)
    above -= parts.expand(excess(above, support, totals))
    return jnp.where((fixed < parts.expand(threshold)) | (above < 0), 0, above)


def onto_l1_balls(parts: Partition, magnitudes: Array, radii: Any) -> Array:
    """The nearest magnitudes whose sum in each part is at most its radius."""
    sums = parts.sum(magnitudes)
    inside = (sums <= radii) & (radii > 0)
    projected = onto_simplices(parts, magnitudes, jnp.where(inside, jax.lax.stop_gradient(sums), radii))
    return jnp.where(parts.expand(inside * 1.0) > 0, magnitudes, projected)


def least_in_parts(parts: Partition, values: PyTree) -> PyTree:
    entries, unravel = tree.ravel(values)
    return unravel(-parts.expand(parts.max(-entries)))
