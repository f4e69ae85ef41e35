"""Dense factorisations of the conditions below, for positive diagonals D and non-negative W:

(Q + D)·dx + Kᵀdy = force,    dy = W·K·dx - pull

The diagonal of what is factorised is raised by `shift` times itself. If that does not cover its rounding, or any
negative curvature, the solutions are NaN.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from optjax.core import Array
from optjax.linalg.kkt.matrices import Matrix
from optjax.linops.base import dot

Solve = Callable[[Array, Array], tuple[Array, Array]]  # from force and pull to dx and dy


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix, or NaN. The transpose is already laid out as LAPACK wants it."""
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def cholesky_solve(factor: Array, b: Array) -> Array:
    return jax.scipy.linalg.cho_solve((factor, True), b)


def _shifted_cholesky(matrix: Array, diagonal: Array, shift: Array) -> Array:
    return cholesky(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + shift * abs(matrix) + diagonal, matrix))


class ByColumns:
    """The Cholesky factor of `Q + D + KᵀWK`."""

    softness, damping, shows_curvature = 0.45, 1.0, True  # see `system`

    def sides(self, rows: int, columns: int) -> tuple[int, int]:
        """Of K: the one that the factor has, and the other."""
        return columns, rows

    def factorise(self, Q: Matrix, K: Matrix, D: Array, W: Array, shift: Array) -> Solve:
        factor = _shifted_cholesky(Q.full() + dot(K.transposed(), W[:, None] * K.full()), D, shift)

        def solve(force: Array, pull: Array) -> tuple[Array, Array]:
            dx = cholesky_solve(factor, force + K.adjoint(pull))
            return dx, W * K.times(dx) - pull

        return solve


class ByRows:
    """For a diagonal Q and few rows, the Cholesky factor of `I + B(Q + D)⁻¹Bᵀ`, where `B = √W·K`."""

    softness, damping, shows_curvature = 0.75, 0.6, True

    def sides(self, rows: int, columns: int) -> tuple[int, int]:
        return rows, columns

    def factorise(self, Q: Matrix, K: Matrix, D: Array, W: Array, shift: Array) -> Solve:
        curvatures, roots = Q.diagonal() + shift * jnp.abs(Q.diagonal()) + D, jnp.sqrt(W)
        half = K.scaled(roots, jax.lax.rsqrt(curvatures)).full()
        factor = _shifted_cholesky(dot(half, half.T), jnp.ones_like(W), shift)

        def solve(force: Array, stretch: Array) -> tuple[Array, Array]:
            u = cholesky_solve(factor, roots * K.times(force / curvatures) - stretch)
            return (force - K.adjoint(roots * u)) / curvatures, u

        return in_roots(solve, K, roots)


def dense_method(rows: int, columns: int, is_separable: bool) -> ByRows | ByColumns:
    return ByRows() if is_separable and 2 * rows <= columns else ByColumns()


def in_roots(solve: Solve, K: Matrix, roots: Array) -> Solve:
    """A solve, from one for `(Q + D)·dx + Bᵀu = force` and `B·dx - u = stretch`, where `B = roots·K`."""

    def wrapped(force: Array, pull: Array) -> tuple[Array, Array]:
        plain = jnp.where(roots < 1, pull, 0)  # a slack row has no root to divide by
        dx, u = solve(force + K.adjoint(plain), (pull - plain) / jnp.maximum(roots, 1))
        return dx, roots * u - plain

    return wrapped
