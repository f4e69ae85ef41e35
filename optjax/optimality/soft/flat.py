"""Complex data, or several losses of data, as one loss of a real vector whose matrix has only products."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optjax.backends.platform import is_sharded
from optjax.core import Array, PyTree, tree
from optjax.functions import Function
from optjax.linalg.cancelling.products import has_entries
from optjax.linops import Dense, LinearOperator
from optjax.optimality.composite.entries import as_vector, as_weights

FEW_COLUMNS = 64  # up to so many, a look at them all costs less than asking which are free
_MOST_STORED = 2**18  # entries of a matrix that is made only for that look


class FlatFunction(NamedTuple):
    """`f` of the real entries of a point `like` this one, with the abilities that the search asks for."""

    f: Function
    like: PyTree

    @property
    def smooth(self) -> bool:
        return self.f.smooth

    @property
    def has_prox(self) -> bool:
        return self.f.has_prox

    def __call__(self, vector: Array) -> Array:
        return self.f(self.point(vector))

    def point(self, vector: Array) -> PyTree:
        return tree.ravel_real(self.like)[1](vector)

    def value_inside(self, vector: Array) -> Array:
        return self.f.value_inside(self.point(vector))

    def summands(self) -> list["FlatFunction"]:
        return [FlatFunction(term, self.like) for term in self.f.summands()]

    def admissible_steps(self, steps: Array) -> PyTree:
        """In the form that `f` takes: one step serves both parts of a complex entry."""
        unravel = tree.ravel(tree.tmap(jnp.real, self.like))[1]
        return self.f.admissible_steps(unravel(steps[: tree.size(self.like)]))

    def prox_residual(self, vector: Array, steps: PyTree) -> Array:
        return as_vector(self.f.prox_residual(self.point(vector), steps))

    def fenchel_gap(self, vector: Array, dual: Array) -> Array:
        return self.f.fenchel_gap(self.point(vector), self.point(dual))

    def hessian_diagonal(self, vector: Array) -> Array:
        return flat_weights(self.f.hessian_diagonal(self.point(vector)), self.like)

    def linear_map(self, vector: Array) -> Array:
        return as_vector(self.f.linear_map(self.point(vector)))

    def outer_function(self) -> "FlatFunction":
        return FlatFunction(self.f.outer_function(), tree.zeros_like(jax.eval_shape(self.f.linear_map, self.like)))

    def linear_operator(self) -> "_Products":
        return _Products(self)

    def mean_over_samples(self) -> None:
        """An intercept is one more entry of the vector."""


class _Products(LinearOperator):
    of: FlatFunction

    @property
    def shape(self) -> tuple[int, int]:
        x = jax.eval_shape(as_vector, self.of.like)
        return jax.eval_shape(self.apply, x).size, x.size

    @property
    def dtype(self) -> np.dtype:
        return tree.real_dtype(self.of.like)

    def apply(self, x: Array) -> Array:
        return self.of.linear_map(x).astype(self.dtype)

    def adjoint(self, y: Array) -> Array:
        return as_vector(self.of.f.linear_adjoint(self.of.outer_function().point(y), self.of.like)).astype(self.dtype)

    def stored_if_small(self) -> LinearOperator:
        height, width = self.shape
        is_small = width <= FEW_COLUMNS and height * width <= _MOST_STORED
        if not is_small or is_sharded(self.of) or not has_entries(self.of.f):
            return self
        return Dense._unflatten((), (self.submatrix(None, jnp.arange(width)),))


def flat_weights(weights: PyTree, point: PyTree) -> Array:
    """`as_weights`, in the real dtype of the point."""
    return as_weights(weights, point).real.astype(tree.real_dtype(point))
