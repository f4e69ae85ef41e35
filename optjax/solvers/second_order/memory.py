"""The memory of L-BFGS. With the last moves as the rows of S, the changes of the gradient as those of Y,
R the upper triangle of SYᵀ and D its diagonal, the two-loop recursion is a few matrix products:

    a = R⁻¹Sg,    r = H₀(g - Yᵀa),    Hg = r + SᵀR⁻ᵀ(Da - Yr)
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, tree
from optjax.linops.base import dot


class Memory(NamedTuple):
    moves: Array  # S, oldest first, each scaled so that D = 1; rows not yet filled are 0
    changes: Array  # Y
    products: Array  # R

    @classmethod
    def empty(cls, pairs: int, like: Array) -> "Memory":
        blank = lambda: jnp.zeros((pairs, like.size), like.dtype)
        return cls(blank(), blank(), jnp.eye(pairs, dtype=like.dtype))

    def emptied(self) -> "Memory":
        return self.empty(len(self.moves), self.moves[0])

    def inverse_times(self, first_guess: Callable[[Array], Array], v: Array) -> Array:
        """`Hv`, for the product with `H₀` given."""
        solve = lambda b, trans: jax.scipy.linalg.solve_triangular(self.products, b, trans=trans)
        a = solve(dot(self.moves, v), "N")
        r = first_guess(v - dot(a, self.changes))
        return r + dot(solve(a - dot(self.changes, r), "T"), self.moves)

    def with_pair(self, move: Array, change: Array, shape: Callable[[Array], Array]) -> tuple["Memory", Array, Array]:
        """The next memory, the multiple of `shape` that is its best `H₀`, and whether both may be used."""
        bend, pull = tree.vdot(move, change), tree.vdot(change, shape(change))
        usable = (bend > 0) & (pull > 0) & jnp.isfinite(bend + pull)
        unit = jax.lax.rsqrt(jnp.where(usable, bend, 1))
        push = lambda rows, row: jnp.concatenate([rows[1:], (unit * row)[None]])
        S, Y = push(self.moves, move), push(self.changes, change)
        products = jnp.pad(self.products[1:, 1:], (0, 1)).at[:, -1].set(dot(S, Y[-1]))
        return Memory(S, Y, products), tree.ratio(bend, pull), usable

    def after_search(
        self, move: Array, change: Array, shape: Callable[[Array], Array], size: Array, length: Array
    ) -> tuple["Memory", Array]:
        """The next memory and `size` of `H₀`, after a line search that ended at this `length`."""
        learnt, next_size, usable = self.with_pair(move, change, shape)
        # A search that found nothing discredits the memory, and the next step follows the gradient.
        forgotten = self.emptied(), size * jnp.where(length > 0, length, 1)
        return tree.select(usable, (learnt, next_size), forgotten)


class CompactModel(NamedTuple):
    """The quadratic model, in units in which B₀ = I. With W = [Y; S] and L the strict lower triangle of SYᵀ,

        B = I - WᵀM⁻¹W,    M = [[-I, Lᵀ], [L, SSᵀ]]

    By Woodbury's formula, its minimiser on a face takes a system as small as M.
    """

    gradient: Array
    rows: Array  # W
    middle: Array  # M

    @classmethod
    def of(cls, gradient: Array, memory: Memory, unit: Array) -> "CompactModel":
        S, Y = memory.moves / unit, memory.changes * unit
        lower, squares = jnp.tril(dot(S, Y.T), -1), dot(S, S.T)
        squares += jnp.diag(jnp.diagonal(squares) == 0)  # for rows not yet filled
        middle = jnp.block([[-jnp.eye(len(S), dtype=S.dtype), lower.T], [lower, squares]])
        return cls(gradient * unit, jnp.concatenate([Y, S]), middle)

    def change(self, d: Array) -> Array:
        mapped = dot(self.rows, d)
        return tree.vdot(d, self.gradient + d / 2) - tree.vdot(mapped, jnp.linalg.solve(self.middle, mapped)) / 2

    def minimiser(self, fixed: Array, d: Array) -> Array:
        free_rows, plain = jnp.where(fixed, 0, self.rows), jnp.where(fixed, d, -self.gradient)
        weights = jnp.linalg.solve(self.middle - dot(free_rows, free_rows.T), dot(self.rows, plain))
        return plain + dot(weights, free_rows)
