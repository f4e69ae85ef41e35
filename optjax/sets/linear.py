"""The base of the sets that limit the rows of a matrix. Their projection is a solve, whose answer is checked."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.core.checks import is_traced
from optjax.core.tracing.capture import has_user_code
from optjax.functions import Caveats
from optjax.linalg.cancelling.limited import LimitedRows, column_lengths
from optjax.linalg.cancelling.products import has_entries
from optjax.linalg.cancelling.way_in import is_far_outside
from optjax.linops.base import LinearOperator, as_vector_for
from optjax.sets.base import Set

_ACCURACY = 1e-3  # a projection with fewer digits is refused


class RowSet(Set):
    """`lower ≤ Kx ≤ upper`. A point can meet each row to rounding and still be far away, if the rows nearly cancel."""

    is_one_sided = True
    _caveats = Caveats(may_refuse=True)

    def _limited_rows(self) -> tuple[LinearOperator, Array, Array]:
        """K and its two limits."""
        raise NotImplementedError

    def _nearest(self, x: Array) -> tuple[Array, Array | None]:
        """The projection as a solve finds it, and for inequalities its multipliers, for rows of length 1."""
        raise NotImplementedError

    def project(self, x: PyTree) -> PyTree:
        entries, unravel = as_vector_for(self, self._limited_rows()[0], x)
        point = compiled(_checked_projection, self, entries)
        if not is_traced(point) and jnp.isnan(point).any() and jnp.isfinite(entries).all():
            raise ValueError(
                f"the rows of {type(self).__name__} nearly cancel or contradict each other, so {point.dtype} cannot "
                "project onto it. Centre rows such as a year and its square, give the entries of x like units, drop "
                "rows that are meant to be redundant, or turn on jax_enable_x64"
            )
        return unravel(point)

    def linear_limits(self, x: PyTree) -> list[tuple[LinearOperator, Array, Array]]:
        as_vector_for(self, self._limited_rows()[0], x)
        return [self._limited_rows()]


def compiled(fn: Callable[..., Array], *args: Any) -> Array:
    """`fn(*args)`, whose loops compile only once, unless that would keep what a user's operator reads from outside."""
    return (fn if has_user_code(args) else jax.jit(fn))(*args)


def unless_rounded_off(point: Array, x: Array, multipliers: Array) -> Array:
    """`point`, which is `x` less these multiples of rows of length 1, or NaN if they cancel too many of its digits."""
    error = tree.epsilon(point) * tree.norm(multipliers)
    return _unless(error > _ACCURACY * (tree.norm(point) + tree.norm(x)), point)


def _unless(has_failed: Array, point: Array) -> Array:
    """A product, so that the derivatives are NaN too."""
    return point * jnp.where(has_failed, jnp.nan, 1)


def _checked_projection(owner: RowSet, x: Array) -> Array:
    point, multipliers = owner._nearest(x)
    return _unless(_is_wrong(*jax.lax.stop_gradient((owner, x, point, multipliers))), point)


def _is_wrong(owner: RowSet, x: Array, point: Array, multipliers: Array | None) -> Array:
    K, lower, upper = owner._limited_rows()
    eps, columns = tree.epsilon(point), _units_of_terms(K, point)

    def is_far(region: tuple[Array, Array]) -> Array:
        limits, size = region
        rows = LimitedRows.at(point, K, limits, columns, _ACCURACY * size, has_entries(K))
        breaks_a_row = eps * jnp.max(jnp.abs(rows.violations)) > 1
        return breaks_a_row | is_far_outside(rows, _ACCURACY, lambda move: eps * tree.norm(columns * move) > 1)

    # A projection of about 0 has no digits of its own.
    whole = jnp.stack([lower, upper]), tree.norm(point) + _ACCURACY * tree.norm(x)
    if multipliers is None:
        return is_far(whole)
    # Large multipliers mark a thin wedge, in which a point that is barely inside the faces is far beyond their edge.
    size = tree.norm(point) + tree.norm(x)
    edge = jnp.where(multipliers > size, upper, jnp.array([[-jnp.inf], [jnp.inf]], upper.dtype)), size
    return jnp.any(jax.lax.map(is_far, tree.tmap(lambda *both: jnp.stack(both), whole, edge)))


def _units_of_terms(K: LinearOperator, x: Array) -> Array:
    """1, or less for a huge column whose entry of x is tiny. Beside it, rows that differ would look dependent."""
    lengths = column_lengths(K, x)
    shortest = jnp.min(lengths, where=lengths > 0, initial=1)
    typical = jnp.maximum(tree.ratio(tree.norm(lengths * x), tree.norm(x)), shortest)
    return jnp.minimum(typical / _ACCURACY / lengths, 1)
