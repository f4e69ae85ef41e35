"""Sparse matrices whose pattern is known while tracing, so that a factorisation can be planned from it."""

import functools
import hashlib
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from optjax.core import Array, static
from optjax.core.checks import is_traced
from optjax.core.module import substitute
from optjax.linops.sparse import Sparse, _pack

T = TypeVar("T")


class Pattern:
    """The places of a matrix's entries, on the host. A row of -1 marks padding. Equal patterns share compiled code."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.shape = rows.astype(np.int32), columns.astype(np.int32), shape
        self._key = shape, hashlib.sha256(self.rows.tobytes() + self.columns.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and other._key == self._key

    @functools.cached_property
    def _layouts(self) -> tuple[Any, Any]:
        """The runs by row and by column, with each entry's number from 1 in place of its value."""
        numbers = np.arange(1, len(self.rows) + 1, dtype=np.int32)
        matrix = scipy.sparse.csr_array((numbers, (self.rows, self.columns)), self.shape)
        return _pack(matrix), _pack(matrix.T.tocsr())

    def filled(self, values: Array) -> Sparse:
        """The operator with these values. The pattern must have no padding, and no place twice."""
        padded = jnp.pad(values, (1, 0))
        return Sparse._unflatten((), [runs._replace(values=padded[runs.values]) for runs in self._layouts])


class Patterned(Sparse):
    pattern: Pattern = static(repr=False)  # of `entries`

    __repr__ = Sparse.__repr__

    @property
    def entries(self) -> Array:
        return self.by_row.values.ravel()

    def symmetric_part(self) -> Any:
        return Sparse._unflatten((), (self.by_row, self.by_column)).symmetric_part()


def with_patterns(owner: T) -> T:
    """`owner`, with a pattern on each sparse matrix in it whose indices can be read."""

    def attach(op: Sparse) -> Sparse:
        runs = op.by_row
        if type(op) is not Sparse or is_traced((runs.rows, runs.columns)):
            return op
        columns = np.asarray(runs.columns)
        # A row's columns ascend, so a later 0 in a run is padding.
        rows = np.where((columns == 0) & (np.arange(columns.shape[1]) > 0), -1, np.asarray(runs.rows)[:, None])
        return Patterned._unflatten((Pattern(rows.ravel(), columns.ravel(), op.shape),), (runs, op.by_column))

    return substitute(owner, Sparse, attach)
