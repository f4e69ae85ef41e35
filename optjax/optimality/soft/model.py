"""A problem as one convex loss of real data and the rest, with the coefficients and any intercept in one array."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.functions import Function, has_intercept, is_convex, total
from optjax.linops.base import dot

SOFT = 16  # roundings: a curvature below this, for columns of length 1, is one that a test can overlook


class Directions(NamedTuple):
    moves: Array  # a row for each, with an entry for each column and any intercept
    is_real: Array  # whether the columns differ along it by more than their own rounding


class Model(NamedTuple):
    loss: Any
    rest: Function

    @classmethod
    def of(cls, problem: Any, x: PyTree) -> "Model | None":
        terms = problem.f.summands() + problem.g.summands()
        losses = [term for term in terms if term.linear_operator() is not None and term.mean_over_samples()]
        if len(losses) != 1 or any(map(jnp.iscomplexobj, jax.tree.leaves((x, terms)))):
            return None
        loss, rest = losses[0], total([term for term in terms if term is not losses[0]])
        A = loss.linear_operator()
        coef_shape = A.shape[1], *loss.mean_over_samples()[0].output_shape
        is_plain = jax.tree.leaves(x)[0].shape == coef_shape and loss.outer_function().has_conjugate
        return cls(loss, rest) if is_plain and is_convex(loss + rest) else None

    @property
    def A(self) -> Any:
        return self.loss.linear_operator()

    @property
    def width(self) -> int:
        return self.A.shape[1] + has_intercept(self.loss)

    def row_weights(self, x: PyTree) -> Array:
        """The loss's typical curvature in each prediction, which is 0 for a sample of no weight."""
        z = tree.zeros_like(jax.eval_shape(self.loss.linear_map, x))
        return by_row(self.loss.outer_function().hessian_diagonal(z))[:, 0].astype(z.dtype)

    def column_squares(self, x: PyTree) -> Array:
        """With those weights. Solvers take the same diagonal, and the compiler makes one pass for both."""
        return by_row(stacked(self.loss.hessian_diagonal(x)))[:, 0]

    def dual_at(self, x: PyTree) -> Array:
        """The loss's slope in each prediction, for one mix of the outputs."""
        slopes = by_row(jax.grad(self.loss.outer_function())(self.loss.linear_map(x)))
        return dot(slopes, jnp.abs(tree.probe(slopes[0])))

    def dual_length(self, x: PyTree, dual: Array) -> Array:
        return jnp.sqrt(jnp.sum(tree.ratio(dual**2, self.row_weights(x))))

    def image(self, move: Array) -> Array:
        """How the predictions change."""
        return self.A.apply(move[:-1]) + move[-1] if has_intercept(self.loss) else self.A.apply(move)

    def sharp_image(self, move: Array, lengths: Array) -> Array:
        """`image`, where a few large terms cancel. Each small term that is added to those would be rounded off."""
        terms = lengths * jnp.abs(move)
        is_large = terms > tree.epsilon(move) ** 0.5 * jnp.max(terms)
        return self.image(jnp.where(is_large, move, 0)) + self.image(jnp.where(is_large, 0, move))

    def adjoint(self, dual: Array) -> Array:
        slopes = self.A.adjoint(dual)
        return jnp.append(slopes, jnp.sum(dual)) if has_intercept(self.loss) else slopes


def rounding_of_image(terms: Array) -> Array:
    """To within this, columns that were dependent before they were rounded still cancel along a move.

    The move and the columns have length 1, and `terms` is the sum of the move's magnitudes.
    """
    return tree.epsilon(terms) * (1 + terms) / 2


def by_row(array: Array) -> Array:
    """With a column for each output, even if there is only one."""
    return array.reshape(len(array), -1)


def stacked(x: PyTree) -> Array:
    coef, *offset = jax.tree.leaves(x)
    return jnp.concatenate([coef, *(leaf[None] for leaf in offset)])


def unstacked(rows: Array, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    return tree.cast_like(jax.tree.unflatten(structure, [rows[:-1], rows[-1]] if len(leaves) == 2 else [rows]), like)
