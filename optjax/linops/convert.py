"""Whatever people hold a matrix in, as an operator."""

from typing import Any

import numpy as np

from optjax.core import Array
from optjax.core.checks import as_inexact, as_limits, as_parameter, as_vector
from optjax.core.data.frames import require_same_rows, with_axes_of
from optjax.core.data.narrowing import check_narrowing
from optjax.core.data.reading import read_numbers
from optjax.core.modes import lenient
from optjax.linops.base import LinearOperator
from optjax.linops.dense import Dense
from optjax.linops.sparse import Sparse, is_sparse


@lenient
def as_operator(A: Any, *, name: str = "A") -> LinearOperator:
    """Any matrix as a `LinearOperator`.

    Args:
        A: an array, a list of rows, a data frame, a sparse matrix, or an operator.
        name: what error messages call the matrix.

    Returns:
        `A` itself if it is an operator, else a `linops.Sparse` or a `Dense`.

    Example:
        >>> from optjax import linops
        >>> linops.as_operator([[1.0, 2.0, 3.0]]).shape
        (1, 3)
    """
    if isinstance(A, LinearOperator):
        return A
    if callable(A):
        raise TypeError(f"{name} is a callable: wrap a linear JAX function in linops.MatrixFree(fn, shape)")
    if hasattr(A, "columns") and hasattr(A, "sparse") and all(dtype.fill_value == 0 for dtype in A.dtypes):
        return with_axes_of(Sparse(A.sparse.to_coo(), name=name), **{name: A})  # a sparse pandas frame
    return Sparse(A, name=name) if is_sparse(A) else Dense(A, name=name)


def has_no_rows(A: Any) -> bool:
    shape: Any = getattr(A, "shape", ())
    return len(shape) == 2 and shape[0] == 0 < shape[1]


def as_limited_rows(A: Any, limits: Any, names: tuple[str, str], equality: bool) -> tuple[LinearOperator, Array]:
    """The two sides of linear constraints. An inequality's limit may be infinite. No rows become one of zeros."""
    require_same_rows(**dict(zip(names, (A, limits), strict=True)))
    if has_no_rows(A):
        if np.size(limits):
            raise ValueError(f"{names[1]} has shape {np.shape(limits)}, but {names[0]} has no rows")
        A, limits = np.zeros((1, A.shape[1]), np.float32), np.zeros(1, np.float32)
    op, values = as_operator(A, name=names[0]), as_inexact(names[1], limits)
    finite = limits if equality else 0 * (values > 0)
    shaped = as_vector(names[1], finite, op.shape[0], f"{names[0]} of shape {op.shape}")
    if equality:
        return op, shaped
    if isinstance(values, np.ndarray):
        with as_limits():
            check_narrowing(names[1], read_numbers(names[1], limits)[np.isfinite(values)], values.dtype)
    return op, as_parameter(names[1], values, "real").reshape(-1)


def with_columns(A: Any, indices: Array, columns: Array) -> LinearOperator:
    """A dense or sparse matrix with other values in these columns."""
    return A._with_columns(indices, columns)
