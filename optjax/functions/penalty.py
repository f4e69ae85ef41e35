"""The bases of the penalties, and the absent one."""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, tree
from optjax.core.checks import as_parameter, as_scalar
from optjax.functions.base import Function, has_known_blocks


class Penalty(Function):
    """A function that is finite everywhere and, unless it says otherwise, has kinks."""

    smooth = False
    selects_entries = property(has_known_blocks)

    def enter_domain(self, x: PyTree) -> PyTree:
        return x


class Norm(Penalty):
    """A positively homogeneous penalty, whose conjugate is the indicator of a ball."""

    is_homogeneous = True

    def conjugate_value(self, v: PyTree) -> Array:
        return jnp.zeros((), tree.real_dtype(v))

    def conjugate_project(self, v: PyTree) -> PyTree:
        return self.prox_residual(v, 1.0)


class Weighted(Function):
    """A function in proportion to its weight `lam`, which is one number unless it is separable."""

    lam: PyTree

    def __init__(self, lam: PyTree = 1.0) -> None:
        self.lam = (as_parameter if self.separable else as_scalar)("lam", lam)

    def rescaled(self, factor: Scalar) -> Function:
        return self._replace(lam=tree.tmap(lambda weight: weight * factor, self.lam))


def gauge(magnitude: Any, bound: Any) -> Array:
    """`magnitude / bound`, where a bound of 0 admits only 0."""
    return tree.ratio(magnitude, bound, jnp.where(magnitude > 0, jnp.inf, 0))


def cone_gauge(self: Function, v: PyTree) -> Array:
    """0 if `v` is in the conjugate's domain and `inf` if not, since that domain is a cone."""
    return gauge(tree.largest(tree.absolute(tree.sub(v, self.conjugate_project(v)))), 0.0)


class Zero(Norm):
    """The absent penalty."""

    smooth = True
    separable = True
    is_quadratic = True
    conjugate_gauge = cone_gauge

    def __call__(self, x: PyTree) -> Array:
        return tree.total(tree.tmap(lambda leaf: jnp.zeros((), jnp.finfo(leaf.dtype).dtype), x))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return x

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        return tree.zeros_like(x)

    def conjugate_value(self, v: PyTree) -> Array:
        return self(v)

    def hessian_diagonal(self, x: PyTree) -> PyTree:
        return tree.zeros_like(tree.tmap(jnp.real, x))

    def summands(self) -> list[Function]:
        return []
