"""A loss as a weighted mean over samples, plus a smooth rest: what stochastic methods draw batches from."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, Module, PyTree, tree, when
from optjax.core.differences import linearised
from optjax.functions import Function, total
from optjax.functions.closure import as_loss_value
from optjax.linalg.eigen import power_iterate
from optjax.losses import FiniteSum
from optjax.losses.linear import LinearLoss

_MOST_BATCHES, _LARGEST_BATCH = 150, 1024  # large enough to hide a loop's overhead, with many steps in an epoch
_LEAST_CURVATURE = 1 / 16  # of the typical: a sample on a flat piece of its loss may soon be on a curved one
_LONGEST_ROW, _EVENING_ROUNDS = 4, 3  # squared, beside the mean
_COLLAPSE = 4  # a row that exceeds that by less does less harm than shorter steps for some features would
_POWER_STEPS = 6  # the step is halved if this falls short


def by_row(shares: Array, rows: PyTree) -> PyTree:
    return tree.tmap(lambda leaf: (shares * leaf.T).T.astype(leaf.dtype), rows)


class _Rows(Module):
    """Samples of a linear model. A sample's *entry*, the least that fixes its gradient, is its loss's derivative."""

    loss: LinearLoss

    def duals(self, z: Array) -> Array:
        return tree.value_and_gradient(lambda z: jnp.sum(self.loss.per_sample_loss().value(z, self.loss.y)), z)[1]

    def entries(self, x: PyTree) -> Array:
        return self.duals(self.loss.linear_map(x))

    def combine(self, entries: PyTree, shares: Array, x: PyTree) -> PyTree:
        """The sum of the gradients that `entries` stand for, each times its share."""
        return self.loss.linear_adjoint(by_row(shares, entries), x)

    def gradient(self, x: PyTree, shares: Array) -> PyTree:
        return self.combine(self.entries(x), shares, x)

    def lengths(self, shape: PyTree, x: PyTree) -> Array:
        """Each row's squared length, the intercept's 1 included."""
        coef, offset = self.loss.unpack(tree.scale(shape, tree.tmap(lambda u: jnp.ones_like(u.real), x)))
        lengths = self.loss.A.row_squares(coef.reshape(len(coef), -1).max(axis=1))
        return lengths if offset is None else lengths + jnp.max(offset)

    def squares(self, entries: PyTree, shape: PyTree, x: PyTree) -> Array:
        """Each gradient's squared length, with its entries weighted by `shape`."""
        return self.lengths(shape, x) * jnp.sum(tree.abs2(entries).reshape(len(entries), -1), axis=1)


class _Records(Module):
    """The same of a `FiniteSum`, where an entry is the sample's whole gradient."""

    loss: FiniteSum

    def entries(self, x: PyTree) -> PyTree:
        one = lambda row: tree.value_and_gradient(lambda x: as_loss_value(self.loss.fn(x, row)), x)[1]
        return jax.vmap(one)(self.loss.data)

    def combine(self, entries: PyTree, shares: Array, x: PyTree) -> PyTree:
        return tree.tmap(lambda leaf: jnp.sum(leaf, axis=0), by_row(shares, entries))

    def gradient(self, x: PyTree, shares: Array) -> PyTree:
        return tree.value_and_gradient(lambda x: jnp.sum(shares * self.loss.sample_values(x, self.loss.data)), x)[1]

    def squares(self, entries: PyTree, shape: PyTree, x: PyTree) -> Array:
        return jax.vmap(lambda entry: tree.vdot(entry, tree.scale(shape, entry)))(entries)


def data_term(f: Function) -> tuple[Any, Any, list[Function]] | None:
    """The one mean over samples in `f`, its factor, and the other terms."""
    terms = f.summands()
    found = [(*mean, terms[:i] + terms[i + 1 :]) for i, term in enumerate(terms) if (mean := term.mean_over_samples())]
    return found[0] if len(found) == 1 else None


