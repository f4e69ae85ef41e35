"""The second-order cone and the positive semidefinite cone."""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.core.checks import require_real
from optjax.linalg.spectral import as_matrix, map_eigenvalues
from optjax.sets.base import Set


class _Cone(Set):
    """A cone, whose conjugate is the indicator of its polar."""

    def conjugate_value(self, v: PyTree) -> Array:
        return self.value_inside(v)

    def conjugate_project(self, v: PyTree) -> PyTree:
        return tree.sub(v, self.project(v))


class SecondOrderCone(_Cone):
    """The cone whose axis is the first entry `t` of `x`, where `v` is the rest. `x` may be the pair `(t, v)`.

        ‖v‖₂ ≤ t

    Example:
        >>> from optjax import sets
        >>> print(sets.SecondOrderCone().project([0.0, 3.0, 4.0]))
        [2.5 1.5 2. ]
    """

    def project(self, x: PyTree) -> PyTree:
        require_real(self, x)
        entries, unravel = tree.ravel(x)
        t, v = entries[0], entries[1:]
        length = tree.norm(v)
        height = t / 2 + length / 2
        on_surface = height * jnp.concatenate([jnp.ones_like(t)[None], tree.ratio(v, length)])
        return unravel(jnp.where(length <= -t, 0, jnp.where(length <= t, entries, on_surface)))


def _positive_part(values: Array, _: Any) -> tuple[Array, Array]:
    return jnp.where(values <= 0, 0, values), (values > 0).astype(values.dtype)


class PSD(_Cone):
    """Symmetric, or Hermitian, matrices with no negative eigenvalue.

        x ⪰ 0

    Example:
        >>> from optjax import sets
        >>> print(sets.PSD().project([[0.0, 2.0], [2.0, 0.0]]).round(2))
        [[1. 1.]
         [1. 1.]]
    """

    def project(self, x: PyTree) -> PyTree:
        matrix, restore = as_matrix(self, x, square=True)
        return restore(map_eigenvalues(_positive_part, matrix, ()))
