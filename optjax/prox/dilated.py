"""A function of a multiple of its argument."""

import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, tree
from optjax.functions import Function, Wrapper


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

    def value_inside(self, x: PyTree) -> Array:
        return self.f.value_inside(self._in(x))

    def unwrapped(self, x: PyTree) -> tuple[Function, PyTree]:
        return self.f, self._in(x)

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        return self._out(self.f.prox_residual(self._in(x), self._steps(step)))

    def enter_domain(self, x: PyTree) -> PyTree:
        return self._out(self.f.enter_domain(self._in(x)))

    def conjugate_value(self, v: PyTree) -> Array:
        return self.f.conjugate_value(self._out(v))

    def conjugate_project(self, v: PyTree) -> PyTree:
        return self._in(self.f.conjugate_project(self._out(v)))

    def conjugate_gauge(self, v: PyTree) -> Array:
        return self.f.conjugate_gauge(self._out(v))
