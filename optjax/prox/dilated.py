"""A function of a multiple of its argument."""

import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.algebra import Wrapper
from optjax.core.tree import PyTree, Scalar


class Dilated(Wrapper):
    """`f(factor·x)` for a real factor other than 0."""

    factor: Scalar

    def _in(self, x: PyTree) -> PyTree:
        return tree.scale(self.factor, x)

    def _out(self, z: PyTree) -> PyTree:
        return tree.divide(z, self.factor)

    def _steps(self, step: PyTree) -> PyTree:
        return tree.tmap(lambda s: s * jnp.square(self.factor), step)

    def __call__(self, x: PyTree) -> Array:
        return self.f(self._in(x))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self._out(self.f.prox(self._in(x), self._steps(step)))

    def _inside_value(self, x: PyTree) -> Array:
        return self.f._inside_value(self._in(x))

    def _shrinkage(self, x: PyTree, step: PyTree) -> PyTree:
        return self._out(self.f._shrinkage(self._in(x), self._steps(step)))

    def _enter_domain(self, x: PyTree) -> PyTree:
        return self._out(self.f._enter_domain(self._in(x)))

    def _dual_value(self, v: PyTree) -> Array:
        return self.f._dual_value(self._out(v))

    def _dual_project(self, v: PyTree) -> PyTree:
        return self._in(self.f._dual_project(self._out(v)))

    def _dual_gauge(self, v: PyTree) -> Array:
        return self.f._dual_gauge(self._out(v))
