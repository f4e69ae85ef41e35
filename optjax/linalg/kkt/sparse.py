"""A sparse factorisation of the conditions in `dense`. Their matrix is quasi-definite, so any order of pivots will do:

[Q + D  Bᵀ]
[  B   -I ],    B = √W·K
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array
from optjax.linalg.kkt.dense import Solve, in_roots
from optjax.linalg.kkt.elimination import Plan, plan
from optjax.linalg.kkt.matrices import Listed
from optjax.linops.patterned import Pattern


def _read(table: Array, places: Any) -> Array:
    return table.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _added(table: Array, places: Any, values: Array) -> Array:
    return table.at[places].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _sweep(table: Array, change: Callable[[Array, Any], tuple[Array, Array]], chunks: Any, reverse: bool) -> Array:
    """Add the `change` for each chunk in turn. Writing first and carrying the next read spares a copy of the table."""

    def turn(carry: Any, chunk: Any) -> tuple[Any, None]:
        table = _added(carry[0], *carry[1])
        return (table, change(table, chunk)), None

    length = jax.tree.leaves(chunks)[0].shape[-1]
    nothing = jnp.zeros(length, jnp.int32), jnp.zeros(length, table.dtype)
    table, last = jax.lax.scan(turn, (table, nothing), chunks, reverse=reverse)[0]
    return _added(table, *last)


def _permutation(swaps: Array) -> Array:
    """Where each row has come from. JAX's own loop takes as long as a small factorisation, at eight kernels a swap."""

    def undo(places: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.where((places == pair[0]) | (places == pair[1]), pair[0] + pair[1] - places, places), None

    rows = jnp.arange(len(swaps), dtype=swaps.dtype)
    return jax.lax.scan(undo, rows, (rows, swaps), reverse=True)[0]


@dataclasses.dataclass(frozen=True, eq=False)
class ByElimination:
    plan: Plan
    lower: np.ndarray  # the entries of Q that are on or below its diagonal
    places: np.ndarray  # in the plan, of those, of the entries of K and of the diagonal

    softness, damping, shows_curvature = 0.5, 0.5, False  # see `system`

    @classmethod
    def planned(cls, of_Q: Pattern, of_K: Pattern, largest_core: int) -> "ByElimination | None":
        count, columns = of_K.shape
        lower, diagonal = np.flatnonzero(of_Q.rows >= of_Q.columns).astype(np.int32), np.arange(columns + count)
        rows = np.concatenate([of_Q.rows[lower], columns + of_K.rows, diagonal])
        others = np.concatenate([of_Q.columns[lower], of_K.columns, diagonal])
        found = plan(rows, others, columns + count, largest_core)
        return found and cls(found, lower, found.entries_at(rows, others))

    def factorise(self, Q: Listed, K: Listed, D: Array, W: Array, shift: Array) -> Solve:
        order, core, keys, updates, terms, _ = self.plan
        first, rank, roots = len(order) - core, np.argsort(order).astype(np.int32), jnp.sqrt(W)
        entries = jnp.concatenate([Q.values[self.lower], _read(roots, K.pattern.rows) * K.values, D, -jnp.ones_like(W)])
        table = _added(jnp.zeros(first + len(keys) + core**2 + 2, D.dtype).at[-2].set(1), self.places, entries)
        update = lambda table, at: (at[0], -_read(table, at[1]) * (_read(table, at[2]) / _read(table, at[3])))
        table = _sweep(table, update, updates, reverse=False)

        half = table[first + len(keys) : -2].reshape(core, core)
        whole = half + jnp.tril(half, -1).T
        units = jax.lax.rsqrt(jnp.abs(jnp.diagonal(whole)) + jnp.finfo(D.dtype).tiny)
        factors, swaps, _ = jax.lax.linalg.lu((units[:, None] * whole * units).T)  # laid out as LAPACK wants it
        permutation = _permutation(swaps)
        is_term = terms[:, 0] < len(order)
        multiples = jnp.where(is_term, _read(table, terms[:, 2]) / _read(table, terms[:, 1] * is_term), 0)
        pivots, chunks = table[:first], (terms[:, 0], terms[:, 1], multiples)

        def solve(force: Array, stretch: Array) -> tuple[Array, Array]:
            v = jnp.pad(_read(jnp.concatenate([force, stretch]), order.astype(np.int32)), (0, 1))
            v = _sweep(v, lambda v, at: (at[0], -at[2] * _read(v, at[1])), chunks, reverse=False)
            middle = _read(units * v[first:-1], permutation)
            middle = jax.lax.linalg.triangular_solve(factors, middle, left_side=True, lower=True, unit_diagonal=True)
            middle = jax.lax.linalg.triangular_solve(factors, middle, left_side=True, lower=False)
            v = jnp.concatenate([v[:first] / pivots, units * middle, v[-1:]])
            v = _read(_sweep(v, lambda v, at: (at[1], -at[2] * _read(v, at[0])), chunks, reverse=True), rank)
            return v[: len(force)], v[len(force) :]

        return in_roots(solve, K, roots)
