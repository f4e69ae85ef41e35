"""The surfaces of the norm balls. They are not convex."""

import jax.numpy as jnp

from optjax.core import PyTree, Scalar, tree
from optjax.core.checks import as_scalar
from optjax.core.groups import Whole, onto_simplices, part_norms
from optjax.sets.base import Set


class _Sphere(Set):
    radius: Scalar

    convex = False

    def __init__(self, radius: Scalar = 1.0) -> None:
        self.radius = as_scalar("radius", radius)


class L1Sphere(_Sphere):
    """The surface of `L1Ball`. It is not convex. An entry of 0 that has to grow becomes positive.

        Σ_i |x_i| = radius

    Args:
        radius: a number that is not negative.

    Example:
        >>> from optjax import sets
        >>> print(sets.L1Sphere().project([0.25, -0.25]))
        [ 0.5 -0.5]
    """

    def project(self, x: PyTree) -> PyTree:
        entries, unravel = tree.ravel(x)
        phases = jnp.where(entries == 0, 1, tree.phase(entries))
        return unravel(phases * onto_simplices(Whole(), tree.product(phases, entries), self.radius))


class L2Sphere(_Sphere):
    """The surface of `L2Ball`. It is not convex. 0 goes to the point whose entries are all equal and positive.

        ‖x‖₂ = radius

    Args:
        radius: a number that is not negative.

    Example:
        >>> from optjax import sets
        >>> print(sets.L2Sphere(10.0).project([3.0, -4.0]))
        [ 6. -8.]
    """

    def project(self, x: PyTree) -> PyTree:
        entries, unravel = tree.ravel(x)
        entries = jnp.where(jnp.any(entries != 0), entries, 1)
        return unravel(self.radius * tree.ratio(entries, part_norms(Whole(), entries)))
