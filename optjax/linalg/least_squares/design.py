"""The matrix of a small least-squares problem, and the inverse of its Hessian on some of the columns.

The Gram matrix squares the condition number, so its Cholesky factor serves only where that is small. Otherwise the
factor comes from QR, and for columns that are dependent to within rounding from the SVD of that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, rounding, tree, when
from optjax.linalg.kkt.dense import cholesky
from optjax.linops.base import dot

# A power of eps. Up to this condition number, one refinement of the normal equations regains every digit.
WELL_CONDITIONED = -0.3
_ALIKE = 0.9  # a cosine
REFINEMENTS = 4  # solves in all, of which each gains as many digits as the conditioning leaves


class Design(NamedTuple):
    """`data` above `diag(ridge)`, in units that give each column of `data` a length of about 1."""

    data: Array
    ridge: Array | None
    lengths: Array
    gram: Array  # of the data, or NaN where it is not worth forming

    @classmethod
    def of(cls, data: Array, ridge: Array | None, target: Array | None = None) -> "Design":
        """With the `target` of a bounded fit, columns that are much alike get no Gram matrix: few will be free."""
        squares = dot(jnp.ones(len(data), data.dtype), data**2) + (0 if ridge is None else ridge**2)
        design = cls(data, ridge, jnp.sqrt(squares), jnp.full((len(squares),) * 2, jnp.nan, data.dtype))
        formed = lambda _: dot(data.T, data)
        gram = formed(None) if target is None else when(~design._has_twin(target), formed, design.gram)
        return design._replace(gram=gram)

    def _has_twin(self, target: Array) -> Array:
        """Whether the column that is nearest to `target` is much like another."""
        first = jnp.argmax(tree.ratio(jnp.abs(self.adjoint(target)), self.lengths))
        overlaps = jnp.abs(dot(self.data[:, first], self.data)).at[first].set(0)
        return jnp.any(overlaps > _ALIKE * self.lengths[first] * self.lengths)

    @property
    def has_gram(self) -> Array:
        return ~jnp.isnan(self.gram[0, 0])

    def times(self, x: Array) -> Array:
        """For a vector, or a column for each of several."""
        image = dot(self.data, x)
        return image if self.ridge is None else jnp.concatenate([image, tree.along_rows(self.ridge, x) * x])

    def adjoint(self, r: Array) -> Array:
        pulled = dot(r[: len(self.data)].T, self.data).T
        return pulled if self.ridge is None else pulled + tree.along_rows(self.ridge, r) * r[len(self.data) :]

    def column(self, index: Array) -> Array:
        below = [] if self.ridge is None else [self.ridge * (jnp.arange(len(self.ridge)) == index)]
        return jnp.concatenate([self.data[:, index], *below])

    def is_new(self, index: Array, length: Array) -> Array:
        """Whether a part of that `length` of a column is more than its rounding."""
        return length > rounding.ITERATION * tree.epsilon(length) * self.lengths[index]

    @property
    def matrix(self) -> Array:
        return self.data if self.ridge is None else jnp.concatenate([self.data, jnp.diag(self.ridge)])

    @property
    def hessian(self) -> Array:
        return self.gram if self.ridge is None else self.gram + jnp.diag(self.ridge**2)


def on_face(matrix: Array, free: Array) -> Array:
    """With the rows and columns of the identity where `free` is false."""
    return jnp.where(free[:, None] & free, matrix, jnp.eye(len(free), dtype=matrix.dtype))


class Inverse(NamedTuple):
    """`half·halfᵀ` is the Hessian's pseudo-inverse on the free columns, and 0 elsewhere."""

    half: Array
    condition: Array  # roughly, for columns of one length; inf if they are dependent

    def times(self, v: Array) -> Array:
        return dot(self.half, dot(v.T, self.half).T)


def _from_triangle(upper: Array, free: Array) -> Inverse:
    half = jax.scipy.linalg.solve_triangular(upper, jnp.eye(len(free), dtype=upper.dtype)) * free
    return Inverse(half, jnp.nan_to_num(jnp.sqrt(jnp.max(jnp.sum(half**2, axis=1))), nan=jnp.inf, posinf=jnp.inf))


def _truncated(matrix: Array) -> Inverse:
    _, values, vectors = jnp.linalg.svd(matrix, full_matrices=False)
    is_seen = values > tree.epsilon(matrix) * jnp.maximum(rounding.ITERATION, rounding.FORMULA * values[0])
    half = vectors.T * jnp.where(is_seen, 1 / values, 0)
    return Inverse(jnp.pad(half, ((0, 0), (0, len(half) - len(values)))), jnp.full((), jnp.inf, matrix.dtype))


def inverse_by_gram(design: Design, free: Array) -> Inverse:
    """On free columns that are not 0. Its error is about eps times the square of its `condition`."""
    units = jnp.where(free, 1 / design.lengths, 0)
    found = _from_triangle(cholesky(on_face(units[:, None] * design.hessian * units, free)).T, free)
    return found._replace(half=units[:, None] * found.half)


def inverse_on(design: Design, free: Array | None) -> Inverse:
    """On all columns if `free` is None."""
    lengths, eps = design.lengths, tree.epsilon(design.gram)
    is_wide = free is None and design.ridge is None and len(design.data) < len(lengths)
    free = (lengths > 0) & (True if free is None else free)
    units = jnp.where(free, 1 / lengths, 0)
    in_units = lambda found: found._replace(half=units[:, None] * found.half)

    def by_qr(_: Inverse) -> Inverse:
        columns = jnp.concatenate([design.matrix * units, jnp.diag(~free).astype(units.dtype)])
        upper = jnp.linalg.qr(columns, mode="r")
        found = _from_triangle(upper, free)
        return in_units(when(found.condition * rounding.SOLVE * eps > 1, lambda _: _truncated(upper * free), found))

    if is_wide:
        return in_units(_truncated(design.matrix * units))
    found = inverse_by_gram(design, free)
    return when(found.condition > eps**WELL_CONDITIONED, by_qr, found)
