"""Sets given by linear equations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array, PyTree, rounding, tree
from optjax.core.checks import as_masked, as_vector, is_traced, per_entry
from optjax.core.data.frames import require_same_rows
from optjax.linalg.krylov import solve_symmetric
from optjax.linops import LinearOperator, as_operator
from optjax.linops.base import as_vector_for, row_lengths
from optjax.sets.base import Set, reprojected
from optjax.sets.cancelling import require_clear_equations


class Affine(Set):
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
    is_one_sided = True

    def __init__(self, A: Any, b: Any) -> None:
        self.A = as_operator(A)
        require_same_rows(A=A, b=b)
        self.b = as_vector("b", b, self.A.shape[0], f"A of shape {self.A.shape}")
        if not is_traced(self):
            with jax.ensure_compile_time_eval():
                if self.has_empty_domain():
                    raise ValueError("Affine is empty: the equations A x = b contradict each other")

    def _shortest(self, target: Array) -> Array:
        """The shortest `d` with `A d = target`."""
        # Rows of equal length keep their units from deciding which of them count as redundant.
        if (matrix := self.A.stored_matrix()) is not None:
            lengths = jax.lax.stop_gradient(jax.vmap(tree.norm)(matrix))
            lengths = jnp.where(lengths > 0, lengths, 1)
            cutoff = rounding.FORMULA * np.sqrt(max(self.A.shape)) * tree.epsilon(matrix)
            inverse = jnp.linalg.pinv(matrix / lengths[:, None], rtol=cutoff)
            return jnp.matmul(inverse, target / lengths, precision="highest")
        units = tree.ratio(1, row_lengths(self.A, target))
        rows = self.A.scale_rows(units)
        return rows.adjoint(solve_symmetric(lambda y: rows.apply(rows.adjoint(y)), units * target))

    def has_empty_domain(self) -> Array:
        nearest = self._shortest(self.b)
        sizes = row_lengths(self.A, nearest) * tree.norm(nearest)
        slack = tree.epsilon(nearest) ** 0.5 * (sizes + jnp.abs(self.b))
        return jnp.any(~(jnp.abs(self.A.apply(nearest) - self.b) <= slack))

    def project(self, x: PyTree) -> PyTree:
        entries, unravel = as_vector_for(self, self.A, x)
        require_clear_equations(self, self.A, self.b, self.b)

        def once(affine: Any, x: Array) -> Array:
            correction = lambda x: affine._shortest(affine.b - affine.A.apply(x))
            x = x + correction(x)
            # A second step removes what the conditioning of A leaves, unless that is noise with no solution.
            return x + jax.lax.stop_gradient(jnp.nan_to_num(correction(x)))

        return unravel(reprojected(self, once, entries.astype(jnp.result_type(entries, self.A.dtype, self.b))))

    def contains(self, x: PyTree) -> Array:
        entries, _ = as_vector_for(self, self.A, x)
        sizes = row_lengths(self.A, entries) * tree.norm(entries) + jnp.abs(self.b)
        slack = rounding.PROJECTION * tree.epsilon(x) * sizes
        return jnp.all(jnp.abs(self.A.apply(entries) - self.b) <= slack)

    def linear_limits(self, x: PyTree) -> list[tuple[Any, Any, Any]]:
        as_vector_for(self, self.A, x)
        return [(self.A, self.b, self.b)]

    def x_template(self) -> PyTree:
        return jax.ShapeDtypeStruct(self.A.shape[1:], jnp.result_type(self.A.dtype, self.b))

    def conjugate_value(self, v: PyTree) -> Array:
        return tree.vdot(tree.ravel(v)[0], self._shortest(self.b))

    def conjugate_project(self, v: PyTree) -> PyTree:
        entries, unravel = as_vector_for(self, self.A, v)
        return unravel(self._shortest(self.A.apply(entries)))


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
