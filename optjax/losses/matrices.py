"""Losses of a matrix."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from optjax.core import Array, PyTree, brief, static, tree
from optjax.core.checks import as_data, as_masked, as_size, is_traced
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
    """The mean of `(x[i, j] - values[i, j])² / 2` over the observed entries: the loss of matrix completion.

    They are those where `mask` is true; with no mask, those that are not NaN, or those that a SciPy
    sparse matrix stores. `from_triplets` takes a list of ratings.
    """

    def __init__(self, values: Any, mask: Any = None) -> None:
        if scipy.sparse.issparse(values) and mask is None:
            entries = scipy.sparse.coo_array(values, copy=True)
            entries.sum_duplicates()
            self._observe(entries.coords, entries.data, entries.shape)
            return
        with jax.ensure_compile_time_eval():
            values, mask = as_masked(values, mask)
        if is_traced(mask):  # its count of true entries is unknown, so it acts as weights
            self._observe(np.nonzero(np.ones(mask.shape)), values.ravel(), mask.shape, mask.ravel())
        else:
            where = np.nonzero(np.asarray(mask))
            self._observe(where, values[where], mask.shape)

    @classmethod
    def from_triplets(cls, rows: Any, columns: Any, values: Any, shape: tuple[int, int]) -> Self:
        """The loss for `x[rows[k], columns[k]] ≈ values[k]`. An entry may be observed more than once."""
        loss = object.__new__(cls)
        loss._observe((rows, columns), values, tuple(as_size("each side of shape", side) for side in shape))
        return loss._replace(_sealed=True)

    def _observe(self, where: Any, values: Any, shape: tuple[int, ...], weights: Any = None) -> None:
        values = as_data("the observed values", values, ndim=(1,))
        try:
            if is_traced(where):
                inside = tree.every([(i >= 0) & (i < side) for i, side in zip(where, shape, strict=True)])
                indices, values = jnp.ravel_multi_index(where, shape, "clip"), jnp.where(inside, values, jnp.nan)
            else:
                indices = jnp.asarray(np.ravel_multi_index(tuple(map(np.asarray, where)), shape))
        except (TypeError, ValueError):
            raise ValueError(f"rows and columns must be equally many integers within the shape {shape}") from None
        if indices.shape != values.shape:
            raise ValueError(f"there are {indices.size} positions but {values.size} values")
        super().__init__(Selection(indices, int(np.prod(shape)), values.dtype), values, shape, weights)

    def __repr__(self) -> str:
        return f"ObservedEntries({self.A.shape[0]} of {'x'.join(map(str, self.shape))})"


def _barrier(values: Array, step: Array) -> tuple[Array, Array]:
    roots = barrier_root(values, step)
    return roots, tree.ratio(roots, 2 * roots - values)


def _negative_log_det(matrix: Array) -> Array:
    pivots = jnp.diagonal(jnp.linalg.cholesky(jax.lax.stop_gradient(matrix))).real
    definite = jnp.all(pivots > 0)
    factor = jnp.linalg.cholesky(jnp.where(definite, matrix, jnp.eye(len(matrix), dtype=matrix.dtype)))
    return jnp.where(definite, -2 * jnp.sum(jnp.log(jnp.diagonal(factor).real)), jnp.inf)


class LogDet(Function):
    """`⟨S, x⟩ - log det x`: the Gaussian likelihood of a precision matrix `x`, for a sample covariance `S`.

    Only the symmetric parts count, and that of `x` must be positive definite. `S` is 0 by default.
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
