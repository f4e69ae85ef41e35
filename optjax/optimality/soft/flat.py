"""Complex data, or several losses of data, as one loss of a real vector whose matrix has only products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.functions import Function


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
        return flat(self.f.prox_residual(self.point(vector), steps))

    def fenchel_gap(self, vector: Array, dual: Array) -> Array:
        return self.f.fenchel_gap(self.point(vector), self.point(dual))

    def hessian_diagonal(self, vector: Array) -> Array:
        diagonal = tree.ravel(self.f.hessian_diagonal(self.point(vector)))[0].real
        return jnp.resize(diagonal, vector.shape).astype(vector.dtype)

    def linear_map(self, vector: Array) -> Array:
        return flat(self.f.linear_map(self.point(vector)))

    def outer_function(self) -> "FlatFunction":
        return FlatFunction(self.f.outer_function(), tree.zeros_like(jax.eval_shape(self.f.linear_map, self.like)))

    def linear_operator(self) -> "_Products":
        outer = self.outer_function()
        adjoint = lambda dual: flat(self.f.linear_adjoint(outer.point(dual), self.like))
        return _Products(self.linear_map, adjoint, (len(flat(outer.like)), len(flat(self.like))))

    def mean_over_samples(self) -> None:
        """An intercept is one more entry of the vector."""


class _Products(NamedTuple):
    apply: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]
    shape: tuple[int, int]
    has_columns: bool = False

    def stored_matrix(self) -> Any:
        return None


def flat(point: PyTree) -> Array:
    return tree.ravel_real(point)[0]
