"""Vectors with few non-zeros."""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import PyTree, static, tree
from optjax.core.checks import as_count, is_traced
from optjax.sets.base import Set


class Sparse(Set):
    """At most `k` non-zero entries. Not convex. Among entries of equal size the first are kept."""

    k: Any
    most: int | None = static(repr=False)  # k, where it is known before tracing

    convex = False
    limits_nonzeros = True

    def __init__(self, k: int) -> None:
        self.k = as_count("k", k, 0)
        self.most = None if is_traced(k) else self.k

    def project(self, x: PyTree) -> PyTree:
        entries, unravel = tree.ravel(x)
        candidates = entries.size if self.most is None else min(self.most, entries.size)
        order = jax.lax.top_k(jnp.abs(jax.lax.stop_gradient(entries)), candidates)[1]
        kept = jnp.zeros(entries.size, bool).at[order].set(jnp.arange(candidates) < self.k)
        return unravel(jnp.where(kept | jnp.isnan(entries), entries, 0))
