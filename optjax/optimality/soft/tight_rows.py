"""Refuting an answer whose constraints nearly cancel, as those on the means of a year and of its square do.

Each row then holds to `tol` far from the exact constraints, where the objective can be well below the optimum. A long
step of the multipliers, along the combination that cancels, shows whether the dual bound rises above it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.core.autodiff import second_derivatives
from optjax.core.checks import is_real
from optjax.core.kernels import is_sharded
from optjax.functions import Function, Sum, has_image
from optjax.linalg.programs.limits import faced
from optjax.linops.base import dot
from optjax.optimality import smooth
from optjax.optimality.bounds import bounds_of, is_box
from optjax.optimality.soft.claim import Claim
from optjax.optimality.soft.factorised import has_soft_direction, softest_among
from optjax.optimality.soft.flat import FlatFunction, flat, flat_weights
from optjax.optimality.soft.long_step import PROMISED
from optjax.optimality.splitting import power_of_two

_MOST_ROWS = 32  # each takes as much memory as x


class TightRows(NamedTuple):
    """Those that are at a limit or beyond it, the most violated first."""

    matrix: Array  # a column for each, over x in units of its curvature; 0 where there are too few such rows
    image: Array
    limits: Array  # the lower and the upper ones
    y: Array

    @classmethod
    def of(cls, claim: Claim) -> "TightRows | None":
        x = claim.x
        given = zip(claim.form.coupled.terms, claim.multipliers, strict=True)
        pairs = [(term, y) for term, y in given if has_image(term) and is_box(term.outer_function())]
        constraints, y = Sum(tuple(term for term, _ in pairs)), tuple(y for _, y in pairs)
        if not pairs or tree.size(y) < 2 or not is_real((x, constraints)) or is_sharded((x, constraints)):
            return None
        K = FlatFunction(constraints, x).linear_operator()
        ends = [bounds_of(term, term.outer_function(), part) for term, part in pairs]
        limits, image = jnp.concatenate([jnp.asarray(pair) for pair in ends], axis=1), K.apply(flat(x))

        sizes = jnp.abs(image) + jnp.abs(K.apply(flat(x) * tree.probe(flat(x))))  # which does not cancel
        excess = jnp.maximum(limits[0] - image, image - limits[1])
        shares, places = jax.lax.top_k(tree.ratio(excess, sizes, jnp.sign(excess)), min(_MOST_ROWS, len(image)))
        picks = jax.nn.one_hot(places, len(image), dtype=image.dtype) * (shares > -jnp.sqrt(claim.tol))[:, None]
        units = power_of_two(jax.lax.rsqrt(_curvatures(claim)))
        matrix = units[:, None] * jax.vmap(K.adjoint, out_axes=1)(picks)
        return cls(matrix, image[places], limits[:, places], flat(y)[places])

    def may_cancel(self, claim: Claim) -> Array:
        """Rows hold only to `tol`, which counts along a combination with a curvature below that."""
        return has_soft_direction(self.matrix, claim.tol)

    def bound_rises(self, claim: Claim) -> Array:
        """By more than `tol`, along a combination that nearly cancels."""
        allowed = claim.tol * jnp.abs(claim.value)
        moves, is_real = softest_among(self.matrix, jnp.any(self.matrix != 0, axis=0), len(self.y), claim.tol)
        below, above = self.image - self.limits
        slopes = dot(moves, jnp.nan_to_num(jnp.where(jnp.abs(below) < jnp.abs(above), below, above)))
        steps = (PROMISED * allowed / slopes)[:, None] * moves

        priced = lambda y: jnp.where(y == 0, 0, y * (self.image - faced(y, self.limits)))
        gains = jnp.sum(jax.vmap(priced)(self.y + steps) - priced(self.y), axis=1)
        losses = jnp.sum(dot(steps, self.matrix.T) ** 2, axis=1) / 2
        return jnp.any(is_real & (gains - losses > allowed))


def _curvatures(claim: Claim) -> Array:
    """Where none is known, that at which the force on each entry would store an equal share of the objective."""
    x, form = claim.x, claim.with_smooth_terms_together().form
    forces = flat(form.adjoint(claim.multipliers, x))
    guessed = tree.ratio(forces, jnp.abs(claim.value)) * forces * len(forces)
    diagonals = [_known_diagonal(term, x) for term in form.smooth.summands()]
    known = sum((flat_weights(part, x) for part in diagonals if part is not None), jnp.zeros_like(forces))
    return smooth.positive(jnp.where(known > 0, known, guessed))


def _known_diagonal(term: Function, x: PyTree) -> PyTree | None:
    diagonal = term.hessian_diagonal(x)
    return tree.absolute(second_derivatives(term, x)) if diagonal is None and term.separable else diagonal
