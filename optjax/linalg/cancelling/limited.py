"""Linear constraints as one matrix between limits, seen from a point that should meet them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, rounding, tree, when
from optjax.core.rounding import power_of_two
from optjax.linalg.cancelling.products import in_two_parts, rounding_of_product
from optjax.linops.base import LinearOperator, mean_over_probes, row_lengths

_SHAKE = 2.0**-6  # a share of x: any that makes its products round differently


class LimitedRows(NamedTuple):
    """In units that give the rows a length of about 1. A move of length 1 / eps is just allowed."""

    K: LinearOperator
    has_entries: bool
    row_units: Array
    column_units: Array
    gaps: Array  # from the lower and the upper limits

    @classmethod
    def at(
        cls, x: Array, K: LinearOperator, limits: Array, columns: Array, allowed: Array, has_entries: bool
    ) -> "LimitedRows":
        """With `columns` as the units of x, in which a move has the length that is `allowed`."""
        rows = units_of(row_lengths(K, x, columns))
        gaps = _gaps(K, x, limits).astype(x.dtype) * rows / allowed / tree.epsilon(x)
        return cls(K, has_entries, rows, columns, jnp.where(rows > 0, gaps, 0))

    @property
    def violations(self) -> Array:
        return violations_in(self.gaps)

    def only(self, is_kept: Array) -> "LimitedRows":
        no_limits = jnp.array([[jnp.inf], [-jnp.inf]], self.gaps.dtype)
        return self._replace(gaps=jnp.where(is_kept, self.gaps, no_limits))

    def change(self, move: Array) -> Array:
        return self.row_units * self.K.apply(self.column_units * move)

    def slope(self, combination: Array) -> tuple[Array, Array]:
        """Of a combination of length 1, and to within what dependent rows would cancel along it."""
        adjoint = lambda y: self.column_units * self.K.adjoint(self.row_units * y)
        sharp = lambda y: in_two_parts(adjoint, y, jnp.abs(y))
        blur = lambda: rounding_of_product(sharp, combination, jnp.abs(combination), self.has_entries)
        rough = adjoint(combination)
        cancels = tree.norm(rough) < rounding.SOLVE * tree.epsilon(rough)
        return when(cancels, lambda _: (sharp(combination), blur()), (rough, jnp.zeros((), tree.real_dtype(rough))))

    def is_bound(self) -> Array:
        """For each row, whether it has one entry. Its products with 1, v and v² then grow by equal factors."""
        v = tree.probe(self.column_units)
        first, second, third = jax.vmap(self.change)(jnp.stack([jnp.ones_like(v), v, v**2]))
        return jnp.abs(first * third - second**2) <= rounding.PRODUCT * tree.epsilon(v) * second**2


def violations_in(gaps: Array) -> Array:
    return jnp.minimum(gaps[0], 0) + jnp.maximum(gaps[1], 0)


def units_of(lengths: Array) -> Array:
    """Those in which they are about 1, and that round nothing."""
    return jnp.where(lengths > 0, power_of_two(1 / lengths), 0)


def column_lengths(K: LinearOperator, like: Array) -> Array:
    """Once the rows have a length of 1."""
    rows = K.scale_rows(tree.ratio(1, row_lengths(K, like)))
    return jnp.sqrt(rows.column_squares(jnp.ones(K.shape[0], tree.real_dtype(like))))


def _gaps(K: LinearOperator, x: Array, limits: Array) -> Array:
    """With the rounding of `Kx` averaged out. It is as large as a good answer's gaps, and has misled the solver."""

    def sample(seed: Array) -> Array:
        shaken = x + _SHAKE * x * tree.probe(x, seed)
        return (K.apply(shaken) - limits) + K.apply(x - shaken)

    return mean_over_probes(sample, max(K.shape))
