"""Samples of a data matrix's rows, and the columns in them that an offset makes nearly constant.

Rows are read one at a time through the adjoint, which suits sparse data and leaves sharded data where they are.
"""

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array, rounding, tree
from optjax.linalg.sampling import GOLDEN
from optjax.linops import LinearOperator

_SCREENED_ROWS = 32
_EXTRA_ROWS = 64  # beyond two for each column, in a sample that shows how the columns combine
_MOST_SUSPECTS = 32


def sampled_places(height: int, columns: int) -> np.ndarray:
    """Enough rows to tell so many columns apart."""
    return _spread_over(height, 2 * columns + _EXTRA_ROWS)


def relative_spreads(A: LinearOperator) -> Array:
    """How far each column strays from its first entry, over that entry. Reading stops once all have strayed far."""
    places = jnp.asarray(_spread_over(A.shape[0], _SCREENED_ROWS))
    first = _row(A, places[0])

    def is_undecided(carry: tuple[Array, Array]) -> Array:
        count, spreads = carry
        return (count < len(places)) & (jnp.min(spreads) < _largest_spread(spreads))

    def read_row(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, spreads = carry
        return count + 1, jnp.fmax(spreads, jnp.abs((_row(A, places[count]) - first) / first))

    unread = jnp.where(first == 0, jnp.inf, jnp.zeros_like(first))
    return jax.lax.while_loop(is_undecided, read_row, (jnp.int32(1), unread))[1]


def has_offset(spreads: Array) -> Array:
    return jnp.any((spreads > 0) & (spreads < _largest_spread(spreads)))


def most_constant_columns(A: LinearOperator, spreads: Array) -> tuple[Array, Array]:
    """Their indices, and a sample of their rows."""
    columns = jax.lax.top_k(-spreads.astype(jnp.float32), min(_MOST_SUSPECTS, len(spreads)))[1]
    places = jnp.asarray(sampled_places(A.shape[0], len(columns)))
    return columns, jax.lax.map(lambda place: _row(A, place)[columns], places)


def _largest_spread(spreads: Array) -> float:
    """A variable with less, its square and its cube seem dependent."""
    return (rounding.RANK * tree.epsilon(spreads)) ** (1 / 3)


def _spread_over(height: int, count: int) -> np.ndarray:
    if count >= height:
        return np.arange(height, dtype=np.int32)
    return (np.arange(count) * GOLDEN % 1 * height).astype(np.int32)


def _row(A: LinearOperator, place: Array) -> Array:
    return A.take_rows(place[None]).adjoint(jnp.ones(1, A.dtype)).astype(A.dtype)
