"""Sums of norms over groups of entries."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array, PyTree, Scalar, rounding, static, tree
from optjax.core.checks import as_inexact, as_parameter, as_scalar, is_traced, per_entry
from optjax.core.data.reading import read_numbers
from optjax.core.groups import Blocks, Groups, Labelled, Partition, Whole, least_in_parts, onto_l1_balls, part_norms
from optjax.functions import Function, Norm, Weighted, gauge, is_scalar
from optjax.functions.dual_prox import composed_prox
from optjax.functions.sums import Delegating
from optjax.linalg.gram import take
from optjax.linops.selection import Selection
from optjax.prox.elementwise import L1
from optjax.prox.merged import TwoNorms

_MOST_NEWTON_STEPS = 50  # a handful suffice; this only ends a loop on NaN
_DEGENERATE = 1e-6  # what the inner solve is sure to reach


class _SumOfNorms(Weighted, Norm):
    def _parts(self, x: PyTree) -> tuple[Partition, Any]:
        """The partition of `tree.ravel(x)`, and each part's weight."""
        return Whole(), self.lam


class SumOfL2(_SumOfNorms):
    takes_entry_steps = True

    def __call__(self, x: PyTree) -> Array:
        parts, weights = self._parts(x)
        return jnp.sum(weights * part_norms(parts, tree.ravel(x)[0]))

    def _fractions(self, x: PyTree, step: PyTree) -> tuple[Array, Array]:
        """The share of each entry that the prox keeps, and the share that it takes."""
        (parts, weights), entries = self._parts(x), tree.ravel(x)[0]
        if is_scalar(step):
            norms, thresholds = part_norms(parts, entries), step * weights
            shares = tree.ratio(thresholds, jnp.maximum(norms, thresholds))
            taken = parts.expand(jnp.where(norms < thresholds, 1, shares))
            return 1 - taken, taken
        fill = lambda s, leaf: jnp.broadcast_to(s, leaf.shape).astype(tree.real_dtype(leaf))
        steps = tree.ravel(tree.tmap(fill, per_entry("step", step, x), x))[0]
        thresholds = steps * parts.expand(weights + jnp.zeros_like(parts.sum(steps)))
        radii = parts.expand(_shrunk_norms(parts, tree.magnitude(entries), thresholds))
        return tree.ratio(radii, radii + thresholds, 1), tree.ratio(thresholds, radii + thresholds)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        entries, unravel = tree.ravel(x)
        return unravel(entries * self._fractions(x, step)[0])

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        entries, unravel = tree.ravel(x)
        return unravel(entries * self._fractions(x, step)[1])

    def merged_with(self, other: Function) -> Function | None:
        return TwoNorms(other, self) if isinstance(other, L1) else None

    def conjugate_gauge(self, v: PyTree) -> Array:
        parts, weights = self._parts(v)
        return jnp.max(gauge(part_norms(parts, tree.ravel(v)[0]), weights))


