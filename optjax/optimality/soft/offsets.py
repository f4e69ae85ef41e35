"""The columns of a data matrix that an offset makes nearly constant.

Rows are read one at a time through the adjoint, which suits sparse data and leaves sharded data where they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array, rounding, tree, when
from optjax.linalg.sampling import GOLDEN
from optjax.optimality.soft.factorised import Sample, has_soft_direction, rows_needed
from optjax.optimality.soft.model import Model

_SCREENED_ROWS = 32
_MOST_SUSPECTS = 32


class Offsets(NamedTuple):
    spreads: Array  # of each column, over its size

    @classmethod
    def of(cls, model: Model) -> "Offsets":
        return cls(_relative_spreads(model))

    def may_cancel(self, model: Model) -> Array:
        has_offset = jnp.any((self.spreads > 0) & (self.spreads < _largest_spread(self.spreads)))
        return when(has_offset, lambda _: has_soft_direction(self.sample(model).rows), jnp.asarray(False))

    def sample(self, model: Model) -> Sample:
        """Of the most constant columns."""
        columns = jax.lax.top_k(-self.spreads.astype(jnp.float32), min(_MOST_SUSPECTS, len(self.spreads)))[1]
        places = jnp.asarray(_spread_over(model.A.shape[0], rows_needed(len(columns))))
        return Sample.of(model, columns, jax.lax.map(lambda place: _row(model, place)[columns], places))


def _relative_spreads(model: Model) -> Array:
    """How far each column strays from its first entry, over that entry. Reading stops once all have strayed far."""
    places = jnp.asarray(_spread_over(model.A.shape[0], _SCREENED_ROWS))
    first = _row(model, places[0])

    def is_undecided(carry: tuple[Array, Array]) -> Array:
        count, spreads = carry
        return (count < len(places)) & (jnp.min(spreads) < _largest_spread(spreads))

    def read_row(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, spreads = carry
        return count + 1, jnp.fmax(spreads, jnp.abs((_row(model, places[count]) - first) / first))

    unread = jnp.where(first == 0, jnp.inf, jnp.zeros_like(first))
    return jax.lax.while_loop(is_undecided, read_row, (jnp.int32(1), unread))[1]


def _largest_spread(spreads: Array) -> float:
    """A variable with less, its square and its cube seem dependent."""
    return (rounding.RANK * tree.epsilon(spreads)) ** (1 / 3)


def _spread_over(height: int, count: int) -> np.ndarray:
    if count >= height:
        return np.arange(height, dtype=np.int32)
    return (np.arange(count) * GOLDEN % 1 * height).astype(np.int32)


def _row(model: Model, place: Array) -> Array:
    return model.A.take_rows(place[None]).adjoint(jnp.ones(1, model.dtype)).astype(model.dtype)
