"""Refuting an answer that meets each of its constraints to `tol`, but is far from where all of them hold."""

import jax
import jax.numpy as jnp

from optjax.core import Array, tree
from optjax.functions import Function, total
from optjax.linalg.cancelling.limited import LimitedRows, units_of
from optjax.linalg.cancelling.products import has_entries
from optjax.linalg.cancelling.way_in import is_far_outside
from optjax.optimality import smooth
from optjax.optimality.composite.entries import as_vector
from optjax.optimality.soft.claim import Claim
from optjax.optimality.soft.constraints import with_matrices
from optjax.optimality.soft.flat import FlatFunction, flat_weights

_AMPLE = 10  # times `tol`, by which rows that do not cancel can move the value too


def lies_outside(constraints: Function, objective: Function, claim: Claim) -> Array:
    """Whether the way to the feasible set is longer than `tol` allows, or changes the value by far more."""
    x, tol = as_vector(claim.x), claim.tol
    stack = FlatFunction(constraints, claim.x)
    K = stack.linear_operator()
    columns = units_of(jnp.sqrt(_curvatures(constraints, objective, claim)))
    resolution = tol * tree.norm(tree.ratio(x, columns))
    allowed = jnp.hypot(jnp.sqrt(2 * tol * jnp.abs(claim.value)), resolution).astype(x.dtype)
    rows = LimitedRows.at(x, K, _limits(stack.outer_function()), columns, allowed, has_entries(constraints))

    def changes_value(move: Array) -> Array:
        """A short move can, since rows that nearly cancel have large multipliers."""
        is_soft = tree.square(rows.violations) < tol * tree.square(move)
        move = allowed * tree.epsilon(x) * move
        here, there = jax.lax.map(FlatFunction(objective, claim.x).value_inside, jnp.stack([x, x + columns * move]))
        is_resolved = tree.norm(move) > resolution
        return is_soft & is_resolved & (jnp.abs(there - here) > _AMPLE * tol * jnp.abs(here))

    return is_far_outside(rows, tol, changes_value)


def _limits(h: FlatFunction) -> Array:
    """The ends of its domain, which are where it takes the most distant points."""
    far = jnp.full_like(as_vector(h.like), jnp.finfo(tree.real_dtype(h.like)).max / 4)
    sides = jnp.stack([-far, far])
    ends = jnp.stack([as_vector(h.f.enter_domain(h.point(side))) for side in sides])
    return jnp.where(jnp.isnan(ends), sides, ends)


def _curvatures(constraints: Function, objective: Function, claim: Claim) -> Array:
    """The objective's own, and those at which its slopes would store all of it, shaped as the columns are."""
    x = claim.x
    f = total([term for term in objective.summands() if term.smooth])
    K = FlatFunction(with_matrices(constraints), x).linear_operator()
    columns = K.column_squares(tree.ratio(1, K.row_squares(jnp.ones_like(as_vector(x)))))
    forces = jnp.nan_to_num(as_vector(tree.value_and_gradient(objective.value_inside, x)[1]), posinf=0, neginf=0)
    level = jnp.sum(tree.ratio(forces, jnp.abs(claim.value)) * tree.ratio(forces, columns))
    return (flat_weights(smooth.curvatures(f, x), x) + level * columns).astype(K.dtype)
