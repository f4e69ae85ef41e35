"""The general quadratic."""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, brief, rounding, tree
from optjax.core.autodiff import is_zero, partial_jvp
from optjax.core.checks import as_vector
from optjax.core.data.frames import require_same_rows
from optjax.functions import Caveats, Function
from optjax.functions.quadratic_prox import quadratic_prox
from optjax.linops import LinearOperator, as_operator

_LARGEST_FACTOR = 512  # the conjugate takes a Cholesky factor, which for a larger Q would cost more than the solve


class Quadratic(Function):
    """A quadratic function of a vector.

        x·Qx / 2 + c·x

    Args:
        Q: a square matrix, of which only the symmetric part counts, or a symmetric operator.
        c: a vector; by default 0.

    Example:
        >>> from optjax import losses
        >>> print(losses.Quadratic([[2, 0], [0, 4]], [1, 1])([1.0, 1.0]))
        5.0
    """

    Q: LinearOperator
    c: Array

    is_quadratic = True
    _caveats = Caveats(may_be_concave=True)
    takes_entry_steps = True
    constant_hessian = property(lambda self: self.Q)

    def __init__(self, Q: Any, c: Any = None) -> None:
        require_same_rows(Q=Q, c=c)
        self.Q = as_operator(Q, name="Q")
        rows, columns = self.Q.shape
        if rows != columns:
            raise ValueError(f"Q must be square, but has shape {self.Q.shape}")
        self.Q = self.Q.symmetric_part()
        self.c = jnp.zeros(rows, self.Q.dtype) if c is None else as_vector("c", c, rows, f"Q of shape {self.Q.shape}")

    def __call__(self, x: PyTree) -> Array:
        if getattr(x, "shape", None) != self.c.shape:
            raise ValueError(f"Q has shape {self.Q.shape}, so x must have shape {self.c.shape}, but is {brief(x)}")
        return half_form(self.Q, x) + tree.vdot(self.c, x)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return quadratic_prox(self, x, step)

    @property
    def has_conjugate(self) -> bool:
        return self.Q.stored_matrix() is not None and self.Q.shape[0] <= _LARGEST_FACTOR

    def _half_inverse_form(self, v: Array) -> Array:
        """`v·Q⁻¹v / 2`; NaN unless `Q` is positive definite, well clear of rounding."""
        matrix: Any = self.Q.stored_matrix()
        factor = jnp.linalg.cholesky(matrix)
        noise = rounding.SOLVE * tree.epsilon(factor) * jnp.diagonal(matrix).real
        definite = jnp.all(tree.abs2(jnp.diagonal(factor)) > noise)
        solved = jax.scipy.linalg.solve_triangular(factor.astype(jnp.result_type(factor, v)), v, lower=True)
        return jnp.where(definite, tree.square(solved) / 2, jnp.nan)

    def conjugate_value(self, v: PyTree) -> Array:
        return self._half_inverse_form(v - self.c)

    def fenchel_gap(self, x: PyTree, v: PyTree) -> Array:
        return self._half_inverse_form(self.Q.apply(x) + self.c - v)

    def x_template(self) -> PyTree:
        return jax.ShapeDtypeStruct(self.c.shape, jnp.result_type(self.Q.dtype, self.c.dtype, jnp.float32))

    def constant_hessian_column(self, index: Array) -> Array:
        return self.Q.column_at(index)

    def hessian_diagonal(self, x: PyTree) -> PyTree | None:
        diagonal = self.Q.main_diagonal()
        return None if diagonal is None else jnp.abs(diagonal).astype(tree.real_dtype(x))


@jax.custom_jvp
def half_form(Q: LinearOperator, x: Array) -> Array:
    return tree.vdot(x, Q.apply(x)) / 2


def _half_form_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Symmetry gives the gradient from the one product that the value needs.
    (Q, x), (Q_dot, x_dot) = primals, tangents
    product = Q.apply(x)
    value = tree.vdot(x, product) / 2
    change = partial_jvp(lambda Q: tree.vdot(x, Q.apply(x)) / 2, Q, Q_dot)
    return value, change if is_zero(x_dot) else change + tree.vdot(product, x_dot)


half_form.defjvp(_half_form_jvp, symbolic_zeros=True)
