"""The simplex and the balls of the vector norms."""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, tree
from optjax.core.checks import as_scalar, holds, is_traced, require_real
from optjax.core.groups import Whole, onto_l1_balls, onto_simplices, part_norms
from optjax.functions import cone_gauge
from optjax.linops import Dense
from optjax.sets.base import Set


class Simplex(Set):
    """Entries that are not negative and have a given sum, by default probabilities.

        x ≥ 0,    Σ_i x_i = total

    Args:
        total: the sum of the entries.

    Example:
        >>> from optjax import sets
        >>> print(sets.Simplex().project([1.0, 0.5, -1.0]))
        [0.75 0.25 0.  ]
    """

    total: Scalar
    is_one_sided = True
    as_simplex = property(lambda self: self.total)

    def __init__(self, total: Scalar = 1.0) -> None:
        self.total = as_scalar("total", total)

    def project(self, x: PyTree) -> PyTree:
        require_real(self, x)
        entries, unravel = tree.ravel(x)
        return unravel(onto_simplices(Whole(), entries, self.total))

    def linear_limits(self, x: PyTree) -> list[tuple[Any, Any, Any]]:
        return [(None, 0.0, jnp.inf), (Dense(jnp.ones_like(tree.ravel(x)[0])[None]), self.total, self.total)]

    def lmo(self, direction: PyTree) -> PyTree:
        require_real(self, direction)
        entries, unravel = tree.ravel(direction)
        return unravel(self.total * (jnp.arange(entries.size) == jnp.argmin(entries)))


class Ball(Set):
    """A ball around 0. An infinite radius is no constraint."""

    radius: Scalar
    has_conjugate, conjugate_gauge = True, cone_gauge

    def __init__(self, radius: Scalar = 1.0) -> None:
        self.radius = as_scalar("radius", radius, "non-negative or infinite")

    @property
    def _finite_radius(self) -> Scalar:
        """The radius for formulas that an infinite one does not reach, where it would spoil derivatives."""
        return jnp.where(jnp.isinf(self.radius), 0, self.radius)

    @property
    def has_lmo(self) -> bool:
        return is_traced(self.radius) or holds(lambda xp, radius: xp.isfinite(radius), self.radius)

    def _extreme_point(self, direction: PyTree) -> PyTree:
        """The point of the unit ball farthest along `direction`."""
        raise NotImplementedError

    def lmo(self, direction: PyTree) -> PyTree:
        if not self.has_lmo:
            raise ValueError(f"{type(self).__name__} with an infinite radius is unbounded, so it has no lmo")
        return tree.scale(-self.radius, self._extreme_point(direction))

    def conjugate_value(self, v: PyTree) -> Array:
        return self._finite_radius * tree.vdot(v, self._extreme_point(v))

    def conjugate_project(self, v: PyTree) -> PyTree:
        return tree.scale(1 - jnp.isinf(self.radius), v)


class L1Ball(Ball):
    """The ball of the ℓ1 norm.

        Σ_i |x_i| ≤ radius

    Args:
        radius: a number that is not negative.

    Example:
        >>> from optjax import sets
        >>> print(sets.L1Ball(1.0).project([-2.0, 0.5]))
        [-1.  0.]
    """

    as_l1_ball = property(lambda self: self.radius)

    def project(self, x: PyTree) -> PyTree:
        entries, unravel = tree.ravel(x)
        sizes = tree.magnitude(entries)
        shrunk = onto_l1_balls(Whole(), sizes, self.radius)
        return unravel(tree.with_magnitude(entries, shrunk, jnp.sum(sizes) < self.radius))

    def _extreme_point(self, direction: PyTree) -> PyTree:
        entries, unravel = tree.ravel(direction)
        return unravel(tree.phase(entries) * (jnp.arange(entries.size) == jnp.argmax(jnp.abs(entries))))


class L2Ball(Ball):
    """The Euclidean ball.

        ‖x‖₂ ≤ radius

    Args:
        radius: a number that is not negative.

    Example:
        >>> from optjax import sets
        >>> print(sets.L2Ball(2.5).project([3.0, 4.0]))
        [1.5 2. ]
    """

    def project(self, x: PyTree) -> PyTree:
        length = part_norms(Whole(), tree.ravel(x)[0])
        inside = (length <= self.radius) & (self.radius > 0)
        # The radius over the length can underflow.
        return tree.select(inside, x, tree.scale(self._finite_radius, tree.tmap(lambda u: tree.ratio(u, length), x)))

    def _extreme_point(self, direction: PyTree) -> PyTree:
        length = tree.norm(direction)
        return tree.tmap(lambda leaf: tree.ratio(leaf, length), direction)


class LinfBall(Ball):
    """The cube around 0.

        max_i |x_i| ≤ radius

    Args:
        radius: a number that is not negative.

    Example:
        >>> from optjax import sets
        >>> print(sets.LinfBall(1.0).project([-2.0, 0.5]))
        [-1.   0.5]
    """

    separable = True

    def project(self, x: PyTree) -> PyTree:
        return tree.tmap(lambda leaf: tree.clip_magnitude(leaf, self.radius), x)

    def _extreme_point(self, direction: PyTree) -> PyTree:
        return tree.tmap(tree.phase, direction)
