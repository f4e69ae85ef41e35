"""What `c * f`, `f + g` and `f.conjugate()` return."""

import functools
import numbers
from typing import Any

import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.checks import as_scalar
from optjax.core.closure import as_function
from optjax.core.function import ROUNDING, Function
from optjax.core.module import brief
from optjax.core.per_leaf import PerLeaf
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


class Sum(Function):
    """A sum of functions with no closed-form prox."""

    terms: tuple[Function, ...]

    def __call__(self, x: PyTree) -> Array:
        return tree.total([term(x) for term in self.terms])

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        raise TypeError(f"the sum {self!r} has no closed-form prox")

    @property
    def smooth(self) -> bool:
        return all(term.smooth for term in self.terms)

    @property
    def _is_quadratic(self) -> bool:
        return all(term._is_quadratic for term in self.terms)

    @property
    def _has_prox(self) -> bool:
        return False

    def _template(self) -> PyTree | None:
        return next((t for t in (term._template() for term in self.terms) if t is not None), None)

    def _inside_value(self, x: PyTree) -> Array:
        return tree.total([term._inside_value(x) for term in self.terms])

    def _image(self, x: PyTree) -> PyTree:
        return tuple(term._image(x) for term in self.terms)

    def _outer(self) -> Function:
        return PerLeaf(tuple(term._outer() for term in self.terms))

    def _adjoint(self, slope: PyTree, x: PyTree) -> PyTree:
        parts = (term._adjoint(part, x) for term, part in zip(self.terms, slope, strict=True))
        return functools.reduce(tree.add, parts)

    def _diagonal(self, x: PyTree) -> PyTree | None:
        parts = [term._diagonal(x) for term in self.terms]
        return None if any(part is None for part in parts) else functools.reduce(tree.add, parts)

    def _data_scale(self, x: PyTree) -> Array | None:
        known = [scale for scale in (term._data_scale(x) for term in self.terms) if scale is not None]
        return tree.total(known) if known else None

    def __repr__(self) -> str:
        return "(" + " + ".join(map(repr, self.terms)) + ")"


def add(left: Any, right: Any) -> Function:
    """`left + right`, with terms merged wherever the prox of their sum is known."""
    if isinstance(left, numbers.Number) and left == 0:  # how the built-in sum() starts
        return right
    terms: list[Function] = []
    for operand in (as_function("each term of a sum", left), as_function("each term of a sum", right)):
        for term in operand.terms if isinstance(operand, Sum) else (operand,):
            _absorb(terms, term)
    return terms[0] if len(terms) == 1 else Sum(tuple(terms))


def _absorb(terms: list[Function], new: Function) -> None:
    for index, term in enumerate(terms if new._has_prox else ()):
        merged = term._has_prox and (_merge(term, new) or _merge(new, term))
        if merged:
            terms[index] = merged
            return
    terms.append(new)


def _merge(a: Function, b: Function) -> Function | None:
    merged = a._prox_of_sum(b)
    return merged if merged is not None and merged._has_prox else None


class Conjugate(Wrapper):
    """`f*`, with its prox from the Moreau identity."""

    def __call__(self, x: PyTree) -> Array:
        inside = self.f._dual_gauge(x) <= 1 + ROUNDING * tree.epsilon(x)
        return jnp.where(inside, self.f._dual_value(x), jnp.inf)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        # At step 0 the prox is the projection onto the domain.
        safe = tree.tmap(lambda s: jnp.where(s == 0, 1, s), step)
        moved = tree.scale(safe, self.f._shrinkage(tree.divide(x, safe), tree.tmap(jnp.reciprocal, safe)))
        point = tree.tmap(lambda s, a, b: jnp.where(s == 0, a, b), tree.spread(step, x), x, moved)
        # The identity cancels digits, which can leave the point just outside the domain.
        return self.f._dual_project(point) if self.f._defines("_dual_project") else point

    def conjugate(self) -> Function:
        return self.f

    @property
    def smooth(self) -> bool:
        return False

    def _inside_value(self, x: PyTree) -> Array:
        return self.f._dual_value(x)

    def _dual_value(self, v: PyTree) -> Array:
        return self.f(v)
