"""What `c * f` and `f.conjugate()` return."""

import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.checks import as_scalar
from optjax.core.function import ROUNDING, Function
from optjax.core.module import brief
from optjax.core.tree import PyTree, Scalar


class Wrapper(Function):
    """A function built on another, `f`, whose abilities it has."""

    f: Function

    @property
    def smooth(self) -> bool:
        return self.f.smooth

    @property
    def separable(self) -> bool:
        return self.f.separable

    @property
    def _takes_entry_steps(self) -> bool:
        return self.f._takes_entry_steps

    @property
    def _has_prox(self) -> bool:
        return self.f._has_prox

    @property
    def _has_conjugate(self) -> bool:
        return self.f._has_conjugate

    def _template(self) -> PyTree | None:
        return self.f._template()

    def _admissible(self, steps: PyTree) -> PyTree:
        return self.f._admissible(steps)


class Scaled(Wrapper):
    """`factor * f` for a non-negative factor. A factor of 0 keeps the domain of `f`."""

    factor: Scalar

    def __init__(self, factor: Scalar, f: Function) -> None:
        if callable(factor):
            raise TypeError("a function can be multiplied only by a number")
        self.f, self.factor = f, as_scalar("the factor of a function", factor)

    @property
    def _is_quadratic(self) -> bool:
        return self.f._is_quadratic

    def _summands(self) -> list[Function]:
        return [term._rescaled(self.factor) for term in self.f._summands()]

    def _times(self, value: Array) -> Array:
        infinite = jnp.isinf(value)
        return jnp.where(infinite, value, self.factor * jnp.where(infinite, 0, value))

    def _steps(self, step: PyTree) -> PyTree:
        return tree.tmap(lambda s: s * self.factor, step)

    def _unscaled(self, v: PyTree) -> PyTree:
        return tree.divide(v, jnp.where(self.factor == 0, 1, self.factor))

    def __call__(self, x: PyTree) -> Array:
        return self._times(self.f(x))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.f.prox(x, self._steps(step))

    def _inside_value(self, x: PyTree) -> Array:
        return self._times(self.f._inside_value(x))

    def _prox_and_value(self, x: PyTree, step: PyTree) -> tuple[PyTree, Array]:
        point, value = self.f._prox_and_value(x, self._steps(step))
        return point, self._times(value)

    def _shrinkage(self, x: PyTree, step: PyTree) -> PyTree:
        return self.f._shrinkage(x, self._steps(step))

    def _enter_domain(self, x: PyTree) -> PyTree:
        return self.f._enter_domain(x)

    def _image(self, x: PyTree) -> PyTree:
        return self.f._image(x)

    def _outer(self) -> Function:
        outer = self.f._outer()
        return self if outer is self.f else self._replace(f=outer)

    def _adjoint(self, slope: PyTree, x: PyTree) -> PyTree:
        return self.f._adjoint(slope, x)

    def _unit_image(self, index: Array, x: PyTree) -> PyTree:
        return self.f._unit_image(index, x)

    def _diagonal(self, x: PyTree) -> PyTree | None:
        diagonal = self.f._diagonal(x)
        return None if diagonal is None else tree.scale(self.factor, diagonal)

    def _data_scale(self, x: PyTree) -> Array | None:
        scale = self.f._data_scale(x)
        return None if scale is None else self.factor * scale

    def _balance(self, slope: PyTree, x: PyTree, g: Function) -> PyTree:
        unscaled = self._unscaled(slope)
        balanced = self.f._balance(unscaled, x, g)
        return slope if balanced is unscaled else tree.scale(self.factor, balanced)

    def _dual_value(self, v: PyTree) -> Array:
        return self._times(self.f._dual_value(self._unscaled(v)))

    def _dual_project(self, v: PyTree) -> PyTree:
        return tree.scale(self.factor, self.f._dual_project(self._unscaled(v)))

    def _dual_gauge(self, v: PyTree) -> Array:
        stray = (self.factor == 0) & ~tree.every(tree.tmap(lambda leaf: leaf == 0, v))
        return jnp.where(stray, jnp.inf, self.f._dual_gauge(self._unscaled(v)))

    def _fenchel_gap(self, x: PyTree, v: PyTree) -> Array:
        return self._times(self.f._fenchel_gap(x, self._unscaled(v)))

    def __repr__(self) -> str:
        return f"{brief(self.factor)} * {self.f!r}"


class Conjugate(Wrapper):
    """`f*`, with its prox from the Moreau identity."""

    def __call__(self, x: PyTree) -> Array:
        inside = self.f._dual_gauge(x) <= 1 + ROUNDING * tree.epsilon(x)
        return jnp.where(inside, self.f._dual_value(x), jnp.inf)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        # At step 0 only the projection below is left.
        safe = tree.tmap(lambda s: jnp.where(s == 0, 1, s), step)
        moved = tree.scale(safe, self.f._shrinkage(tree.divide(x, safe), tree.tmap(jnp.reciprocal, safe)))
        point = tree.tmap(lambda s, a, b: jnp.where(s == 0, a, b), tree.spread(step, x), x, moved)
        # The identity cancels digits, which can leave the point just outside the domain.
        return self.f._dual_project(point)

    def conjugate(self) -> Function:
        return self.f

    @property
    def smooth(self) -> bool:
        return False

    def _inside_value(self, x: PyTree) -> Array:
        return self.f._dual_value(x)

    def _shrinkage(self, x: PyTree, step: PyTree) -> PyTree:
        return tree.scale(step, self.f.prox(tree.divide(x, step), tree.tmap(jnp.reciprocal, step)))

    def _dual_value(self, v: PyTree) -> Array:
        return self.f(v)
