"""A penalised linear model, and the working sets of its columns."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from optjax.backends.kernels import scalar_loop
from optjax.backends.platform import runs_on_one_cpu
from optjax.core import Array, Module, PyTree, static, tree
from optjax.core.autodiff import second_derivatives
from optjax.core.control import lane_count
from optjax.core.slices import entry, with_entry
from optjax.functions import Function, PerLeaf, as_one, caveats_in, has_intercept, is_convex, total
from optjax.linalg.gram import TILE, Slots, tiling
from optjax.linops import Dense
from optjax.linops.base import LinearOperator
from optjax.optimality.coefficients import plain_shapes
from optjax.optimality.limits import restricts
from optjax.optimality.smooth import positive
from optjax.prox.merged import InBox

_WIDEST_GRAM = 1024  # beyond it a product with the matrix leaves the cache, and passes over the data are as quick
_DATA_PER_GRAM = 8  # a solve's own Gram matrix and its copies then take well under half the memory of the data
_FREE_GRAM = 384  # so many columns take only a few megabytes
_COPIED_PART = 8  # a copy of one column in so many is far smaller than the data, and holds most supports
# Each solve must clear its store of columns, which so takes these bytes, or between these shares of the data.
_STORE_BYTES, _LEAST_STORED, _MOST_STORED = 40 * 2**20, 1 / 16, 0.55
_FREE_BYTES, _CACHED_BYTES = 2**21, 2**24
_MOST_GRAMS = 8  # for more lanes, passes over the data, which they can share, are quicker and smaller


class Penalised(Module):
    """`f + g = outer(A @ coef + intercept) + penalty(coef)`, for a separable `outer` and a real `A`."""

    f: Function
    g: Function
    penalty: Function
    intercept: bool = static()
    output_shape: tuple[int, ...] = static()
    A = property(lambda self: self.f.linear_operator())

    def unpack(self, x: PyTree) -> tuple[Array, Any]:
        return (x[0], x[1]) if self.intercept else (x, None)

    def pack(self, coef: Array, offset: Array | None, like: PyTree) -> PyTree:
        return type(like)((coef, offset)) if self.intercept else coef

    @property
    def typical_weights(self) -> Array:
        """Each sample's typical second derivative; for a convex quadratic the exact one."""
        outer = self.f.outer_function()
        z = jnp.zeros((self.A.shape[0], *self.output_shape), jnp.promote_types(self.A.dtype, jnp.float32))
        weights = outer.hessian_diagonal(z)
        if weights is None:
            weights = jnp.abs(second_derivatives(outer, z))
            if not self.f.is_quadratic:  # its curvatures at 0 say only what is usual
                weights = positive(jnp.full_like(z, jnp.mean(jnp.nan_to_num(weights, posinf=0))))
        return weights.reshape(len(z), -1)[:, 0]

    def gram_width(self, itemsize: int = 4, shared: bool = False) -> int:
        """The most columns to work on through a Gram matrix; 0 where no one matrix holds the Hessian."""
        A = self.A
        samples, features = self.A.shape
        if not A.has_columns or A.is_sparse or (self.output_shape and not self.f.is_quadratic):
            return 0
        data_bytes = samples * features * A.dtype.itemsize
        affordable = max(math.isqrt(data_bytes // (_DATA_PER_GRAM * itemsize)), _FREE_GRAM)
        useful = min(features, max(2 * samples, 2 * TILE))
        width = min(useful, _WIDEST_GRAM, _WIDEST_GRAM if shared else affordable)
        return 0 if self.penalty.smooth and width < features else width

    @property
    def is_small(self) -> bool:
        """Whether the data may be copied whole."""
        return math.prod(self.A.shape) * self.A.dtype.itemsize <= _FREE_BYTES

    @property
    def store_tiles(self) -> int:
        """How many tiles of columns a solve may keep copies of; 0 where that would gain nothing."""
        samples, features = self.A.shape
        width = self.gram_width()
        if not width or features <= TILE or self.is_small or self.penalty.smooth or not runs_on_one_cpu(self):
            return 0
        if self.A.stored_matrix() is None or self.A.dtype.itemsize < 4:
            return 0
        column = samples * (4 if self.stores_roughly else self.A.dtype.itemsize)
        most = min(_MOST_STORED * features, max(_STORE_BYTES / column, _LEAST_STORED * features))
        return min(math.ceil(width / TILE), int(most / TILE))

    @property
    def stores_roughly(self) -> bool:
        """Whether those copies are rounded to float32, since the exact ones would not stay in the cache."""
        return self.A.dtype.itemsize > 4 and self.A.shape[0] * self.gram_width() * self.A.dtype.itemsize > _CACHED_BYTES

    @property
    def subset_width(self) -> int:
        """How many columns to copy out, where there is no Gram matrix; 0 if that would gain little."""
        A, features = self.A, self.A.shape[1]
        worthwhile = A.has_columns and not A.is_sparse and not self.penalty.smooth and features >= 4 * TILE
        return max(TILE, features // _COPIED_PART) if worthwhile else 0

    def gram_count(self, weights: Array) -> Array:
        """How many different Gram matrices the lanes of a `vmap` need, given the samples' curvatures."""
        return lane_count(weights[0] + self.A.column_at(jnp.int32(0))[0])

    def needs_many_grams(self, weights: Array) -> Array:
        return self.gram_count(weights) > _MOST_GRAMS

    def columns(self, rows: Array | None) -> LinearOperator:
        """The columns of the coefficients in `rows`, with zeros for the empty slots."""
        A = self.A
        return A if rows is None else Dense._unflatten((), (A.submatrix(None, rows) * (rows < A.shape[1]),))


def as_penalised(f: Function, g: Function, x: PyTree) -> Penalised | None:
    """`f + g` as a penalised linear model, if it is one and `x`, where that is known, has its plain shape."""
    terms = f.summands()
    if len(terms) > 1:  # a ridge in the loss belongs to the penalty
        f, *others = sorted(terms, key=lambda term: term.separable)
        g = total([*others, *g.summands()])
    is_linear_model = f.linear_operator() is not None and f.smooth and f.outer_function().separable
    if not (is_linear_model and is_convex(f) and is_convex(g)):
        return None
    points = [point for point in (f.x_template(), x) if jax.tree.leaves(point)]
    if not all(_is_plain(f, point) for point in points):
        return None

    intercept = has_intercept(f)
    penalty: Function | None = g
    if intercept and g.summands():
        penalty = coefficient_penalty(g, f.x_template() if x is None else x)
    if penalty is not None and not penalty.has_prox:
        penalty = _within_bounds(penalty)
        g = PerLeaf((penalty, None)) if intercept else penalty  # type: ignore[assignment]
    if penalty is None or not penalty.selects_entries:
        return None
    return Penalised(f, g, penalty, intercept, output_shape=plain_shapes(f)[0][1:])


def _is_plain(f: Any, x: PyTree) -> bool:
    leaves = jax.tree.leaves(x)
    is_real = jnp.result_type(f.linear_operator().dtype, *leaves).kind != "c"
    return is_real and [leaf.shape for leaf in leaves] == plain_shapes(f)


def _within_bounds(g: Function) -> Function | None:
    """Clipping keeps the prox of any separable penalty. Sums do not use that: stored states have the two apart."""
    *terms, box = sorted(g.summands(), key=lambda term: term.is_indicator)
    rest = as_one(total(terms))
    fits = rest and rest.separable and not restricts(rest) and not caveats_in(rest).tilted
    return InBox(rest, box) if fits and box.is_indicator and box.separable and box.has_conjugate else None


def coefficient_penalty(g: Function, x: PyTree) -> Function | None:
    """For `x = (coef, intercept)`, the function of `coef`, if `g` leaves the intercept free."""
    terms = g.subtree_terms(x)
    return terms[0][0] if len(terms) == 2 and not terms[1][0].summands() else None


def column_means(A: LinearOperator, weights: Array) -> Array:
    return A.adjoint(tree.ratio(weights, jnp.sum(weights)))


def best_slots(priority: Array, count: Any, width: int) -> Slots:
    """`width` slots that hold the `count` columns of highest priority, in order.

    `priority` is to be the same in all lanes of a `vmap`, which then share the columns and their Gram matrix.
    """
    ranked = jax.lax.top_k(priority.astype(jnp.float32), min(width, len(priority)))[1]  # far slower in float64
    used = jnp.minimum(count, len(ranked)).astype(jnp.int32)
    rows = jnp.where(jnp.arange(width) < used, jnp.pad(ranked, (0, width - len(ranked))), len(priority))
    return Slots(jnp.sort(rows), used)


def marked_slots(marks: Array) -> Slots:
    """As many slots as columns, of which the first hold the marked ones."""
    size = len(marks)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        j, used, rows = carry
        return j + 1, used + entry(marks, j), with_entry(rows, used, jnp.where(entry(marks, j), j, size))

    start = jnp.int32(0), jnp.int32(0), jnp.full(size, size, jnp.int32)
    _, used, rows = scalar_loop(lambda carry: carry[0] < size, step, start)
    return Slots(rows, used)


def gram_slots(priority: Array, count: Array, width: int) -> Slots | None:
    """`best_slots` for a Gram matrix, which has room up to the end of its last tile; None for all columns."""
    tiles, tile = tiling(width)
    takes_all = tiles == 1 and width == len(priority)
    return None if takes_all else best_slots(priority, jnp.ceil(count / tile) * tile, tiles * tile)
