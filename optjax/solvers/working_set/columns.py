"""What no step changes about the columns, so that a solve or a whole path can work it out once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.backends.platform import runs_on_one_cpu
from optjax.core import Array, tree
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

    def gram_of(self, model: Penalised, slots: Slots | None, weights: Array, dtype: Any = None) -> Gram:
        """By default in float32: the gradient is exact, so only the rate of convergence depends on this matrix."""
        return Gram.of(model.A, slots, weights, self.squares, self.means, dtype or jnp.float32)


def keeps_whole_gram(model: Penalised, repeated: bool) -> bool:
    features = model.A.shape[1]
    needs_all = repeated or features <= TILE or model.penalty.smooth
    return model.f.is_quadratic and model.gram_width(shared=repeated) == features and needs_all


class Groups(NamedTuple):
    """A Gram matrix for each group of samples. Any folds of those groups get theirs without a pass over the data."""

    members: Array  # a row of flags for each group
    grams: Gram

    @classmethod
    def of(cls, model: Penalised, members: Array) -> "Groups":
        weights = members * model.typical_weights
        weights = tree.ratio(weights, weights.sum(axis=1, keepdims=True))
        squares = _mean_squares(model)
        means = jax.vmap(model.A.adjoint)(weights) if model.intercept else None

        def of_group(group: tuple[Array, Array | None]) -> Gram:
            weights, means = group
            return Gram.of(model.A, None, weights, squares, means, squares.dtype, skips_rows=True)

        return cls(members, jax.lax.map(of_group, (weights, means)))


def _mean_squares(model: Penalised) -> Array:
    A, weights, template = model.A, model.typical_weights, model.f.x_template()
    # The stopping test takes the same diagonal, and the compiler makes one pass for both.
    diagonal = None if template is None else model.f.hessian_diagonal(tree.zeros_like(template))
    squares = A.column_squares(weights) if diagonal is None else model.unpack(diagonal)[0]
    squares = squares.reshape(A.shape[1], -1)[:, 0]
    return smooth.positive(tree.ratio(squares, jnp.sum(weights)))


def column_statistics(model: Penalised, repeated: bool = False, groups: Groups | None = None) -> Columns:
    """With `groups`, the model's weights are theirs, but for a factor in each."""
    A, weights = model.A, model.typical_weights
    columns = Columns(_mean_squares(model), column_means(A, weights) if model.intercept else None)
    if groups is not None:
        return columns._replace(gram=groups.grams.pooled(jnp.sum(groups.members * weights, axis=1), columns.squares))
    if keeps_whole_gram(model, repeated):
        # In full precision it spares each of many solves a second update.
        return columns._replace(gram=columns.gram_of(model, None, weights, columns.squares.dtype if repeated else None))
    if not runs_on_one_cpu(model) or model.output_shape:
        return columns
    if runs := column_runs(A):
        return columns._replace(one_by_one=SparseColumns(*runs))
    is_copied = model.is_small and A.shape[1] > TILE and A.stored_matrix() is not None
    return columns._replace(one_by_one=FullColumns.of(A.stored_matrix())) if is_copied else columns
