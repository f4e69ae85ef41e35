"""Sparse matrices as operators. Only a direct solver makes one dense."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from optjax.core import Array, Module, static, tree
from optjax.core.checks import as_precise, is_traced, require_finite
from optjax.core.data.narrowing import check_narrowing
from optjax.core.module import overrides
from optjax.linops.base import LinearOperator, require_leading

# Summing rows in runs of this many entries fuses the gather and leaves a quarter of the scatter, which
# is as fast as SciPy. Padding whole rows to one length would waste memory when a few rows are long.
_RUN = 4
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class _Runs(Module):
    """A matrix's entries, in runs of equal length that each lie within one row."""

    values: Array  # (runs, length), padded with zeros
    columns: Array  # (runs, length)
    rows: Array  # (runs,)
    height: int = static()
    starts: Array | None = None  # each row's first run, if the runs are in order
    longest: int = static(default=0)  # the most runs in a row

    def row(self, index: Array) -> tuple[Array, Array]:
        """The values and columns of one row, padded with zeros to the length of the longest."""
        assert self.starts is not None
        start = self.starts[index]
        window = lambda array: jax.lax.dynamic_slice_in_dim(array, start, self.longest)
        return (window(self.values) * (window(self.rows) == index)[:, None]).ravel(), window(self.columns).ravel()

    def times(self, x: Array, values: Array | None = None) -> Array:
        values = self.values if values is None else values
        values = values.reshape(*values.shape, *[1] * (x.ndim - 1))
        sums = sum(values[:, k] * x.at[self.columns[:, k]].get(**_IN_BOUNDS) for k in range(values.shape[1]))
        result = jnp.zeros((self.height, *x.shape[1:]), jnp.result_type(values, x))
        return result.at[self.rows].add(sums, **_IN_BOUNDS)


