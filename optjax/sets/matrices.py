"""Sets of matrices given by their singular values."""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, tree, when
from optjax.core.checks import as_count
from optjax.core.groups import Whole, onto_l1_balls
from optjax.linalg.eigen import top_singular_pair
from optjax.linalg.spectral import ValueMap, as_matrix, map_singular_values, singular_values
from optjax.linops import Dense
from optjax.sets.balls import Ball
from optjax.sets.base import Set

_BEST_POWER, _BEST_SHARE = 0.8, 1e-2  # of eps: an accuracy that Lanczos's method still reaches


def _mapped(owner: Set, rule: ValueMap, x: PyTree, parameter: Any) -> PyTree:
    matrix, restore = as_matrix(owner, x)
    return restore(map_singular_values(rule, matrix, jnp.asarray(parameter, tree.real_dtype(matrix)))[0])


def _onto_l1_ball(values: Array, radius: Array) -> tuple[Array, Array]:
    shrunk = onto_l1_balls(Whole(), values, radius)
    return shrunk, ((shrunk > 0) | (jnp.sum(values) < radius)).astype(values.dtype)


def _capped(values: Array, radius: Array) -> tuple[Array, Array]:
    return jnp.where(values < radius, values, radius), (values < radius).astype(values.dtype)


def _all_ones(values: Array, _: Array) -> tuple[Array, Array]:
    return (values > 0).astype(values.dtype), jnp.zeros_like(values)


def _leading(values: Array, rank: Array) -> tuple[Array, Array]:
    kept = (jnp.arange(len(values)) < rank).astype(values.dtype)
    return kept * values, kept


class NuclearBall(Ball):
    """The ball of the nuclear norm. Its `lmo` needs only the top singular pair.

        Σ_i σ_i(x) ≤ radius

    Args:
        radius: a number that is not negative.

    Example:
        >>> from optjax import sets
        >>> print(sets.NuclearBall(1.0).project([[2.0, 1.0], [1.0, 2.0]]).round(2))
        [[0.5 0.5]
         [0.5 0.5]]
    """

    def project(self, x: PyTree) -> PyTree:
        return _mapped(self, _onto_l1_ball, x, self.radius)

    def _extreme_point(self, direction: PyTree, accuracy: Any = 0.0) -> PyTree:
        matrix, restore = as_matrix(self, direction)
        # The error of ⟨direction, uvᵀ⟩ is of the order of the residual's square.
        tol = jnp.sqrt(jnp.maximum(accuracy, _BEST_SHARE * tree.epsilon(matrix) ** _BEST_POWER))
        u, _, v = top_singular_pair(Dense._unflatten((), (matrix,)), tol=tol)
        return restore(jnp.outer(u, v.conj()))

    def approximate_lmo(self, direction: PyTree, accuracy: Any) -> PyTree:
        return tree.scale(-self.radius, self._extreme_point(direction, accuracy))

    def enter_domain(self, x: PyTree) -> PyTree:
        matrix = as_matrix(self, x)[0]
        return when(jnp.sqrt(min(matrix.shape)) * tree.norm(matrix) > self.radius, self.project, x)


class SpectralBall(Ball):
    """The ball of the spectral norm.

        max_i σ_i(x) ≤ radius

    Args:
        radius: a number that is not negative.

    Example:
        >>> from optjax import sets
        >>> print(sets.SpectralBall(2.0).project([[2.0, 1.0], [1.0, 2.0]]).round(2))
        [[1.5 0.5]
         [0.5 1.5]]
    """

    def project(self, x: PyTree) -> PyTree:
        return _mapped(self, _capped, x, self.radius)

    def _extreme_point(self, direction: PyTree) -> PyTree:
        return _mapped(self, _all_ones, direction, 0.0)

    def conjugate_value(self, v: PyTree) -> Array:
        return self._finite_radius * jnp.sum(singular_values(as_matrix(self, v)[0]))


class LowRank(Set):
    """Matrices of a limited rank. It is not convex.

        rank x ≤ r

    Args:
        r: the highest rank.

    Example:
        >>> from optjax import sets
        >>> print(sets.LowRank(1).project([[2.0, 1.0], [1.0, 2.0]]).round(2))
        [[1.5 1.5]
         [1.5 1.5]]
    """

    r: Any

    convex = False

    def __init__(self, r: int) -> None:
        self.r = as_count("r", r, 0)

    def project(self, x: PyTree) -> PyTree:
        return _mapped(self, _leading, x, self.r)
