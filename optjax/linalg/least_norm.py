"""The shortest least-squares solutions of singular systems: the derivatives of solutions that are not unique.

A direction is dropped only where it is shown to be flat to within rounding. One that is merely soft is not.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree, when
from optjax.linalg.krylov import NOISE_MARGIN, LinearMap
from optjax.linalg.least_squares.normal import shortest_solution
from optjax.linalg.square import Balanced, Product
from optjax.linops.base import dot

_DOUBTFUL = -0.5  # a power of eps: a solution that is so much longer than its right side may be rounding, magnified
_FLAT = 2  # roundings: what a stored matrix can leave of a curvature of 0
_NEGLIGIBLE = 1.5  # a power of eps: what a product of two factors can leave of it
_STRETCHES, _ERRATIC = (1.0, 1.13, 1.37, 1.71), 0.05  # factors that round differently, and a spread that shows it
_PLAIN, _PROJECTED = 0, 3  # the first and the last solve of a symmetric system; those between look for a flat part


class _Solves(NamedTuple):
    plain: PyTree  # the solution for b itself
    flat: PyTree  # the part of b that is outside the matrix's range, over the metric
    last: PyTree
    turn: Array


def solve_symmetric_singular(
    solve: Callable[[PyTree, Array], PyTree], matvec: LinearMap, b: PyTree, metric: PyTree, magnified: Array
) -> PyTree:
    """The solution that is shortest in `metric`, in which the matrix has entries of about 1.

    `solve(b, magnified)` is a Krylov method from 0. It finds that solution if `b` is in the range, and otherwise fails.
    Then two more solves find the part of `b` that is not, and the last leaves that out. One loop compiles `solve` once.
    """
    eps, roots = tree.epsilon(b), tree.sqrt(metric)
    length = lambda x: tree.norm(tree.scale(roots, x))
    unit = tree.divide(b, metric)
    size = length(unit)
    is_plausible = lambda x: length(x) <= eps**_DOUBTFUL * size

    def attempt(so_far: _Solves) -> _Solves:
        is_search = (so_far.turn > _PLAIN) & (so_far.turn < _PROJECTED)
        wanted = tree.select(so_far.turn == _PLAIN, b, tree.scale(metric, tree.sub(unit, so_far.flat)))
        wanted = when(is_search, lambda _: matvec(so_far.flat), wanted)
        # A right side that has shrunk still has the rounding of its source, which for the last is a whole solve.
        source = jnp.where(so_far.turn == _PROJECTED, NOISE_MARGIN * size, length(so_far.flat))
        shrinkage = jnp.maximum(tree.ratio(source, length(tree.divide(wanted, metric))), 1)
        found = solve(wanted, jnp.where(is_search, shrinkage, jnp.maximum(shrinkage, magnified)))
        return _Solves(
            plain=tree.select(so_far.turn == _PLAIN, found, so_far.plain),
            flat=tree.select(is_search, tree.sub(so_far.flat, found), so_far.flat),
            last=found,
            turn=so_far.turn + 1,
        )

    def go_on(so_far: _Solves) -> Array:
        return (so_far.turn == _PLAIN) | (so_far.turn <= _PROJECTED) & ~is_plausible(so_far.plain)

    zero = tree.zeros_like(b)
    end = jax.lax.while_loop(go_on, attempt, _Solves(zero, unit, zero, jnp.int32(_PLAIN)))
    settled = lambda plain: tree.select(_is_flat(matvec, end.flat, length(end.flat)), end.last, plain)
    return when(end.turn > _PROJECTED, settled, end.plain)


def _is_flat(matvec: LinearMap, direction: PyTree, length: Array) -> Array:
    """Whether its curvature is only rounding. A true one, however small, is the same for any multiple of it."""
    eps = tree.epsilon(direction)

    def curvature(factor: Array) -> Array:
        stretched = tree.scale(factor / length, direction)
        return tree.vdot(stretched, matvec(stretched)) / factor**2

    curvatures = jax.lax.map(curvature, jnp.array(_STRETCHES, length.dtype))
    least = jnp.min(jnp.abs(curvatures))
    is_erratic = jnp.ptp(curvatures) > _ERRATIC * least
    return (least <= eps**_NEGLIGIBLE) | is_erratic & (least <= _FLAT * eps)


def solve_dense_singular(matrix: Array, b: Array) -> Array:
    """`pinv(matrix) @ b` for a square matrix, whatever the units of its rows and columns. It has derivatives."""
    balanced = Balanced.of(jax.lax.stop_gradient(matrix))
    factors = jax.scipy.linalg.lu_factor(balanced.matrix)
    # A pivot overstates the least singular value by up to the size of the matrix.
    noise = len(b) * rounding.SUM * tree.epsilon(b)
    may_be_singular = jnp.min(jnp.abs(jnp.diagonal(factors[0]))) <= noise

    def forward(_: Product, b: Array) -> Array:
        by_factors = balanced.columns * jax.scipy.linalg.lu_solve(factors, balanced.rows * b)
        return when(may_be_singular, lambda _: dot(_pseudo_inverse(balanced), b), by_factors)

    def backward(_: Product, c: Array) -> Array:
        by_factors = balanced.rows * jax.scipy.linalg.lu_solve(factors, balanced.columns * c, trans=1)
        return when(may_be_singular, lambda _: dot(c, _pseudo_inverse(balanced)), by_factors)

    return jax.lax.custom_linear_solve(lambda x: dot(matrix, x), b, forward, backward)


def _pseudo_inverse(balanced: Balanced) -> Array:
    """The rank is that of the balanced matrix, and lengths are those of the matrix as it was given."""
    eps = tree.epsilon(balanced.matrix)
    left, values, right = jnp.linalg.svd(balanced.matrix)
    is_null = values <= rounding.FORMULA * eps * values[0]
    inverse = dot(right.T * jnp.where(is_null, 0, 1 / values), left.T)
    inverse = balanced.columns[:, None] * inverse * balanced.rows

    def null_basis(vectors: Array, units: Array) -> Array:
        null = vectors * is_null
        # The units could make much of an entry that is only rounding.
        is_involved = jnp.max(jnp.abs(null), axis=1) > rounding.SOLVE * eps
        scaled = jnp.where(is_involved, units, 0)[:, None] * null
        return jnp.linalg.qr(scaled[:, ::-1])[0] * is_null[::-1]

    of_columns, of_rows = null_basis(right.T, balanced.columns), null_basis(left, balanced.rows)
    inverse -= dot(of_columns, dot(of_columns.T, inverse))
    return inverse - dot(dot(inverse, of_rows), of_rows.T)


def unless_singular(times: Product, adjoint: Product, b: Array, found: Array, is_doubted: Array) -> Array:
    """`found`, a solution of a square system or NaN. If that is in doubt, the shortest one, from products alone."""
    probe = tree.probe(b)
    stiffness = tree.norm(times(probe)) / tree.norm(probe)

    def shortest(found: Array) -> Array:
        solution = shortest_solution(times, adjoint, b, stiffness)
        return jnp.where(solution.is_solved, solution.x, found)

    is_plausible = stiffness * tree.norm(found) <= tree.epsilon(b) ** _DOUBTFUL * tree.norm(b)
    return when(is_doubted | ~is_plausible, shortest, found)
