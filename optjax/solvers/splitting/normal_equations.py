"""The linear system of ADMM's x-step, `(H + KᴴRK + D) d = b`, for diagonal R and D.

It is factorised once for each R, on whichever side is smaller, or else left to conjugate gradients.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.core.control import repeat_while
from optjax.functions import Function, has_image
from optjax.linalg.krylov import LinearMap, krylov_start, krylov_step
from optjax.linops.base import FULL
from optjax.optimality import smooth

LARGEST_FACTOR = 2000  # a factor of this side takes a fraction of a second
_REDUCTION, _MOST_STEPS = 1e-4, 100  # the solve is for a step from the last x, so two digits are enough


def _inverse(product: LinearMap, like: PyTree) -> Array:
    """The inverse of a positive definite map on vectors like `like`, from its Cholesky factor."""
    vector, unravel = tree.ravel_real(tree.zeros_like(like))
    unit = jnp.eye(vector.size, dtype=vector.dtype)
    matrix = jax.vmap(lambda v: tree.ravel_real(product(unravel(v)))[0])(unit)
    root = jax.lax.rsqrt(jnp.where(jnp.diagonal(matrix) > 0, jnp.diagonal(matrix), 1))
    # The shift covers rounding and a singular matrix. It only damps a step that is taken on a residual.
    shift = rounding.PRODUCT * vector.size**0.5 * tree.epsilon(like)
    factor = jnp.linalg.cholesky(root[:, None] * matrix * root + shift * unit)
    half = jax.scipy.linalg.solve_triangular(factor, unit, lower=True) * root
    return jnp.matmul(half.T, half, precision=FULL)


def _times(inverse: Array, v: PyTree) -> PyTree:
    vector, unravel = tree.ravel_real(v)
    return unravel(jnp.matmul(inverse, vector, precision=FULL))


class NormalEquations:
    """`terms` pairs each coupled term with its weights R. `diagonal` is D."""

    def __init__(self, quadratic: Function, terms: list[tuple[Function, PyTree]], diagonal: PyTree, x: PyTree) -> None:
        self.x, self.diagonal, self.tall, self.full = x, diagonal, [], []
        for term in quadratic.summands():
            outer, point = term.outer_function(), smooth.evaluate(term, x)
            if outer.separable:
                terms = [*terms, (term, smooth.outer_hessian(term, point)(tree.tmap(jnp.ones_like, point.z)))]
            else:
                self.full.append(smooth.hessian(term, point))
        for term, weights in terms:
            if not has_image(term):
                self.diagonal = tree.add(self.diagonal, tree.tmap(jnp.real, tree.spread(weights, x)))
            else:
                self.tall.append((term, tree.tmap(jnp.real, weights)))
        self.rows = [jax.eval_shape(term.linear_map, x) for term, _ in self.tall]
        wide = not self.full and tree.size(self.rows) < tree.size(x)
        self.side: Any = self.rows if wide else x
        self.factorable = tree.size(self.side) <= LARGEST_FACTOR

    def _forward(self, v: PyTree) -> list[PyTree]:
        """`√R·K v`."""
        return [tree.scale(tree.tmap(tree.safe_sqrt, weights), term.linear_map(v)) for term, weights in self.tall]

    def _backward(self, parts: list[PyTree]) -> PyTree:
        result = tree.zeros_like(self.x)
        for (term, weights), part in zip(self.tall, parts, strict=True):
            result = tree.add(result, term.linear_adjoint(tree.scale(tree.tmap(tree.safe_sqrt, weights), part), self.x))
        return result

    def product(self, v: PyTree) -> PyTree:
        result = tree.axpy(self.diagonal, v, self._backward(self._forward(v)))
        for hessian in self.full:
            result = tree.add(result, hessian(v))
        return result

    def factorise(self) -> Array | None:
        if not self.factorable or not tree.size(self.side):
            return None
        if self.side is self.x:
            return _inverse(self.product, self.x)
        return _inverse(lambda u: tree.add(u, self._forward(tree.divide(self._backward(u), self.diagonal))), self.rows)

    def solve(self, inverse: Array | None, b: PyTree, metric: PyTree) -> PyTree:
        """`metric` is roughly the matrix's diagonal, which preconditions conjugate gradients."""
        plain = tree.divide(b, self.diagonal)
        if not tree.size(self.side):
            return plain
        if inverse is None:
            precondition = lambda v: tree.divide(v, metric)
            start = krylov_start(tree.zeros_like(b), b, precondition)
            step = lambda state: krylov_step(state, self.product, precondition)
            return repeat_while(lambda state: state.rho > _REDUCTION * start.rho, step, start, _MOST_STEPS).x
        if self.side is self.x:
            return _times(inverse, b)
        correction = self._backward(_times(inverse, self._forward(plain)))  # Woodbury's
        return tree.sub(plain, tree.divide(correction, self.diagonal))
