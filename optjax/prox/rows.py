"""A penalty on some rows of the coefficients, with the other rows held at zero."""

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.checks import per_entry
from optjax.core.groups import Blocks, Labelled, Partition
from optjax.core.module import modules_in
from optjax.core.tree import PyTree
from optjax.functions.algebra import Scaled
from optjax.functions.base import Function
from optjax.functions.penalty import Zero
from optjax.functions.sums import Sum
from optjax.linalg.gram import take
from optjax.prox.elementwise import L1, ElasticNet, SquaredL2
from optjax.prox.groups import GroupL1, SparseGroupL1, SumOfL2
from optjax.prox.merged import L1InBox, TwoNorms, WithSquare
from optjax.sets import Box, NonNegative

# Exact types, since a user's subclass may mean something else.
_ENTRYWISE = (Zero, L1, SquaredL2, ElasticNet, Box, NonNegative)
_COMPOUND = (Scaled, L1InBox, TwoNorms, WithSquare)


def _plain(g: Function) -> Function:
    return (g._equivalent or g) if type(g) in (Sum, SparseGroupL1) else g  # type: ignore[attr-defined]


def is_rowwise(g: Function) -> bool:
    """Whether `on_rows` knows `g`: a convex sum over entries or groups, with a prox."""
    g = _plain(g)
    if type(g) in _COMPOUND:
        return all(is_rowwise(part) for part in g._flatten()[0] if isinstance(part, Function))
    return type(g) in (*_ENTRYWISE, GroupL1)


def on_rows(g: Function, rows: Array | None, coef: Array) -> Function:
    """`g` as a function of `coef[rows]`, or of all rows for None. Its prox takes admissible steps only."""
    g = _plain(g)
    if isinstance(g, GroupL1):
        return _groups_on_rows(g, rows, coef)

    def cut(name: str) -> PyTree:
        field = getattr(g, name)
        if isinstance(field, Function):
            return on_rows(field, rows, coef)
        field = per_entry(name, field, coef)
        return field if rows is None or not jnp.ndim(field) else take(jnp.broadcast_to(field, coef.shape), rows)

    return g._replace(**{name: cut(name) for name in g._leaf_names})


def pooled(g: Function, entries: Array) -> Array:
    """For each row, the sum of `entries` over the row and over the groups of `g` that reach into it."""
    for part in modules_in(g):
        if isinstance(part, GroupL1):
            groups = part.groups.over(entries)
            entries = groups.expand(groups.sum(entries.ravel())).reshape(entries.shape)
    return entries.reshape(len(entries), -1).sum(axis=1)


class _EvenGroups(SumOfL2):
    """A group penalty for steps that are equal within each group, where the prox has a formula."""

    parts: Partition

    def _parts(self, x: PyTree) -> tuple[Partition, Array]:
        return self.parts, self.lam

    def admissible_steps(self, steps: Array) -> Array:
        return -self.parts.expand(self.parts.max(-steps.ravel())).reshape(steps.shape)

    def _fractions(self, x: Array, step: PyTree) -> tuple[Array, Array]:
        thresholds = jnp.ravel(step) * (self.parts.expand(self.lam) if jnp.ndim(self.lam) else self.lam)
        squares = self.parts.sum(jnp.square(tree.ratio(x.ravel(), thresholds)))
        taken = jnp.where(thresholds == 0, 0, self.parts.expand(jax.lax.rsqrt(jnp.maximum(squares, 1))))
        return 1 - taken, taken


def _groups_on_rows(g: GroupL1, rows: Array | None, coef: Array) -> Function:
    parts, weights = g._parts(coef)
    if rows is None:
        return _EvenGroups(weights, parts)
    if isinstance(parts, Blocks) and parts.axis == 1 and parts.shape[0] == len(coef):  # each row is a group
        return _EvenGroups(
            take(weights, rows) if jnp.ndim(weights) else weights, Blocks((len(rows), parts.shape[1]), 1)
        )
    labels = parts.labels if isinstance(parts, Labelled) else parts.expand(jnp.arange(g.groups.count))
    labels = take(labels.reshape(coef.shape), rows).ravel()
    # Naming a group after its first entry keeps the cost independent of how many groups were left out.
    first = jnp.full(g.groups.count, labels.size).at[labels].min(jnp.arange(labels.size))[labels]
    return _EvenGroups(weights[labels] if jnp.ndim(weights) else weights, Labelled(first, labels.size))
