"""Vectors with few non-zeros."""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, static, tree
from optjax.core.checks import as_count, as_scalar, is_traced, require_real
from optjax.core.groups import Whole, onto_simplices
from optjax.sets.base import Set


def _highest(owner: Any, scores: Array) -> Array:
    """Whether each entry is among the `owner.k` with the highest scores. NaN is kept, so that it shows."""
    candidates = scores.size if owner.most is None else min(owner.most, scores.size)
    order = jax.lax.top_k(jax.lax.stop_gradient(scores), candidates)[1]
    return jnp.zeros(scores.size, bool).at[order].set(jnp.arange(candidates) < owner.k) | jnp.isnan(scores)


class Sparse(Set):
    """Points with few non-zero entries. It is not convex. Among entries of equal size the first are kept.

        Σ_i [x_i ≠ 0] ≤ k

    Args:
        k: the most entries that may be non-zero.

    Example:
        >>> from optjax import sets
        >>> print(sets.Sparse(1).project([1.0, -3.0, 2.0]))
        [ 0. -3.  0.]
    """

    k: Any
    most: int | None = static(repr=False)  # k, where it is known before tracing

    convex = False
    limits_nonzeros = True

    def __init__(self, k: int) -> None:
        self.k = as_count("k", k, 0)
        self.most = None if is_traced(k) else self.k

    def project(self, x: PyTree) -> PyTree:
        entries, unravel = tree.ravel(x)
        return unravel(jnp.where(_highest(self, jnp.abs(entries)), entries, 0))


class SparseSimplex(Set):
    """The points of a `Simplex` that have few non-zero entries. It is not convex.

        x ≥ 0,    Σ_i x_i = total,    Σ_i [x_i ≠ 0] ≤ k

    The projection keeps the `k` largest entries and projects them.

    Args:
        k: the most entries that may be non-zero.
        total: the sum of the entries.

    Example:
        >>> from optjax import sets
        >>> print(sets.SparseSimplex(2).project([1.0, 0.5, 0.4]))
        [0.75 0.25 0.  ]

    References:
        - Kyrillidis, Becker, Cevher and Koch (2013). Sparse projections onto the simplex. ICML.
    """

    k: Any
    total: Scalar
    most: int | None = static(repr=False)  # k, where it is known before tracing

    convex = False

    def __init__(self, k: int, total: Scalar = 1.0) -> None:
        self.k, self.total = as_count("k", k), as_scalar("total", total)
        self.most = None if is_traced(k) else self.k

    def project(self, x: PyTree) -> PyTree:
        require_real(self, x)
        entries, unravel = tree.ravel(x)
        kept = _highest(self, entries)
        return unravel(jnp.where(kept, onto_simplices(Whole(), jnp.where(kept, entries, -jnp.inf), self.total), 0))
