"""Linear operators."""

from optjax.linops.base import LinearOperator
from optjax.linops.convert import as_operator
from optjax.linops.dense import Dense

__all__ = ["Dense", "LinearOperator", "as_operator"]
