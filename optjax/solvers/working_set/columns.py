"""What no step changes about the columns, so that a solve or a whole path can work it out once."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import Array, tree
from optjax.core.kernels import runs_on_one_cpu
from optjax.linalg.column_store import Coding
from optjax.linalg.gram import TILE, Gram, Slots
from optjax.linalg.single_columns import FullColumns, SparseColumns
from optjax.linops.sparse import column_runs
from optjax.optimality import smooth
from optjax.optimality.penalised import Penalised, column_means


class Columns(NamedTuple):
    squares: Array  # the mean square of each column
    means: Array | None
    gram: Gram | None = None  # of all columns, if the loss is quadratic and they are few
    one_by_one: Any = None  # all of them for coordinate descent, if they are sparse or small

    @property
    def coding(self) -> Coding:
        return Coding(jnp.zeros_like(self.squares) if self.means is None else self.means, jnp.sqrt(self.squares))

    def gram_of(self, model: Penalised, slots: Slots | None, weights: Array) -> Gram:
        """In float32: the gradient is exact, so only the rate of convergence depends on this matrix."""
        return Gram.of(model.A, slots, weights, self.squares, self.means, jnp.float32)


def column_statistics(model: Penalised, repeated: bool = False) -> Columns:
    A, weights, template = model.A, model.typical_weights, model.f.x_template()
    # The stopping test takes the same diagonal, and the compiler makes one pass for both.
    diagonal = None if template is None else model.f.hessian_diagonal(tree.zeros_like(template))
    squares = A.column_squares(weights) if diagonal is None else model.unpack(diagonal)[0].reshape(A.shape[1], -1)[:, 0]
    squares = smooth.positive(tree.ratio(squares, jnp.sum(weights)))
    columns = Columns(squares, column_means(A, weights) if model.intercept else None)
    needs_all = repeated or A.shape[1] <= TILE or model.penalty.smooth
    if model.f.is_quadratic and model.gram_width(shared=repeated) == A.shape[1] and needs_all:
        return columns._replace(gram=columns.gram_of(model, None, weights))
    if not runs_on_one_cpu() or model.output_shape:
        return columns
    if runs := column_runs(A):
        return columns._replace(one_by_one=SparseColumns(*runs))
    is_copied = model.is_small and A.shape[1] > TILE and A.stored_matrix() is not None
    return columns._replace(one_by_one=FullColumns.of(A.stored_matrix())) if is_copied else columns
