"""The set protocol."""

import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.function import ROUNDING, Function
from optjax.core.tree import PyTree


class Set(Function):
    """A set, as the function that is 0 on it and `inf` elsewhere.

    Subclass it with annotated fields and define `project`. A bounded convex set that also defines `lmo`
    works with Frank-Wolfe and gives a duality gap.

    >>> class UnitCube(sets.Set):
    ...     def project(self, x):
    ...         return jnp.clip(x, 0, 1)
    >>> print(UnitCube().contains([0.5, 2.0]))
    False
    """

    smooth = False

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set."""
        raise NotImplementedError(f"{type(self).__name__} does not define project")

    def lmo(self, direction: PyTree) -> PyTree:
        """A point of the set that minimises `⟨direction, ·⟩`."""
        raise TypeError(f"{type(self).__name__} has no lmo: the set is unbounded, or no closed form is known for it")

    def contains(self, x: PyTree) -> Array:
        """Whether `x` is in the set, up to rounding."""
        slack = ROUNDING * tree.epsilon(x) * (tree.norm(x) + self._extent(x))
        return tree.norm(tree.sub(x, self.project(x))) <= slack

    def __call__(self, x: PyTree) -> Array:
        return jnp.where(self.contains(x), self._inside_value(x), jnp.inf)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.project(x)

    def _extent(self, x: PyTree) -> Array | float:
        """The size of the numbers, besides `x`, that a projection rounds."""
        return 0.0

    @property
    def _has_lmo(self) -> bool:
        return type(self).lmo is not Set.lmo

    @property
    def _has_conjugate(self) -> bool:
        own = type(self)
        return self._has_lmo or own._dual_value is not Set._dual_value or self._defines("conjugate")

    def _inside_value(self, x: PyTree) -> Array:
        return jnp.zeros((), tree.real_dtype(x))

    def _enter_domain(self, x: PyTree) -> PyTree:
        return self.project(x)

    def _dual_value(self, v: PyTree) -> Array:
        return tree.vdot(v, self.lmo(tree.neg(v))) if self._has_lmo else self.conjugate()(v)
