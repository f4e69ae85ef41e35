"""A problem as one convex loss of real data and the rest, with the coefficients and any intercept in one array."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array, PyTree, tree
from optjax.functions import has_intercept
from optjax.linalg.cancelling.products import in_two_parts
from optjax.linops.base import dot
from optjax.optimality.coefficients import stacked, unstacked

SOFT = 16  # roundings: a curvature below this, for columns of length 1, is one that a test can overlook
NOTICEABLE = 1 / 64  # the share of a cost that one entry must bear, since many may share it


class Directions(NamedTuple):
    moves: Array  # a row for each, with an entry for each column and any intercept
    is_real: Array  # whether the columns differ along it by more than their own rounding

    @classmethod
    def none(cls, count: int, model: "Model") -> "Directions":
        return cls(jnp.zeros((count, model.width), model.dtype), jnp.zeros(count, bool))


@dataclasses.dataclass(frozen=True)
class Model:
    loss: Any
    rest: Any
    x: PyTree  # the answer, as those two take it
    has_entries: bool  # if not, an operator's own sums add to the rounding of its products
    is_open: Any = True  # for each column, whether a direction may use it

    @property
    def A(self) -> Any:
        return self.loss.linear_operator()

    @property
    def dtype(self) -> np.dtype:
        """That of x, which the solver has worked in even if the data are wider."""
        return tree.real_dtype(self.x)

    @property
    def width(self) -> int:
        return self.A.shape[1] + has_intercept(self.loss)

    def nothing_held(self) -> Array:
        return jnp.zeros(self.width, bool)

    def holding(self, is_held: Array) -> Self:
        return dataclasses.replace(self, is_open=~is_held)

    def in_the_way(self, step: Array, change: Array, cost: Array) -> Array:
        """What to hold, since it makes a `step` cost that much. The step makes this `change` in the predictions."""
        there = unstacked(stacked(self.x) + step, self.x)
        squares = step**2
        # At these sizes a prox pushes back by about the step if that costs so much.
        lengths = unstacked(jnp.where(squares > 0, squares, jnp.max(squares)) / cost, self.x)
        is_pushed_back = self.nothing_held()
        for term in self.rest.summands():
            if term.has_prox:
                back = stacked(term.prox_residual(there, term.admissible_steps(lengths)))
                is_pushed_back |= by_row(back * step > NOTICEABLE * squares).any(axis=1)
        return is_pushed_back

    def row_weights(self) -> Array:
        """The loss's typical curvature in each prediction, which is 0 for a sample of no weight."""
        z = tree.zeros_like(jax.eval_shape(self.loss.linear_map, self.x))
        return by_row(self.loss.outer_function().hessian_diagonal(z))[:, 0].astype(self.dtype)

    def column_squares(self) -> Array:
        """With those weights. Solvers take the same diagonal, and the compiler makes one pass for both."""
        return by_row(stacked(self.loss.hessian_diagonal(self.x)))[:, 0].astype(self.dtype)

    def height(self, value: Array) -> Array:
        """Of the loss above its own least value."""
        outer = self.loss.outer_function()
        z = self.loss.linear_map(self.x)
        return outer.fenchel_gap(z, jnp.zeros_like(z))

    def dual(self) -> Array:
        """The loss's slope in each prediction, for one mix of the outputs."""
        slopes = by_row(jax.grad(self.loss.outer_function())(self.loss.linear_map(self.x)))
        return dot(slopes, jnp.abs(tree.probe(slopes[0]))).astype(self.dtype)

    def dual_length(self, dual: Array) -> Array:
        return jnp.sqrt(jnp.sum(tree.ratio(dual**2, self.row_weights())))

    def image(self, move: Array) -> Array:
        """How the predictions change."""
        image = self.A.apply(move[:-1]) + move[-1] if has_intercept(self.loss) else self.A.apply(move)
        return image.astype(self.dtype)

    def sharp_image(self, move: Array, lengths: Array) -> Array:
        return in_two_parts(self.image, move, lengths * jnp.abs(move))

    def adjoint(self, dual: Array) -> Array:
        slopes = self.A.adjoint(dual).astype(self.dtype)
        return jnp.append(slopes, jnp.sum(dual)) if has_intercept(self.loss) else slopes


def by_row(array: Array) -> Array:
    """With a column for each output, even if there is only one."""
    return array.reshape(len(array), -1)
