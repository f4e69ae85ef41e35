"""Operators made of others."""

import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np

from optjax.core import Array
from optjax.linops.base import LinearOperator, require_leading
from optjax.linops.convert import as_operator


class _Combination(LinearOperator):
    operators: tuple[LinearOperator, ...]
    _joined_axis = 1  # of each operator, which must match the inputs of the one before

    def __init__(self, *operators: Any) -> None:
        if not operators:
            raise ValueError(f"{type(self).__name__} needs at least one operator")
        self.operators = tuple(as_operator(op, name="each operator") for op in operators)
        for first, second in itertools.pairwise(self.operators):
            if first.shape[1] != second.shape[self._joined_axis]:
                raise ValueError(f"{type(self).__name__} cannot join the shapes {first.shape} and {second.shape}")

    @property
    def dtype(self) -> np.dtype:
        return jnp.result_type(*(op.dtype for op in self.operators))


class Stack(_Combination):
    """Several operators, one above another.

    Args:
        *operators: matrices or operators with equally many columns, from top to bottom.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import linops
        >>> print(linops.Stack(linops.Identity(2), [[1.0, 1.0]]) @ jnp.array([1.0, 2.0]))
        [1. 2. 3.]
    """

    only_joins = True  # so it hides no terms that could cancel

    @property
    def shape(self) -> tuple[int, int]:
        return sum(op.shape[0] for op in self.operators), self.operators[0].shape[1]

    def _blocks(self, y: Array) -> Any:
        ends = list(itertools.accumulate(op.shape[0] for op in self.operators))
        return zip(self.operators, jnp.split(y, ends[:-1]), strict=True)

    def apply(self, x: Array) -> Array:
        return jnp.concatenate([op.apply(x) for op in self.operators])

    def adjoint(self, y: Array) -> Array:
        require_leading(self, y, 0)
        return functools.reduce(jnp.add, (op.adjoint(block) for op, block in self._blocks(y)))

    def column_squares(self, weights: Array) -> Array:
        return functools.reduce(jnp.add, (op.column_squares(block) for op, block in self._blocks(weights)))

    def row_squares(self, weights: Array) -> Array:
        return jnp.concatenate([op.row_squares(weights) for op in self.operators])

    def scale_rows(self, factors: Array) -> LinearOperator:
        return self._replace(operators=tuple(op.scale_rows(block) for op, block in self._blocks(factors)))


class Product(_Combination):
    """The product `A @ B @ ...`, applied factor by factor.

    Args:
        *operators: matrices or operators, from left to right.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import linops
        >>> print(linops.Product(linops.Difference(3), linops.Diagonal([1.0, 2.0, 4.0])) @ jnp.ones(3))
        [1. 2.]
    """

    _joined_axis = 0

    @property
    def shape(self) -> tuple[int, int]:
        return self.operators[0].shape[0], self.operators[-1].shape[1]

    def apply(self, x: Array) -> Array:
        for op in reversed(self.operators):
            x = op.apply(x)
        return x

    def adjoint(self, y: Array) -> Array:
        for op in self.operators:
            y = op.adjoint(y)
        return y
