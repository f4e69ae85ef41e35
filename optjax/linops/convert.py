"""Whatever people hold a matrix in, as an operator."""

from typing import Any

from optjax.linops.base import LinearOperator
from optjax.linops.dense import Dense
from optjax.linops.sparse import Sparse, is_sparse


def as_operator(A: Any, *, name: str = "A") -> LinearOperator:
    """`A` as a `LinearOperator`: itself, `Sparse` or `Dense`. Errors call it `name`."""
    if isinstance(A, LinearOperator):
        return A
    if callable(A):
        raise TypeError(f"{name} is a callable: wrap a linear JAX function in linops.MatrixFree(fn, shape)")
    if hasattr(A, "columns") and hasattr(A, "sparse"):  # a pandas frame whose columns are all sparse
        A = A.sparse.to_coo() if all(dtype.fill_value == 0 for dtype in A.dtypes) else A
    return Sparse(A, name=name) if is_sparse(A) else Dense(A, name=name)
