"""A point as one vector of real entries, on which the work does not grow with the number of leaves."""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, static, tree
from optjax.functions import Function, has_image
from optjax.optimality.smooth import knows_units


def as_vector(point: PyTree) -> Array:
    return tree.ravel_real(point)[0]


def as_weights(weights: PyTree, point: PyTree) -> Array:
    """For the entries of `as_vector(point)`: one weight serves both parts of a complex entry."""
    return jnp.resize(tree.ravel(weights)[0], (count_real(point),))


def count_real(point: PyTree) -> int:
    return tree.size(point) * (2 if any(map(jnp.iscomplexobj, jax.tree.leaves(point))) else 1)


class OfEntries(Function):
    """`f` of that vector."""

    f: Function
    x_shapes: tuple[Any, ...] = static()

    def __call__(self, entries: Array) -> Array:
        return self.f(tree.ravel_real(tree.zeros_of(self.x_shapes))[1](entries))


def loses_nothing_as_vector(f: Function, g: Function, x: PyTree) -> bool:
    """True of a callable alone, if all leaves have one precision."""
    has_one_precision = len({tree.real_dtype(leaf) for leaf in jax.tree.leaves(x)}) == 1
    return has_one_precision and not (g.summands() or has_image(f) or f.has_conjugate or knows_units(f, x))
