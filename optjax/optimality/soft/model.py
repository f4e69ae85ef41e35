"""A problem as one convex loss of real data and the rest, with the coefficients and any intercept in one array."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.functions import Function, Zero, has_intercept, is_convex, total
from optjax.functions.base import functions_in
from optjax.linops.base import dot
from optjax.optimality.coefficients import stacked
from optjax.optimality.soft.claim import Claim
from optjax.optimality.soft.flat import FlatFunction, flat
from optjax.optimality.soft.lagrangian import Lagrangian, has_image
from optjax.optimality.splitting import Splitting

SOFT = 16  # roundings: a curvature below this, for columns of length 1, is one that a test can overlook


class Directions(NamedTuple):
    moves: Array  # a row for each, with an entry for each column and any intercept
    is_real: Array  # whether the columns differ along it by more than their own rounding

    @classmethod
    def none(cls, count: int, model: "Model") -> "Directions":
        return cls(jnp.zeros((count, model.width), tree.real_dtype(model.x)), jnp.zeros(count, bool))


class Model(NamedTuple):
    loss: Any
    rest: Any
    x: PyTree  # the answer, as those two take it

    @classmethod
    def of(cls, problem: Any, claim: Claim) -> "Model | None":
        form, x = claim.form, claim.x
        terms = _summands(problem, form)
        losses = [term for term in terms if _is_of_data(term, x)]
        loss, rest = total(losses), total([term for term in terms if not _is_of_data(term, x)])
        if not is_convex(loss + rest):
            return None
        if claim.has_multipliers and _needs_all_rows(opened := claim.with_rows_of_set(), bool(losses)):
            return cls(Lagrangian.of(opened), Zero(), flat(x))
        if not losses:
            return None
        if _is_plain(loss, x) and not any(map(jnp.iscomplexobj, jax.tree.leaves((x, terms)))):
            return cls(loss, rest, x)
        return cls(FlatFunction(loss, x), FlatFunction(rest, x), flat(x))

    @property
    def A(self) -> Any:
        return self.loss.linear_operator()

    @property
    def width(self) -> int:
        return self.A.shape[1] + has_intercept(self.loss)

    def row_weights(self) -> Array:
        """The loss's typical curvature in each prediction, which is 0 for a sample of no weight."""
        z = tree.zeros_like(jax.eval_shape(self.loss.linear_map, self.x))
        return by_row(self.loss.outer_function().hessian_diagonal(z))[:, 0].astype(z.dtype)

    def column_squares(self) -> Array:
        """With those weights. Solvers take the same diagonal, and the compiler makes one pass for both."""
        return by_row(stacked(self.loss.hessian_diagonal(self.x)))[:, 0]

    def height(self, value: Array) -> Array:
        """Of the loss above its own least value, where that is known."""
        outer, z = self.loss.outer_function(), self.loss.linear_map(self.x)
        return outer.fenchel_gap(z, jnp.zeros_like(z)) if outer.has_conjugate else jnp.abs(value)

    def dual(self) -> Array:
        """The loss's slope in each prediction, for one mix of the outputs."""
        slopes = by_row(jax.grad(self.loss.outer_function())(self.loss.linear_map(self.x)))
        return dot(slopes, jnp.abs(tree.probe(slopes[0])))

    def dual_length(self, dual: Array) -> Array:
        return jnp.sqrt(jnp.sum(tree.ratio(dual**2, self.row_weights())))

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


def _summands(problem: Any, form: Splitting | None) -> list[Function]:
    if (given := problem.analysis.terms) is not None:
        return given.f.summands() + given.g.summands()
    return form.summands() if form else []


def _is_of_data(term: Function, x: PyTree) -> bool:
    """Whether it is a loss of linear models, with a conjugate and known curvatures."""
    is_linear_model = lambda f: f.linear_operator() is not None and f.mean_over_samples()
    if not (has_image(term) and any(map(is_linear_model, functions_in(term)))):
        return False
    outer = term.outer_function()
    diagonals = jax.eval_shape(lambda x: (term.hessian_diagonal(x), outer.hessian_diagonal(term.linear_map(x))), x)
    return outer.has_conjugate and all(diagonal is not None for diagonal in diagonals)


def _needs_all_rows(claim: Claim, has_data: bool) -> bool:
    """Whether some matrix is no such loss's."""
    form = claim.form
    is_known = lambda term: term.is_quadratic or term.outer_function().has_conjugate  # which a callable is not
    has_other_matrix = any(has_image(term) and not _is_of_data(term, claim.x) for term in form.summands())
    return has_other_matrix and (has_data or all(map(is_known, form.smooth.summands())))


def _is_plain(loss: Function, x: PyTree) -> bool:
    """Whether it is one linear model, and x holds its coefficients in their own shape."""
    A, mean = loss.linear_operator(), loss.mean_over_samples()
    return A is not None and mean is not None and jax.tree.leaves(x)[0].shape == (A.shape[1], *mean[0].output_shape)


def rounding_of_image(terms: Array) -> Array:
    """To within this, columns that were dependent before they were rounded still cancel along a move.

    The move and the columns have length 1, and `terms` is the sum of the move's magnitudes.
    """
    return tree.epsilon(terms) * (1 + terms) / 2


def by_row(array: Array) -> Array:
    """With a column for each output, even if there is only one."""
    return array.reshape(len(array), -1)
