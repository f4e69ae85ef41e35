"""What `c * f` and `f.conjugate()` return."""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, brief, rounding, tree
from optjax.core.checks import as_scalar
from optjax.functions.base import Function, forwards
from optjax.functions.variants import as_written


@forwards("f", "smooth separable block_labels takes_entry_steps has_prox has_conjugate")
@forwards("f", methods="x_template admissible_steps")
class Wrapper(Function):
    """A function built on another, `f`, whose abilities it has."""

    f: Function
    selects_entries = property(lambda self: self.separable)


@forwards("f", "is_quadratic is_homogeneous selects_entries", "enter_domain linear_operator linear_map linear_adjoint")
@forwards("f", methods="linear_column")
class Scaled(Wrapper):
    """`factor * f` for a non-negative factor. A factor of 0 keeps the domain of `f`."""

    factor: Scalar

    def __init__(self, factor: Scalar, f: Function) -> None:
        if callable(factor):
            raise TypeError("a function can be multiplied only by a number")
        self.f, self.factor = as_written(f), as_scalar("the factor of a function", factor)

    def summands(self) -> list[Function]:
        return [term.rescaled(self.factor) for term in self.f.summands()]

    def subtree_terms(self, x: PyTree) -> list[tuple[Function, PyTree]]:
        return [(f.rescaled(self.factor), part) for f, part in self.f.subtree_terms(x)]

    def mean_over_samples(self) -> tuple[Any, Scalar] | None:
        found = self.f.mean_over_samples()
        return found and (found[0], self.factor * found[1])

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

    def value_inside(self, x: PyTree) -> Array:
        return self._times(self.f.value_inside(x))

    def prox_and_value(self, x: PyTree, step: PyTree) -> tuple[PyTree, Array]:
        point, value = self.f.prox_and_value(x, self._steps(step))
        return point, self._times(value)

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        return self.f.prox_residual(x, self._steps(step))

    def outer_function(self) -> Function:
        outer = self.f.outer_function()
        return self if outer is self.f else self._replace(f=outer)

    def hessian_diagonal(self, x: PyTree) -> PyTree | None:
        diagonal = self.f.hessian_diagonal(x)
        return None if diagonal is None else tree.scale(self.factor, diagonal)

    def null_loss(self, x: PyTree) -> Array | None:
        scale = self.f.null_loss(x)
        return None if scale is None else self.factor * scale

    def conjugate_value(self, v: PyTree) -> Array:
        return self._times(self.f.conjugate_value(self._unscaled(v)))

    def conjugate_project(self, v: PyTree) -> PyTree:
        return tree.scale(self.factor, self.f.conjugate_project(self._unscaled(v)))

    def conjugate_gauge(self, v: PyTree) -> Array:
        stray = (self.factor == 0) & ~tree.every(tree.tmap(lambda leaf: leaf == 0, v))
        return jnp.where(stray, jnp.inf, self.f.conjugate_gauge(self._unscaled(v)))

    def fenchel_gap(self, x: PyTree, v: PyTree) -> Array:
        return self._times(self.f.fenchel_gap(x, self._unscaled(v)))

    def __repr__(self) -> str:
        return f"{brief(self.factor)} * {self.f!r}"


class Conjugate(Wrapper):
    """`f*`, with its prox from the Moreau identity."""

    smooth = False

    def __call__(self, x: PyTree) -> Array:
        inside = self.f.conjugate_gauge(x) <= 1 + rounding.PROJECTION * tree.epsilon(x)
        return jnp.where(inside, self.f.conjugate_value(x), jnp.inf)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        # At step 0 only the projection below is left.
        safe = tree.tmap(lambda s: jnp.where(s == 0, 1, s), step)
        moved = tree.scale(safe, self.f.prox_residual(tree.divide(x, safe), tree.reciprocal(safe)))
        point = tree.tmap(lambda s, a, b: jnp.where(s == 0, a, b), tree.spread(step, x), x, moved)
        # The identity cancels digits, which can leave the point just outside the domain.
        return self.f.conjugate_project(point)

    def conjugate(self) -> Function:
        return self.f

    def value_inside(self, x: PyTree) -> Array:
        return self.f.conjugate_value(x)

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        return tree.scale(step, self.f.prox(tree.divide(x, step), tree.reciprocal(step)))

    def conjugate_value(self, v: PyTree) -> Array:
        return self.f(v)
