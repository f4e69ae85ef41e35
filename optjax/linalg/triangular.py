"""The inverse of a Cholesky factor, by products of blocks.

LAPACK's threads go on spinning after a large factorisation, and would halve the speed of the steps that follow it.
"""

import math

import jax
import jax.numpy as jnp

from optjax.core import Array
from optjax.linops.base import dot

_LEAF = 28  # LAPACK takes a block of this size on one thread
_BLOCKS = 5  # to a side


def inverse_factor(matrix: Array) -> Array:
    """The lower triangular `W` with `WᵀW = matrix⁻¹`. It holds NaN unless `matrix` is positive definite."""
    size = len(matrix)
    if size <= _LEAF:
        identity = jnp.eye(size, dtype=matrix.dtype)
        return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)
    width = math.ceil(size / (count := min(_BLOCKS, math.ceil(size / _LEAF))))
    index = jnp.arange(count * width)

    def eliminate(block: Array, work: Array) -> Array:
        """Left of the block, `work` holds the rows of W so far, and from there on the Schur complement."""
        start, is_own, is_later = block * width, index // width == block, index // width > block
        rows = jax.lax.dynamic_slice_in_dim(work, start, width)
        corner = inverse_factor(jax.lax.dynamic_slice_in_dim(rows, start, width, axis=1))
        rows = jax.lax.dynamic_update_slice_in_dim(dot(corner, rows), corner, start, axis=1)
        work = jnp.where(is_later[:, None] & is_own, 0, work) - dot(jnp.where(is_later, rows, 0).T, rows)
        return jax.lax.dynamic_update_slice_in_dim(work, jnp.where(is_later, 0, rows), start, axis=0)

    padded = jnp.pad(matrix, (0, len(index) - size)) + jnp.diag(index >= size).astype(matrix.dtype)
    return jax.lax.fori_loop(0, count, eliminate, padded)[:size, :size]
