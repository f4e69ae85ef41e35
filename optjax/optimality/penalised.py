"""A penalised linear model, and the working sets of its columns."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from optjax import losses
from optjax.core.control import lane_count
from optjax.core.tree import PyTree
from optjax.functions.base import Function
from optjax.functions.penalty import Zero
from optjax.functions.per_leaf import PerLeaf
from optjax.linalg.gram import Slots, tiling
from optjax.linops import Dense, Sparse
from optjax.losses.linear import LinearLoss
from optjax.prox.rows import is_rowwise

_CONVEX_AND_SMOOTH = (
    losses.LeastSquares,
    losses.Logistic,
    losses.Softmax,
    losses.Poisson,
    losses.Huber,
    losses.SquaredHinge,
)


class Penalised(NamedTuple):
    """`loss(coef, intercept) + penalty(coef)`, on a stored real matrix."""

    loss: LinearLoss
    penalty: Function

    def gram_width(self, itemsize: int = 4, shared: bool = False) -> int:
        """The most columns to work on through a Gram matrix; 0 where no one matrix holds the Hessian.

        Unless many solves share it, it takes well under half the memory of the data, or a few megabytes.
        """
        A, (samples, features) = self.loss.A, self.loss.A.shape
        if not isinstance(A, Dense) or (self.loss.output_shape and not self.loss.is_quadratic):
            return 0
        affordable = 1024 if shared else max(math.isqrt(samples * features * A.dtype.itemsize // (8 * itemsize)), 384)
        width = min(features, 1024, max(2 * samples, 256), affordable)
        return 0 if self.penalty.smooth and width < features else width

    @property
    def subset_width(self) -> int:
        """How many columns to copy out, where there is no Gram matrix; 0 if that would gain little."""
        features = self.loss.A.shape[1]
        worthwhile = isinstance(self.loss.A, Dense) and not self.penalty.smooth and features >= 512
        return max(128, features // 8) if worthwhile else 0

    def gram_count(self, weights: Array) -> Array:
        """How many different Gram matrices the lanes of a `vmap` need, given the samples' curvatures."""
        return lane_count(weights[0] + jax.tree.leaves(self.loss.A)[0][0, 0])

    def needs_many_grams(self, weights: Array) -> Array:
        """Whether they need so many that passes over the data, which lanes can share, are quicker and smaller."""
        return self.gram_count(weights) > 8

    def on_columns(self, rows: Array | None) -> LinearLoss:
        """The loss of the coefficients in `rows`, with the others at zero."""
        A = self.loss.A
        if rows is None or not isinstance(A, Dense):
            return self.loss
        return self.loss._replace(A=A._replace(matrix=A.submatrix(None, rows) * (rows < A.shape[1])))


def as_penalised(f: Function, g: Function, x: PyTree = None) -> Penalised | None:
    """`f + g` as a penalised linear model, if it is one and `x` has its plain shape."""
    if type(f) not in _CONVEX_AND_SMOOTH or not isinstance(f, LinearLoss) or type(f.A) not in (Dense, Sparse):
        return None
    if f.intercept and not isinstance(g, Zero):
        pair = g.functions if isinstance(g, PerLeaf) else None
        if not isinstance(pair, tuple | list) or len(pair) != 2 or not isinstance(pair[0], Function):
            return None
        g, on_intercept = pair
        if not isinstance(on_intercept, Zero | None):
            return None
    shapes = lambda parts: [(leaf.shape, jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(parts)]
    wanted = shapes(f.x_template())
    if any(is_complex for _, is_complex in wanted) or (x is not None and shapes(x) != wanted):
        return None
    return Penalised(f, g) if is_rowwise(g) else None


def best_slots(priority: Array, count: Any, width: int) -> Slots:
    """`width` slots that hold the `count` columns of highest priority, in order.

    `priority` is to be the same in all lanes of a `vmap`, which then share the columns and their Gram matrix.
    """
    ranked = jax.lax.top_k(priority.astype(jnp.float32), min(width, len(priority)))[1]  # far slower in float64
    used = jnp.minimum(count, len(ranked)).astype(jnp.int32)
    return Slots(
        jnp.sort(jnp.where(jnp.arange(width) < used, jnp.pad(ranked, (0, width - len(ranked))), len(priority))), used
    )


def gram_slots(priority: Array, count: Array, width: int) -> Slots | None:
    """`best_slots` for a Gram matrix, which has room up to the end of its last tile; None for all columns."""
    tiles, tile = tiling(width)
    return (
        None
        if tiles == 1 and width == len(priority)
        else best_slots(priority, jnp.ceil(count / tile) * tile, tiles * tile)
    )