class Samples:
    """`f(x) = Σ weights_i·loss_i(x) + rest(x)`."""

    def __init__(self, f: Function, x: PyTree) -> None:
        found = data_term(f)
        assert found is not None
        self.loss, factor, others = found
        self.f, self.rest, self.linear = f, total(others), self.loss.linear_operator() is not None
        self.count = self.loss.sample_count
        given = self.loss.sample_weight
        weights = jnp.full(self.count, 1 / self.count) if given is None else given / jnp.sum(given)
        self.weights = (factor * weights).astype(tree.real_dtype(x))
        self.everyone: Any = _Rows(self.loss) if self.linear else _Records(self.loss)

    def take(self, indices: Array) -> Any:
        if self.linear:
            A, y = self.loss.A.take_rows(indices), self.loss.y[indices]
            return _Rows(self.loss._replace(A=A, y=y, sample_weight=None))
        return _Records(self.loss._replace(data=tree.tmap(lambda leaf: leaf[indices], self.loss.data)))

    def with_rest(self, gradient: PyTree, x: PyTree) -> PyTree:
        return tree.add(gradient, tree.value_and_gradient(self.rest, x)[1]) if self.rest.summands() else gradient

    def default_batch_size(self) -> int:
        return min(max(math.isqrt(self.count) // 2, self.count // _MOST_BATCHES, 1), _LARGEST_BATCH)

    def evened(self, curvatures: PyTree, x: PyTree, size: int) -> PyTree:
        """A linear model's `curvatures`, raised for the features that make a few rows far longer than the others.

        Scaled by its mean square, a feature that is rarely non-zero would otherwise set the step for all.
        """
        (plain, offset), shares = self.loss.unpack(curvatures), tree.ratio(self.weights, jnp.sum(self.weights))

        def excess(curvatures: PyTree) -> Array:
            """Of each row's squared length over what a batch dilutes."""
            lengths = (shares > 0) * self.everyone.lengths(tree.reciprocal(curvatures), x)
            return tree.ratio(lengths, jnp.sum(shares * lengths) * max(_LONGEST_ROW, size / tree.size(plain)))

        def mean_squares(weights: Array) -> Array:
            # With the weights outside the squares, the compiler would store those for all rounds.
            return self.loss.A.scale_rows(jnp.sqrt(weights / jnp.sum(weights))).column_squares(jnp.ones_like(weights))

        def even(usual: Array, _: Array, carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            boosted = carry[0] * jnp.maximum(excess(carry[1]), 1)
            coef = plain * tree.along_rows(jnp.maximum(tree.ratio(mean_squares(boosted), usual), 1), plain)
            return boosted.astype(shares.dtype), tree.cast_like(self.loss.pack(coef, offset, curvatures), curvatures)

        evened = lambda start: jax.lax.fori_loop(
            0, _EVENING_ROUNDS, partial(even, mean_squares(shares)), (shares, start)
        )[1]
        return when(jnp.max(excess(curvatures)) > _COLLAPSE, evened, curvatures)

    def sample_curvatures(self, x: PyTree, lengths: Array) -> Array:
        """Each sample's smoothness near `x`, times its weight. For a linear model only."""
        z = self.loss.linear_map(x)
        push = tree.probe(z)
        bent = linearised(self.everyone.duals, z, self.loss).times(push)
        size = lambda rows: jnp.sqrt(jnp.sum(tree.abs2(rows).reshape(len(z), -1), axis=1))
        local = size(bent) / size(push)
        least = (self.loss.per_sample_loss().curvature or 1) * (_LEAST_CURVATURE if self.loss.smooth else 1)
        return self.weights * jnp.maximum(local, least) * lengths

    def batch_curvature(self, x: PyTree, shape: PyTree, indices: Array) -> Array:
        """The top eigenvalue of the Hessian of one batch's estimate, in the metric of the steps."""
        batch, shares = self.take(indices), self.weights[indices] * (self.count / len(indices))
        hessian = linearised(lambda x: self.with_rest(batch.gradient(x, shares), x), x, (self.loss, self.rest)).times
        root = tree.sqrt(shape)
        scaled = lambda v: tree.scale(root, hessian(tree.scale(root, v)))
        return tree.norm(power_iterate(scaled, tree.probe(x), _POWER_STEPS))
