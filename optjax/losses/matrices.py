"""Losses of a matrix."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from optjax.core import Array, PyTree, brief, static, tree
from optjax.core.checks import as_data, as_masked, as_size, at_once, is_traced
from optjax.core.data.frames import require_same_rows
from optjax.core.data.reading import read_numbers
from optjax.core.modes import lenient
from optjax.functions import Caveats, Function
from optjax.linalg.spectral import as_matrix, hermitian_part, map_eigenvalues
from optjax.linops.selection import Selection
from optjax.losses.regression import LeastSquares
from optjax.prox.logarithmic import barrier_root


class OfMatrix(LeastSquares):
    """Least squares on the entries of a matrix, taken row by row."""

    shape: tuple[int, ...] = static()

    def __init__(self, A: Any, y: Any, shape: tuple[int, ...], sample_weight: Any = None) -> None:
        super().__init__(A, y, sample_weight=sample_weight)
        self.shape = shape

    def x_template(self) -> PyTree:
        return jax.ShapeDtypeStruct(self.shape, jnp.result_type(self.A.dtype, self.y.dtype, jnp.float32))

    def unpack(self, x: PyTree) -> tuple[Array, None]:
        if getattr(x, "shape", None) != self.shape:
            raise ValueError(f"{type(self).__name__} takes x of shape {self.shape}, but x is {brief(x)}")
        return x.ravel(), None


class ObservedEntries(OfMatrix):
    """The loss of matrix completion: a mean over the entries that were observed.

        mean_ij (x_ij - values_ij)² / 2

    `from_triplets` takes a list of ratings.

    Args:
        values: a matrix, dense or SciPy sparse.
        mask: true where an entry is observed. By default those are the ones that are not NaN, or that a sparse matrix
            stores.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import losses
        >>> print(losses.ObservedEntries([[2.0, jnp.nan], [jnp.nan, 0.0]])(jnp.zeros((2, 2))))
        1.0
    """

    def __init__(self, values: Any, mask: Any = None) -> None:
        if scipy.sparse.issparse(values) and mask is None:
            entries = scipy.sparse.coo_array(values, copy=True)
            entries.sum_duplicates()
            self._observe(entries.coords, entries.data, entries.shape)
            return
        stacked = lambda rows: np.ma.array(rows) if isinstance(rows, list | tuple) and not is_traced(rows) else rows
        values, mask = stacked(values), stacked(mask)
        with at_once(values, mask):
            values, mask = as_masked(values, mask)
        if is_traced(mask):  # its count of true entries is unknown, so it acts as weights
            self._observe(np.nonzero(np.ones(mask.shape)), values.ravel(), mask.shape, mask.ravel())
        else:
            where = np.nonzero(np.asarray(mask))
            self._observe(where, values[where], mask.shape)

    @classmethod
    @lenient
    def from_triplets(cls, rows: Any, columns: Any, values: Any, shape: tuple[int, int]) -> Self:
        """The loss for `x[rows[k], columns[k]] ≈ values[k]`. An entry may be observed more than once.

        Args:
            rows: the row of each observation.
            columns: the column of each observation.
            values: what was observed.
            shape: that of the whole matrix.

        Returns:
            An `ObservedEntries`.
        """
        require_same_rows(rows=rows, columns=columns, values=values)
        loss = object.__new__(cls)
        loss._observe((rows, columns), values, tuple(as_size("each side of shape", side) for side in shape))
        return loss._replace(_sealed=True)

    def _observe(self, where: Any, values: Any, shape: tuple[int, ...], weights: Any = None) -> None:
        values = as_data("the observed values", values, ndim=(1,))
        if math.prod(shape) > np.iinfo(index := jax.dtypes.canonicalize_dtype(np.int64)).max:
            raise ValueError(f"a matrix of shape {shape} has too many entries for {index}: turn on jax_enable_x64")
        try:
            if is_traced(where):
                inside = tree.every([(i >= 0) & (i < side) for i, side in zip(where, shape, strict=True)])
                indices, values = jnp.ravel_multi_index(where, shape, "clip"), jnp.where(inside, values, jnp.nan)
            else:
                indices = jnp.asarray(flat_indices(where, shape))
        except (TypeError, ValueError) as error:
            wanted = f"equally many integers within the shape {shape}"
            raise ValueError(f"rows and columns must be {wanted}: {error}") from None
        if indices.shape != values.shape:
            raise ValueError(f"there are {indices.size} positions but {values.size} values")
        super().__init__(Selection(indices, int(np.prod(shape)), values.dtype), values, shape, weights)

    def __repr__(self) -> str:
        return f"ObservedEntries({self.A.shape[0]} of {'x'.join(map(str, self.shape))})"


def flat_indices(where: Any, shape: tuple[int, ...]) -> Any:
    return np.ravel_multi_index(tuple(read_numbers("each index", indices) for indices in where), shape)


def _barrier(values: Array, step: Array) -> tuple[Array, Array]:
    roots = barrier_root(values, step)
    return roots, tree.ratio(roots, 2 * roots - values)


def _negative_log_det(matrix: Array) -> Array:
    pivots = jnp.diagonal(jnp.linalg.cholesky(jax.lax.stop_gradient(matrix))).real
    definite = jnp.all(pivots > 0)
    factor = jnp.linalg.cholesky(jnp.where(definite, matrix, jnp.eye(len(matrix), dtype=matrix.dtype)))
    return jnp.where(definite, -2 * jnp.sum(jnp.log(jnp.diagonal(factor).real)), jnp.inf)


class LogDet(Function):
    """The Gaussian likelihood of a precision matrix `x`. With `prox.L1` it is the graphical lasso.

        ⟨S, x⟩ - log det x

    Only the symmetric parts count, and that of `x` must be positive definite.

    Args:
        S: the sample covariance; by default 0.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import losses
        >>> print(losses.LogDet(jnp.eye(2))(jnp.eye(2)))
        2.0
    """

    S: Array | None

    _caveats = Caveats(tilted=True)

    def __init__(self, S: Any = None) -> None:
        self.S = None if S is None else as_data("S", S, ndim=(2,))
        if self.S is not None and self.S.shape[0] != self.S.shape[1]:
            raise ValueError(f"S must be square, but has shape {self.S.shape}")

    def sample_covariance(self, matrix: Array) -> Array:
        """The symmetric part of `S`, or zeros like `matrix`."""
        if self.S is not None and self.S.shape != matrix.shape:
            raise ValueError(f"S has shape {self.S.shape}, but x has shape {matrix.shape}")
        return jnp.zeros_like(matrix) if self.S is None else hermitian_part(self.S)

    def __call__(self, x: PyTree) -> Array:
        matrix = as_matrix(self, x, square=True)[0]
        return tree.vdot(self.sample_covariance(matrix), matrix) + _negative_log_det(matrix)

    def symmetric_move(self, x: PyTree, move: PyTree) -> PyTree:
        """Of the moves that `move` cannot be told from, the one that keeps equal mirrored entries of `x` equal."""
        matrix, (change, restore) = as_matrix(self, x)[0], as_matrix(self, move)
        return restore(jnp.where(matrix == matrix.T.conj(), hermitian_part(change), change))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        matrix, restore = as_matrix(self, x, square=True)
        pushed = matrix - step * self.sample_covariance(matrix)
        step = jnp.asarray(step, tree.real_dtype(pushed))
        return restore(map_eigenvalues(_barrier, pushed, step) + (matrix - hermitian_part(matrix)))

    def conjugate_value(self, v: PyTree) -> Array:
        matrix = as_matrix(self, v, square=True)[0]
        return _negative_log_det(self.sample_covariance(matrix) - matrix) - len(matrix)

    def conjugate_project(self, v: PyTree) -> PyTree:
        matrix, restore = as_matrix(self, v, square=True)
        return restore(hermitian_part(matrix))