def _shrunk_norms(parts: Partition, sizes: Array, thresholds: Array) -> Array:
    """Each part's norm `r` after a prox with unequal steps: the root of `‖sizes / (r + thresholds)‖ = 1`, or 0.

    The reciprocal of that norm is concave in `r`, so Newton's method climbs to the root from below.
    """

    def newton(radii: Array, sizes: Array, thresholds: Array) -> Array:
        spans = parts.expand(radii) + thresholds
        shares = tree.ratio(sizes, spans) ** 2
        squared, slope = parts.sum(shares), parts.sum(tree.ratio(shares, spans))
        following = radii + tree.ratio(squared, slope) * (tree.safe_sqrt(squared) - 1)
        return jnp.where(following <= 0, 0, following)

    def climb(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        radii = newton(carry[0], *fixed)
        return radii, jnp.any(radii > carry[0] * (1 + tree.epsilon(sizes) ** 0.5)), carry[2] + 1

    fixed = jax.lax.stop_gradient((sizes, thresholds))
    below = jnp.maximum(part_norms(parts, fixed[0]) - parts.max(fixed[1]), parts.max(fixed[0] - fixed[1]))
    start = jnp.maximum(below, 0), jnp.asarray(True), jnp.int32(0)
    radii = jax.lax.while_loop(lambda carry: carry[1] & (carry[2] < _MOST_NEWTON_STEPS), climb, start)[0]
    # Two steps from the root carry its first three derivatives.
    return newton(newton(radii, sizes, thresholds), sizes, thresholds)


class _EvenGroups(SumOfL2):
    """A group penalty for steps that are equal within each group, where the prox has a formula."""

    parts: Partition

    def _parts(self, x: PyTree) -> tuple[Partition, Array]:
        return self.parts, self.lam

    def admissible_steps(self, steps: Array) -> Array:
        return least_in_parts(self.parts, steps)

    def _fractions(self, x: Array, step: PyTree) -> tuple[Array, Array]:
        thresholds = jnp.ravel(step) * (self.parts.expand(self.lam) if jnp.ndim(self.lam) else self.lam)
        squares = self.parts.sum(jnp.square(tree.ratio(x.ravel(), thresholds)))
        taken = jnp.where(thresholds == 0, 0, self.parts.expand(jax.lax.rsqrt(jnp.maximum(squares, 1))))
        return 1 - taken, taken


class SumOfLinf(_SumOfNorms):
    def __call__(self, x: PyTree) -> Array:
        parts, weights = self._parts(x)
        return jnp.sum(weights * parts.max(tree.magnitude(tree.ravel(x)[0])))

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        (parts, weights), (entries, unravel) = self._parts(x), tree.ravel(x)
        sizes, radii = tree.magnitude(entries), step * weights
        inside = parts.expand((parts.sum(sizes) < radii) * 1.0)
        return unravel(tree.with_magnitude(entries, onto_l1_balls(parts, sizes, radii), inside))

    def conjugate_gauge(self, v: PyTree) -> Array:
        parts, weights = self._parts(v)
        return jnp.max(gauge(parts.sum(jnp.abs(tree.ravel(v)[0])), weights))


class _Grouped(_SumOfNorms):
    groups: Groups
    weights: Array | None

    def __init__(self, lam: Scalar, groups: Any, weights: Any = None) -> None:
        self.lam, self.groups = as_scalar("lam", lam), Groups(groups)
        self.weights = None if weights is None else as_parameter("weights", as_inexact("weights", weights))
        if self.weights is not None and is_traced(groups):
            self.groups = self.groups._replace(count=self.weights.size)
        if self.weights is not None and self.weights.shape != (self.groups.count,):
            raise ValueError(f"weights has shape {self.weights.shape}, but there are {self.groups.count} groups")

    def _parts(self, x: PyTree) -> tuple[Partition, Any]:
        return self.groups.over(x), self.lam if self.weights is None else self.lam * self.weights


class GroupL1(_Grouped, SumOfL2):
    """The group lasso penalty, which sets whole groups to zero.

        lam Σ_g weights_g ‖x_g‖₂

    Args:
        lam: the weight, a number that is not negative.
        groups: a label for each entry of `x`, or for each row. Groups may have any sizes, and need not be contiguous.
        weights: a number for each label, in sorted order; by default 1.

    Example:
        >>> from optjax import prox
        >>> print(prox.GroupL1(2.5, [0, 0, 1]).prox([3.0, 4.0, 0.5]))
        [1.5 2.  0. ]
    """

    def block_labels(self, x: PyTree) -> PyTree:
        return self.groups.labels

    def _blocks(self, x: PyTree) -> Partition:
        return self.groups.over(x)

    def restricted(self, x: Array, rows: Array | None) -> Function | None:
        (parts, weights), even = self._parts(x), lambda *fields: _EvenGroups._unflatten((), fields)
        if rows is None:
            return even(weights, parts)
        if isinstance(parts, Blocks) and parts.axis == 1 and parts.shape[0] == len(x):  # each row is a group
            weights = take(weights, rows) if jnp.ndim(weights) else weights
            return even(weights, Blocks((len(rows), parts.shape[1]), 1))
        labels = parts.labels if isinstance(parts, Labelled) else parts.expand(jnp.arange(self.groups.count))
        labels = take(labels.reshape(x.shape), rows).ravel()
        # Naming a group after its first entry keeps the cost independent of how many groups were left out.
        first = jnp.full(self.groups.count, labels.size).at[labels].min(jnp.arange(labels.size))[labels]
        return even(weights[labels] if jnp.ndim(weights) else weights, Labelled(first, labels.size))


class GroupLinf(_Grouped, SumOfLinf):
    """The sum of the groups' largest magnitudes.

        lam Σ_g weights_g ‖x_g‖_∞

    Args:
        lam: the weight, a number that is not negative.
        groups: a label for each entry of `x`, or for each row. Groups may have any sizes, and need not be contiguous.
        weights: a number for each label, in sorted order; by default 1.

    Example:
        >>> from optjax import prox
        >>> print(prox.GroupLinf(1.0, [0, 0, 1])([3.0, -4.0, 0.5]))
        4.5
    """


class SparseGroupL1(Delegating):
    """The sum of `L1` and `GroupL1`, which sets both groups and single entries to zero.

        l1·‖x‖₁ + lam Σ_g weights_g ‖x_g‖₂

    Args:
        l1: the weight of the entries: one number, or one for each.
        lam: the weight of the groups.
        groups: a label for each entry of `x`, or for each row. Groups may have any sizes, and need not be contiguous.
        weights: a number for each label, in sorted order; by default 1.

    Example:
        >>> from optjax import prox
        >>> print(prox.SparseGroupL1(1.0, 2.5, [0, 0, 1]).prox([4.0, 5.0, 2.0]))
        [1.5 2.  0. ]
    """

    entries: L1
    groups: GroupL1

    def __init__(self, l1: PyTree, lam: Scalar, groups: Any, weights: Any = None) -> None:
        self.entries, self.groups = L1(l1), GroupL1(lam, groups, weights)

    @property
    def _equivalent(self) -> Function:
        return TwoNorms(self.entries, self.groups)

    def summands(self) -> list[Function]:
        return [self.entries, self.groups]


class OverlappingGroupL1(Norm):
    """The group lasso penalty for groups that share entries.

        lam Σ_g weights_g ‖x_g‖₂

    The prox has no formula: it is solved to rounding error at each call.

    Args:
        lam: the weight, a number that is not negative.
        groups: a list of lists of indices.
        weights: a number for each group; by default 1.

    Example:
        >>> from optjax import prox
        >>> print(prox.OverlappingGroupL1(1.0, [[0, 1], [1, 2]])([3.0, 4.0, 0.0]))
        9.0
    """

    copies: GroupL1  # acts on the entries of all groups, laid end to end
    indices: Array
    length: int = static()  # that x must have at least
    overlap: int = static()  # the most groups that hold one entry
    is_homogeneous = False  # its gauge is only a bound

    def __init__(self, lam: Scalar, groups: Sequence[Sequence[int]], weights: Any = None) -> None:
        members = [read_numbers("each group", group) for group in groups]
        if not members or any(m.ndim != 1 or m.size == 0 or m.dtype.kind not in "iu" or m.min() < 0 for m in members):
            raise ValueError("groups must be a list of non-empty lists of non-negative indices")
        indices = np.concatenate(members)
        self.copies = GroupL1(lam, np.repeat(np.arange(len(members)), [m.size for m in members]), weights)
        self.indices = jnp.asarray(indices, jnp.int32)
        self.length, self.overlap = int(indices.max()) + 1, int(np.bincount(indices).max())

    def _selection(self, entries: Array) -> Selection:
        if entries.size < self.length:
            raise ValueError(f"groups holds the index {self.length - 1}, but x has only {entries.size} entries")
        return Selection(self.indices, entries.size, entries.dtype)

    def __call__(self, x: PyTree) -> Array:
        entries = tree.ravel(x)[0]
        return self.copies(self._selection(entries).apply(entries))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        entries, unravel = tree.ravel(x)
        selection = self._selection(entries)
        point, _ = composed_prox(selection, self.copies.rescaled(step).conjugate(), entries, self.overlap)
        # What is left of a group that the dual cancels is the error of the inner solve.
        parts = self.copies._parts(self.indices)[0]
        noise = max(rounding.SOLVE * tree.epsilon(x), _DEGENERATE) * jnp.max(jnp.abs(entries - point))
        cancelled = parts.expand((parts.max(jnp.abs(selection.apply(point))) < noise) * 1.0)
        return unravel(jnp.where(selection.adjoint(cancelled) > 0, 0, point))

    def _bearers(self, selection: Selection) -> tuple[Array, Array]:
        """Whether each copy is in a group with a weight, and in how many such groups each entry is."""
        parts, weights = self.copies._parts(self.indices)
        bears = parts.expand((weights + jnp.zeros(self.copies.groups.count) > 0) * 1.0)
        return bears, selection.adjoint(bears)

    def conjugate_project(self, v: PyTree) -> PyTree:
        # For an entry in no group, `v - prox(v)` can leave a rounding error where only 0 is feasible.
        entries, unravel = tree.ravel(self.prox_residual(v, 1.0))
        return unravel(jnp.where(self._bearers(self._selection(entries))[1] > 0, entries, 0))

    def conjugate_gauge(self, v: PyTree) -> Array:
        outside = tree.ravel(self.prox(v))[0]
        selection = self._selection(outside)
        # What lies outside the dual ball is shared among the groups that can bear it.
        bears, bearers = self._bearers(selection)
        stray = gauge(jnp.max(jnp.abs(outside) * (bearers == 0)), 0.0)
        return 1 + stray + self.copies.conjugate_gauge(bears * selection.apply(tree.ratio(outside, bearers)))
