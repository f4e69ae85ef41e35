"""Least squares by QR. A matrix is given by its columns, as the rows of an array."""

import jax
import jax.numpy as jnp

from optjax.core import Array, tree
from optjax.core.autodiff import graft
from optjax.core.slices import entry
from optjax.linops.base import dot

_FEW = 8  # up to so many unknowns plain loops are used, which under vmap are far quicker than a library call a lane


def _orthogonalised(columns: Array, b: Array) -> tuple[Array, Array]:
    """Modified Gram-Schmidt, which is as stable as Householder's method once b is treated as a further column."""
    places = jnp.arange(len(columns) + 1)

    def eliminate(rest: Array, place: Array) -> tuple[Array, Array]:
        pivot = entry(rest, place)
        products = jnp.where(places >= place, dot(rest, pivot), 0)
        square = entry(products, place)
        return rest - tree.ratio(products, square)[:, None] * pivot, tree.ratio(products, tree.safe_sqrt(square))

    both = jax.lax.scan(eliminate, jnp.concatenate([columns, b[None]]), places[:-1])[1]
    return both[:, :-1], both[:, -1]


def triangular_form(columns: Array, b: Array) -> tuple[Array, Array]:
    """A square upper triangle R and c, for which `‖Rd - c‖²` and `‖Ad - b‖²` differ by a constant."""
    count = len(columns)
    if count <= _FEW:
        return _orthogonalised(columns, b)
    both = jnp.pad(jnp.concatenate([columns, b[None]]).T, ((0, max(count - len(b), 0)), (0, 0)))
    fixed = jax.lax.stop_gradient(both)
    # The usual derivative needs full rank. This one leaves the triangle, but gives the same least-squares problem.
    rotated = dot(jnp.linalg.qr(fixed)[0].T, both)
    both = graft(jnp.linalg.qr(fixed, mode="r"), rotated)[:count]
    return both[:, :-1], both[:, -1]


def back_substituted(triangle: Array, c: Array) -> Array:
    """The solution for a small upper triangle."""
    places = jnp.arange(len(triangle))

    def substitute(found: Array, place: Array) -> tuple[Array, None]:
        row = entry(triangle, place)
        value = (entry(c, place) - jnp.sum(row * found)) / entry(row, place)
        return jnp.where(places == place, value, found), None

    return jax.lax.scan(substitute, jnp.zeros_like(c), places, reverse=True)[0]


def least_squares(columns: Array, b: Array) -> Array:
    """The minimiser of `‖Ad - b‖` for an A of full rank."""
    if len(columns) <= _FEW:
        return back_substituted(*_orthogonalised(columns, b))
    basis, triangle = jnp.linalg.qr(columns.T)
    return jax.scipy.linalg.solve_triangular(triangle, dot(b, basis))
