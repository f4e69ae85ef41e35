"""Whatever people hold a matrix in, as an operator."""

from typing import Any

from optjax.linops.base import LinearOperator
from optjax.linops.dense import Dense


def as_operator(A: Any, *, name: str = "A") -> LinearOperator:
    """`A` as a `LinearOperator`. Errors call it `name`."""
    return A if isinstance(A, LinearOperator) else Dense(A, name=name)
