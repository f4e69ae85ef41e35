"""Refuting a linear model's answer along combinations of columns that nearly cancel.

Along such a direction the gradient and the curvature are lost in rounding, so a stopping test takes it for a flat one.
But the predictions still move. A long step along it shows whether the objective falls, with no derivative in x.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, rounding, tree, when
from optjax.core.kernels import is_sharded
from optjax.functions import Function
from optjax.linops.base import dot
from optjax.optimality.coefficients import stacked, unstacked
from optjax.optimality.soft.claim import Claim
from optjax.optimality.soft.factorised import Sample, has_soft_direction, rows_needed, softest_directions
from optjax.optimality.soft.flat import FEW_COLUMNS
from optjax.optimality.soft.free import Free
from optjax.optimality.soft.iterated import soft_newton_step
from optjax.optimality.soft.model import Directions, Model
from optjax.optimality.soft.offsets import Offsets

_MOST_FACTORISED = 1024  # as for a direct solver
_ROWS_A_COLUMN = 8  # from here LBFGS divides correlations out, and takes far fewer steps than conjugate gradients would
_SAMPLES_IN_DATA = 16  # a decomposition takes the memory of six samples, which must be well below that of the data
_MOST_OFFSETS = 8  # directions among the columns with an offset; each takes as much memory as x
_UNSEEN = 1 / 4  # roundings: a curvature that leaves no trace in a Gram matrix, and so none in a splitting's steps
_PROMISED = 2.0  # times the allowed fall. If a quadratic can fall by more than is allowed, it does at this step


class Search(NamedTuple):
    is_needed: Array  # this alone compiles in a fraction of the time
    finds_fall: Callable[[], Array]  # whether the objective falls by more than `tol` along such a direction

    @classmethod
    def of(cls, problem: Any, claim: Claim, is_near: Any) -> "Search | None":
        """Where it can cost as much as a solve, it is made only if the point `is_near` the optimum by its own test."""
        value, tol = claim.value, jnp.maximum(claim.tol, rounding.PROJECTION * tree.epsilon(claim.x))
        if (model := Model.of(problem, claim._replace(tol=tol))) is None:
            return None
        falls = lambda directions: _falls(model, directions, value, tol)

        def among_all() -> Search:
            sample = Sample.of_all_columns(model)
            return cls(has_soft_direction(sample), lambda: falls(softest_directions(model, sample, model.width)))

        if _is_dense(model, FEW_COLUMNS):
            return among_all()

        free = Free.at(model, value, tol)
        has_free = is_near & free.are_several
        if not model.A.has_columns:
            return cls(has_free, lambda: falls(soft_newton_step(model, free, tol)))

        offsets = Offsets.of(model)
        has_offsets = offsets.may_cancel(model)
        if _is_worth_factorising(problem, model):
            return cls(has_free | has_offsets, lambda: among_all().refutes())

        def among_suspects() -> Array:
            count = min(_MOST_OFFSETS, model.width)
            by_offsets = lambda _: softest_directions(model, offsets.sample(model), count)
            factorised = when(has_offsets, by_offsets, Directions.none(count, model))
            iterated = when(has_free, lambda _: soft_newton_step(model, free, tol), Directions.none(1, model))
            return falls(tree.tmap(lambda *parts: jnp.concatenate(parts), factorised, iterated))

        return cls(has_free | has_offsets, among_suspects)

    def refutes(self) -> Array:
        return when(self.is_needed, lambda _: self.finds_fall(), jnp.asarray(False))


def _is_dense(model: Model, most_columns: int) -> bool:
    """And on one device, since rows of sharded data would have to travel."""
    matrix = model.A.stored_matrix()
    return matrix is not None and model.A.shape[1] <= most_columns and not is_sharded(matrix)


def _is_worth_factorising(problem: Any, model: Model) -> bool:
    height, width = model.A.shape
    if problem.analysis.squares:  # which are solved through a factor themselves
        least_height = width
    elif model.loss.smooth and model.rest.smooth:
        least_height = _ROWS_A_COLUMN * width
    else:
        least_height = _SAMPLES_IN_DATA * rows_needed(width)
    return _is_dense(model, _MOST_FACTORISED) and height >= least_height


def _falls(model: Model, directions: Directions, value: Array, tol: Array) -> Array:
    loss, rest, x = model
    outer, z = loss.outer_function(), loss.linear_map(x)
    weights, squares = model.row_weights(), model.column_squares()
    here, dual = jax.value_and_grad(outer)(z)
    allowed = tol * jnp.abs(value)
    height = model.height(value)
    terms = jnp.sqrt(dot(squares, stacked(x) ** 2) / jnp.sum(weights))
    is_perfect = height <= _lost_in_rounding(outer, z, jnp.maximum(terms, jnp.abs(z)))

    def falls_along(move: Array) -> Array:
        image = model.image(move)
        slopes = dot(image, dual)  # one for each output
        stride = -_PROMISED * allowed * slopes / tree.square(slopes)
        there = tree.add(x, unstacked(jnp.multiply.outer(move, stride), x))
        rise = outer(z + jnp.multiply.outer(image, stride)) - here
        if not loss.smooth:
            # The other entries could follow so as to cross no kink, which leaves the fall that the slope promises.
            is_unseen = dot(weights, image**2) < _UNSEEN * tree.epsilon(x) * dot(squares, move**2)
            rise = jnp.where(is_unseen, -jnp.minimum(_PROMISED * allowed, height), rise)
        rise += rest(there) - rest.value_inside(x)
        return rise < -allowed

    # One at a time, since a user's penalty or set need not work under vmap.
    def try_next(search: tuple[Array, Array]) -> tuple[Array, Array]:
        untried = search[0]
        index = jnp.argmax(untried)
        return untried.at[index].set(False), falls_along(directions.moves[index])

    go_on = lambda search: jnp.any(search[0]) & ~search[1]
    return jax.lax.while_loop(go_on, try_next, (directions.is_real & ~is_perfect, jnp.asarray(False)))[1]


def _lost_in_rounding(outer: Function, z: Array, terms: Array) -> Array:
    """The objective that the rounding of predictions with `terms` of this size makes, where the optimum is 0."""
    blur = rounding.PROJECTION * tree.epsilon(z) * terms * tree.probe(z)
    below, here, above = jax.lax.map(lambda side: outer(z + side * blur), jnp.array([-1, 0, 1], z.dtype))
    return jnp.abs((below + above) / 2 - here)
