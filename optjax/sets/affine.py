"""Sets given by linear equations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree, when
from optjax.core.autodiff import graft
from optjax.core.checks import as_masked, as_vector, is_traced, per_entry
from optjax.core.data.frames import require_same_rows
from optjax.linalg.cancelling.limited import LimitedRows, column_lengths, units_of
from optjax.linalg.cancelling.products import has_entries
from optjax.linalg.cancelling.way_in import contradict
from optjax.linalg.krylov import LinearMap, linear_solve
from optjax.linalg.least_squares.normal import shortest_solution
from optjax.linops import LinearOperator, as_operator
from optjax.linops.base import as_vector_for, dot, row_lengths
from optjax.sets.base import Set, reprojected
from optjax.sets.linear import RowSet, compiled, unless_rounded_off


class Affine(RowSet):
    """The solutions of linear equations. `x` may be any pytree with as many entries as `A` has columns.

        Ax = b

    Args:
        A: a matrix or an operator, whose rows may be redundant.
        b: a number for each row.

    Example:
        >>> from optjax import sets
        >>> print(sets.Affine([[1.0, 1.0]], [2.0]).project([3.0, 0.0]).round(2))
        [ 2.5 -0.5]
    """

    A: LinearOperator
    b: Array

    def __init__(self, A: Any, b: Any) -> None:
        self.A = as_operator(A)
        require_same_rows(A=A, b=b)
        self.b = as_vector("b", b, self.A.shape[0], f"A of shape {self.A.shape}")
        if not is_traced(self):
            with jax.ensure_compile_time_eval():
                if self.has_empty_domain():
                    raise ValueError("Affine is empty: the equations A x = b contradict each other")

    def _shortest(self, target: Array) -> tuple[Array, Array]:
        """The shortest `d` with `A d = target`, and the multiples of rows of length 1 that add up to it."""
        # Rows of equal length keep their units from deciding which of them count as redundant.
        units = tree.ratio(1, row_lengths(self.A, target))
        rows = self.A.scale_rows(units)
        inverse = _gram_inverse(jax.lax.stop_gradient(rows))
        target = (units * target).astype(jnp.result_type(target, rows.dtype))
        multipliers = linear_solve(lambda y: rows.apply(rows.adjoint(y)), target, inverse, inverse)
        return rows.adjoint(multipliers), multipliers

    def has_empty_domain(self) -> Array:
        return compiled(_is_empty, jax.lax.stop_gradient(self))

    def _limited_rows(self) -> tuple[LinearOperator, Array, Array]:
        return self.A, self.b, self.b

    def _nearest(self, x: Array) -> tuple[Array, None]:
        def step(affine: Any, x: Array) -> Array:
            move, multipliers = affine._shortest(affine.b - affine.A.apply(x))
            return unless_rounded_off(x + move, x, multipliers)

        def once(affine: Any, x: Array) -> Array:
            point = step(affine, x)
            # A second step removes what the conditioning of A leaves, unless that is noise which it cannot follow.
            refined = step(*jax.lax.stop_gradient((affine, point)))
            return graft(jnp.where(jnp.isnan(refined), point, refined), point)

        return reprojected(self, once, x.astype(jnp.result_type(x, self.A.dtype, self.b))), None

    def contains(self, x: PyTree) -> Array:
        entries, _ = as_vector_for(self, self.A, x)
        sizes = row_lengths(self.A, entries) * tree.norm(entries) + jnp.abs(self.b)
        slack = rounding.PROJECTION * tree.epsilon(x) * sizes
        return jnp.all(jnp.abs(self.A.apply(entries) - self.b) <= slack)

    def x_template(self) -> PyTree:
        return jax.ShapeDtypeStruct(self.A.shape[1:], jnp.result_type(self.A.dtype, self.b))

    def conjugate_value(self, v: PyTree) -> Array:
        return tree.vdot(tree.ravel(v)[0], self._shortest(self.b)[0])

    def conjugate_project(self, v: PyTree) -> PyTree:
        entries, unravel = as_vector_for(self, self.A, v)
        return unravel(self._shortest(self.A.apply(entries))[0])


def _gram_inverse(rows: LinearOperator) -> LinearMap:
    """The pseudo-inverse of `rows·rowsᴴ`, which drops what redundant equations disagree by after rounding."""

    def by_products(target: Array) -> Array:
        solution = shortest_solution(rows.apply, rows.adjoint, target, 1.0)
        return jnp.where(solution.is_solved, solution.multipliers, jnp.nan)

    if (matrix := rows.stored_matrix()) is None:
        return by_products
    left, values, _ = jnp.linalg.svd(matrix, full_matrices=False)
    cutoff = rounding.FORMULA * max(matrix.shape) ** 0.5 * tree.epsilon(matrix) * values[0]
    weights = jnp.where(values > cutoff, 1 / values**2, 0)
    # Multiplied out, the rounding of the largest weight would spread to every direction.
    return lambda target: dot(left, weights * dot(target, left.conj()))


def _is_empty(affine: Affine) -> Array:
    A, b = affine.A, affine.b
    nearest = jnp.nan_to_num(affine._shortest(b)[0])
    eps, lengths = tree.epsilon(nearest), row_lengths(A, nearest)
    misses = jnp.any(jnp.abs(A.apply(nearest) - b) > eps**0.5 * (lengths * tree.norm(nearest) + jnp.abs(b)))

    # The solve also misses rows that only nearly cancel, or that differ only in their short columns.
    def is_proven(_: Array) -> Array:
        columns = units_of(column_lengths(A, nearest))
        size = tree.norm(tree.ratio(b, row_lengths(A, nearest, columns)))
        allowed = size / eps**0.25  # more than mends a consistent system, so the search goes on to its end
        return contradict(LimitedRows.at(nearest, A, jnp.stack([b, b]), columns, allowed, has_entries(A)))

    return jnp.any((lengths == 0) & (b != 0)) | when(misses, is_proven, misses)


class FixedEntries(Set):
    """The points that have given values in some of their entries.

        x_i = values_i    where mask_i

    Args:
        values: an array or a pytree like `x`.
        mask: true where an entry is fixed; by default wherever `values` is not NaN.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import sets
        >>> print(sets.FixedEntries([1.0, jnp.nan]).project([5.0, 5.0]))
        [1. 5.]
    """

    values: PyTree
    mask: PyTree

    separable = True

    def __init__(self, values: PyTree, mask: PyTree = None) -> None:
        self.values, self.mask = as_masked(values, mask)

    def _choose(self, fixed: Callable[[Array, Array], Array], free: Callable[[Array], Array], x: PyTree) -> PyTree:
        pick = lambda u, value, mask: jnp.where(mask, fixed(u, value), free(u))
        return tree.tmap(pick, x, per_entry("values", self.values, x), per_entry("mask", self.mask, x))

    def project(self, x: PyTree) -> PyTree:
        return self._choose(lambda _, value: value, lambda u: u, x)

    def x_template(self) -> PyTree | None:
        leaves = jax.tree.leaves(self.values)
        return tree.tmap(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), self.values) if leaves[0].ndim else None

    def conjugate_value(self, v: PyTree) -> Array:
        return tree.total(self._choose(tree.product, lambda u: 0 * u.real, v))

    def conjugate_project(self, v: PyTree) -> PyTree:
        return self._choose(lambda u, _: u, jnp.zeros_like, v)
