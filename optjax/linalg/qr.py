"""Least squares by QR. A matrix is given by its columns, as the rows of an array."""

import jax
import jax.numpy as jnp

from optjax.core import Array, tree
from optjax.core.autodiff import graft
from optjax.linops.base import dot

_FEW = 8  # up to so many unknowns the loops are written out, which under vmap is far quicker than a library call a lane


def _orthogonalised(columns: Array, b: Array) -> tuple[Array, Array]:
    """Modified Gram-Schmidt, which is as stable as Householder's method once b is treated as a further column."""
    rest, rows = jnp.concatenate([columns, b[None]]), []
    for done in range(len(columns)):
        products = dot(rest, rest[0])
        rows.append(jnp.pad(tree.ratio(products, tree.safe_sqrt(products[0])), (done, 0)))
        rest = rest[1:] - tree.ratio(products[1:], products[0])[:, None] * rest[0]
    both = jnp.stack(rows)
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
    """The solution for a small upper triangle, and a vector or a matrix `c`."""
    found = []
    for row in reversed(range(len(triangle))):
        found.append(c[row] / triangle[row, row])
        c -= tree.along_rows(triangle[:, row], c) * found[-1]
    return jnp.stack(found[::-1])


def least_squares(columns: Array, b: Array) -> Array:
    """The minimiser of `‖Ad - b‖` for an A of full rank."""
    if len(columns) <= _FEW:
        return back_substituted(*_orthogonalised(columns, b))
    basis, triangle = jnp.linalg.qr(columns.T)
    return jax.scipy.linalg.solve_triangular(triangle, dot(b, basis))
