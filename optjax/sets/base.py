"""The set protocol."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, overrides, rounding, tree
from optjax.core.autodiff import graft
from optjax.core.checks import as_scalar
from optjax.functions import Function, Penalty, as_one

_CANCELLATION, _MOST_REPEATS = 4, 12  # a result so much smaller has lost digits; the repeats cover float32's range


class Set(Function):
    """A set, as the function that is 0 on it and `inf` elsewhere: the base of every set.

    Subclass it with annotated fields and define `project`. A bounded convex set that also defines `lmo` works with
    `FrankWolfe` and gives a duality gap.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import sets
        >>> class UnitCube(sets.Set):
        ...     def project(self, x):
        ...         return jnp.clip(x, 0, 1)
        >>> print(UnitCube().contains([0.5, 2.0]))
        False
    """

    smooth = False
    is_indicator = True
    selects_entries = Penalty.selects_entries

    def project(self, x: PyTree) -> PyTree:
        """The Euclidean projection.

        Args:
            x: the point, any pytree of arrays.

        Returns:
            The nearest point of the set, with the structure of `x`.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define project")

    def lmo(self, direction: PyTree) -> PyTree:
        """The linear minimisation oracle.

        Args:
            direction: a pytree like `x`, such as a gradient.

        Returns:
            A point of the set that minimises `⟨direction, ·⟩`.
        """
        raise TypeError(f"{type(self).__name__} has no lmo: the set is unbounded, or no closed form is known for it")

    def contains(self, x: PyTree) -> Array:
        """The test of membership, up to rounding.

        Args:
            x: the point, any pytree of arrays.

        Returns:
            A boolean array of shape `()`.
        """
        slack = rounding.PROJECTION * tree.epsilon(x) * (tree.norm(x) + self.offset_size(x))
        return tree.norm(tree.sub(x, self.project(x))) <= slack

    def __call__(self, x: PyTree) -> Array:
        return jnp.where(self.contains(x), self.value_inside(x), jnp.inf)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.project(x)

    def __add__(self, other: Any) -> Function:
        """The intersection of two sets is a set, if its projection is known."""
        total = super().__add__(other)
        merged = as_one(total) if isinstance(other, Set) else None
        return merged if isinstance(merged, Set) else total

    def __mul__(self, factor: Any) -> Function:
        """A multiple of a set is the set."""
        as_scalar("the factor of a function", factor)
        return self

    __rmul__ = __mul__

    def approximate_lmo(self, direction: PyTree, accuracy: Any) -> PyTree:
        """`lmo`, where a relative error of `accuracy` is good enough."""
        return self.lmo(direction)

    def offset_size(self, x: PyTree) -> Array | float:
        """The size of the numbers, besides `x`, that a projection rounds."""
        return 0.0

    @property
    def has_lmo(self) -> bool:
        """Whether it is bounded, and defines `lmo`."""
        return overrides(self, Set, "lmo")

    @property
    def has_conjugate(self) -> bool:
        return self.has_lmo or overrides(self, Set, "conjugate", "conjugate_value")

    def value_inside(self, x: PyTree) -> Array:
        return jnp.zeros((), tree.real_dtype(x))

    def enter_domain(self, x: PyTree) -> PyTree:
        return self.project(x)

    def conjugate_value(self, v: PyTree) -> Array:
        return tree.vdot(v, self.lmo(tree.neg(v))) if self.has_lmo else self.conjugate()(v)


def reprojected(owner: Set, once: Callable[[Set, PyTree], PyTree], x: PyTree, first: PyTree = None) -> PyTree:
    """`once(owner, x)`, which `first` may hold, repeated while it cancels so many digits that it may lie outside."""
    first = once(owner, x) if first is None else first
    fixed, *pair = jax.lax.stop_gradient((owner, x, first))
    peak = lambda point: tree.largest(tree.absolute(point))

    def again(carry: tuple[Array, PyTree, Array]) -> tuple[Array, PyTree, Array]:
        _, point, repeats = carry
        repeated = once(fixed, point)
        # An inner solve can fail where there is only rounding left to mend.
        return peak(point), tree.select(jnp.isnan(tree.total(repeated)), point, repeated), repeats + 1

    cancelled = lambda carry: (carry[0] > _CANCELLATION * peak(carry[1])) & (carry[2] < _MOST_REPEATS)
    return graft(jax.lax.while_loop(cancelled, again, (peak(pair[0]), pair[1], jnp.int32(0)))[1], first)
