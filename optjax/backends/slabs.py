"""Sums down the columns of a large matrix, and so the products `r @ A` in the gradient of a user's loss.

For a large, tall matrix on a CPU, XLA reaches about half the speed of the memory, and summing slabs of rows all of it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.backends.platform import runs_on_one_cpu
from optjax.core import Array, PyTree
from optjax.core.control import lane_count
from optjax.core.tracing.interpret import Run, interpret

_TALL, _NARROWEST = 1, 16  # rows for each column, and columns; on other shapes the slabs gain nothing
_SLABS = 16  # of rows: few enough to be added in one kernel
_LARGE = 2**25  # entries, from which twice as many slabs keep their sum in the cache
_CACHED = 2**20  # so many entries stay in the cache, where the order of a sum does not matter


def is_summed_in_slabs(matrix: Any) -> bool:
    # Slices of a sharded matrix would travel between devices.
    return matrix.size >= _CACHED and matrix.shape[0] >= _SLABS and runs_on_one_cpu(matrix)


def sum_of_rows(matrix: Array, term: Callable[[slice], Array]) -> Array:
    """The sum down the columns of `term`, which gives some rows of an array like `matrix`."""
    if not is_summed_in_slabs(matrix):
        return jnp.sum(term(slice(None)), axis=0)
    # A CPU adds whole slabs in one pass, where a plain sum down the columns takes from 3 to 30.
    slabs = min(_SLABS * (1 + (matrix.size >= _LARGE)), len(matrix))
    height = len(matrix) // slabs
    folded = functools.reduce(jnp.add, (term(slice(k * height, (k + 1) * height)) for k in range(slabs)))
    total = lambda rows: jnp.matmul(jnp.ones(len(rows), rows.dtype), rows, precision=jax.lax.Precision.HIGHEST)
    return total(folded) + total(term(slice(slabs * height, None)))


def _gains(matrix: Any) -> bool:
    is_tall = jnp.ndim(matrix) == 2 and _NARROWEST <= matrix.shape[1] <= matrix.shape[0] / _TALL
    return is_tall and is_summed_in_slabs(matrix)


def with_quick_adjoints(fn: Callable[[PyTree], PyTree], x: PyTree, owner: Any) -> PyTree:
    """`fn(x)`, where `owner` holds the matrices that it reads."""
    if not any(map(_gains, jax.tree.leaves(owner))):
        return fn(x)
    traced, result = jax.make_jaxpr(fn, return_shape=True)(x)
    return jax.tree.unflatten(jax.tree.structure(result), interpret(traced, jax.tree.leaves(x), _rule))


def _rule(equation: Any, operands: list[Any], run: Run) -> list[Any]:
    if equation.primitive.name != "dot_general" or equation.params["dimension_numbers"] != (((0,), (0,)), ((), ())):
        return run(*operands)
    (vector, matrix), dtype = sorted(operands, key=jnp.ndim), equation.outvars[0].aval.dtype
    is_plain = (vector.ndim, matrix.ndim) == (1, 2) and vector.dtype == matrix.dtype == dtype
    if not (is_plain and dtype in (jnp.float32, jnp.float64) and _gains(matrix)):
        return run(*operands)
    as_written = lambda: run(*operands)[0]

    def by_slabs() -> Array:  # the lanes of a vmap make it a product of matrices, which is fast as it is
        summed = lambda: sum_of_rows(matrix, lambda rows: vector[rows, None] * matrix[rows])
        return jax.lax.cond(lane_count(vector[0] * matrix[0, 0]) == 1, summed, as_written)

    return [jax.lax.platform_dependent(cpu=by_slabs, default=as_written)]