def _pack(matrix: scipy.sparse.csr_array) -> _Runs:
    lengths = np.diff(matrix.indptr)
    runs = -(-lengths // _RUN)
    is_filled, ends = np.ones((runs.sum(), _RUN), bool), np.cumsum(runs)[lengths > 0] - 1
    is_filled[ends] = np.arange(_RUN) <= (lengths[lengths > 0, None] - 1) % _RUN
    slots = is_filled.ravel()
    values, columns = (np.zeros(_RUN * runs.sum(), dtype) for dtype in (matrix.dtype, np.int32))
    values[slots], columns[slots] = matrix.data, matrix.indices
    rows = np.repeat(np.arange(len(runs), dtype=np.int32), runs)
    values, columns = values.reshape(-1, _RUN), columns.reshape(-1, _RUN)
    with jax.ensure_compile_time_eval():  # so that the pattern can be read inside jit too
        values, columns, rows, starts = jax.device_put((values, columns, rows, np.int32(np.cumsum(runs) - runs)))
    return _Runs(values, columns, rows, len(runs), starts, int(runs.max(initial=0)))


def _triplets(matrix: Any, name: str) -> tuple[Any, Any, Any]:
    """Values, rows and columns. Padding, which JAX marks by an index out of range, becomes zeros."""
    if scipy.sparse.issparse(matrix):
        entries = scipy.sparse.coo_array(matrix)
        if entries.dtype.kind == "b":  # for SciPy, True and True are True
            entries = entries.copy()
            entries.sum_duplicates()
        return entries.data, entries.row, entries.col
    if matrix.n_batch or matrix.n_dense:
        raise ValueError(f"{name} has batch or dense dimensions; only a plain sparse matrix is supported")
    xp: Any = jnp if is_traced(matrix) else np
    values, indices = xp.asarray(matrix.data), xp.asarray(matrix.indices)
    if hasattr(matrix, "indptr"):
        rows, columns = xp.searchsorted(xp.asarray(matrix.indptr), xp.arange(len(values)), side="right") - 1, indices
    else:
        rows, columns = indices.T
    real = (rows < matrix.shape[0]) & (columns < matrix.shape[1])
    return xp.where(real, values, 0), xp.where(real, rows, 0), xp.where(real, columns, 0)


def _compressed(matrix: Any, values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Any:
    """With sorted entries and no duplicates. A matrix that is so already lends its indices."""
    kinds = {"csr": scipy.sparse.csr_array, "csc": scipy.sparse.csc_array}
    if (kind := kinds.get(getattr(matrix, "format", ""))) and len(values) == len(matrix.indices):
        same = kind((values, matrix.indices, matrix.indptr), matrix.shape)
        if same.has_canonical_format:
            return same
    return scipy.sparse.csr_array((values, (rows, columns)), matrix.shape)


class PaddedRows(LinearOperator):
    """A few sparse rows, all padded to one length."""

    values: Array
    columns: Array
    width: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), self.width

    def apply(self, x: Array) -> Array:
        return jnp.sum((self.values.T * x[self.columns].T).T, axis=1)

    def adjoint(self, y: Array) -> Array:
        terms = (self.values.conj().T * y[:, None].T).T
        return jnp.zeros((self.width, *y.shape[1:]), terms.dtype).at[self.columns].add(terms)

    def row_squares(self, weights: Array) -> Array:
        return jnp.sum(tree.abs2(self.values) * weights[self.columns], axis=1)


class Sparse(LinearOperator):
    """A sparse matrix, stored once by rows and once by columns, and never made dense.

    A traced matrix cannot be repacked, and is about half as fast: to pass one through `jit`, wrap it in this first.

    Args:
        matrix: a SciPy sparse matrix or array in any format, or a JAX `BCOO` or `BCSR`. Duplicate entries add up.
        name: what error messages call the matrix.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import linops
        >>> import scipy.sparse
        >>> print(linops.Sparse(scipy.sparse.eye_array(3, k=1)) @ jnp.array([1.0, 2.0, 3.0]))
        [2. 3. 0.]
    """

    by_row: _Runs
    by_column: _Runs  # of the conjugate transpose
    is_sparse = True

    def __init__(self, matrix: Any, *, name: str = "matrix") -> None:
        if not is_sparse(matrix):
            raise TypeError(f"{name} must be a SciPy or JAX sparse matrix, got {type(matrix).__name__}")
        if len(matrix.shape) != 2:
            raise ValueError(f"{name} must have 2 dimensions, but has shape {matrix.shape}")
        if 0 in matrix.shape:
            raise ValueError(f"{name} is empty: it has shape {matrix.shape}")
        given, rows, columns = _triplets(matrix, name)
        values = as_precise(name, given)
        require_finite(name, values)
        if is_traced((values, rows, columns)):
            self.by_row = _Runs(values[:, None], columns[:, None], rows, matrix.shape[0])
            self.by_column = _Runs(values.conj()[:, None], rows[:, None], columns, matrix.shape[1])
        else:
            clean = _compressed(matrix, values, rows, columns)
            transposed = clean.T.conj(copy=False).tocsr()
            self.by_row, self.by_column = _pack(clean.tocsr()), _pack(transposed)
            # Only a column without zeros can be far from 0 beside its spread.
            full = np.flatnonzero(np.diff(transposed.indptr) == matrix.shape[0])
            if len(full):
                inside = np.isin(columns, full, kind="table")
                places = rows[inside], np.searchsorted(full, columns[inside])
                check_narrowing(name, scipy.sparse.coo_array((given[inside], places)).toarray(), values.dtype, full)

    @property
    def shape(self) -> tuple[int, int]:
        return self.by_row.height, self.by_column.height

    def apply(self, x: Array) -> Array:
        require_leading(self, x, 1)
        return self.by_row.times(jnp.asarray(x))

    def adjoint(self, y: Array) -> Array:
        require_leading(self, y, 0)
        return self.by_column.times(jnp.asarray(y))

    def column_squares(self, weights: Array) -> Array:
        return self.by_column.times(weights, tree.abs2(self.by_column.values))

    def row_squares(self, weights: Array) -> Array:
        return self.by_row.times(weights, tree.abs2(self.by_row.values))

    def column_at(self, index: Array) -> Array:
        if self.by_column.starts is None:
            return super().column_at(index)
        values, rows = self.by_column.row(index)
        return jnp.zeros(self.shape[0], values.dtype).at[rows].add(values.conj())

    def take_rows(self, indices: Array) -> LinearOperator:
        if self.by_row.starts is None:
            return super().take_rows(indices)
        return PaddedRows(*jax.vmap(self.by_row.row)(jnp.minimum(indices, self.shape[0] - 1)), self.shape[1])

    def scale_rows(self, factors: Array) -> LinearOperator:
        scaled = lambda runs, rows: runs._replace(values=jnp.take(factors, rows, mode="clip") * runs.values)
        by_row = scaled(self.by_row, self.by_row.rows[:, None])
        return self._replace(by_row=by_row, by_column=scaled(self.by_column, self.by_column.columns))

    def _with_columns(self, indices: Array, columns: Array) -> LinearOperator:
        """The columns must be real, and hold no zero."""
        slots = jnp.full(self.shape[1], -1).at[indices].set(jnp.arange(len(indices)))

        def changed(runs: _Runs, rows: Array, slots: Array) -> _Runs:
            return runs._replace(values=jnp.where((slots >= 0) & (runs.values != 0), columns[rows, slots], runs.values))

        by_row = changed(self.by_row, self.by_row.rows[:, None], slots[self.by_row.columns])
        by_column = changed(self.by_column, self.by_column.columns, slots[self.by_column.rows][:, None])
        return self._replace(by_row=by_row, by_column=by_column)

    def scattered(self) -> Array | None:
        """The matrix in full, for a small one that is to be factorised. None if a subclass has its own product."""
        if overrides(self, Sparse, "apply"):
            return None
        runs = self.by_row
        return jnp.zeros(self.shape, runs.values.dtype).at[runs.rows[:, None], runs.columns].add(runs.values)

    def main_diagonal(self) -> Array:
        runs = self.by_row
        return runs.times(jnp.ones(self.shape[1], self.dtype), runs.values * (runs.columns == runs.rows[:, None]))

    def symmetric_part(self) -> LinearOperator:
        def halves(a: _Runs, b: _Runs) -> _Runs:
            unordered = (runs._replace(starts=None, longest=0) for runs in (a, b))
            with jax.ensure_compile_time_eval():
                both = tree.tmap(lambda u, v: jnp.concatenate([u, v]), *unordered)
            return both._replace(values=both.values / 2)

        runs = halves(self.by_row, self.by_column)
        return self._replace(by_row=runs, by_column=runs)

    def __repr__(self) -> str:
        return f"Sparse({self.shape[0]}x{self.shape[1]})"


def column_runs(op: LinearOperator) -> tuple[Array, Array, Array] | None:
    """The values and rows of an operator's runs by column, and where each column's start, if it has them in order."""
    runs = getattr(op, "by_column", None)
    if not (isinstance(runs, _Runs) and op.has_columns) or runs.starts is None or not len(runs.values):
        return None
    return runs.values, runs.columns, jnp.append(runs.starts, jnp.int32(len(runs.values)))


def is_sparse(matrix: Any) -> bool:
    return scipy.sparse.issparse(matrix) or type(matrix).__name__ in ("BCOO", "BCSR")
