"""A quadratic penalty on a linear map, such as differences."""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, tree
from optjax.core.checks import as_scalar
from optjax.functions.quadratic_prox import quadratic_prox
from optjax.linalg.krylov import solve_symmetric
from optjax.prox.calculus import Composed
from optjax.prox.elementwise import SquaredL2

_SOLVED = 0.7  # the power of eps that conjugate gradients reach on the squared operator


class Tikhonov(Composed):
    """A ridge penalty on a linear map, such as differences. The prox is a linear solve, by conjugate gradients.

        lam·‖op x‖² / 2

    Args:
        lam: the weight, a number that is not negative.
        op: a matrix or an operator.

    Example:
        >>> from optjax import linops, prox
        >>> print(prox.Tikhonov(1.0, linops.Difference(3))([0.0, 2.0, 2.0]))
        2.0
    """

    f: SquaredL2

    takes_entry_steps = True

    def __init__(self, lam: Scalar, op: Any) -> None:
        super().__init__(SquaredL2(as_scalar("lam", lam)), op)

    def __call__(self, x: PyTree) -> Array:
        return self.value_inside(x)

    def enter_domain(self, x: PyTree) -> PyTree:
        return x

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return quadratic_prox(self, x, step)

    def rescaled(self, factor: Scalar) -> "Tikhonov":
        return self._replace(f=self.f.rescaled(factor))

    def hessian_diagonal(self, x: PyTree) -> PyTree | None:
        if x.shape != self.A.shape[1:]:
            return None
        return (self.f.lam * self.A.column_squares(jnp.ones(self.A.shape[0]))).astype(tree.real_dtype(x))

    def _preimage(self, v: Array) -> Array:
        """The shortest `w` for which `opᴴ w` is nearest to `v`."""
        return solve_symmetric(lambda w: self.A.apply(self.A.adjoint(w)), self.A.apply(v))

    def conjugate_value(self, v: PyTree) -> Array:
        return self.f.conjugate_value(self._preimage(v))

    def conjugate_project(self, v: PyTree) -> PyTree:
        return tree.cast_like(self.A.adjoint(self.f.conjugate_project(self._preimage(v))), v)

    def conjugate_gauge(self, v: PyTree) -> Array:
        inside = tree.norm(v - self.conjugate_project(v)) <= tree.epsilon(v) ** _SOLVED * tree.norm(v)
        return jnp.where(inside, 0, jnp.inf).astype(tree.real_dtype(v))
