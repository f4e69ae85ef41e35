"""Undoing the correlations between the features of a loss of many samples, as a few of its rows show them."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.core.differences import linearised, numbers_in
from optjax.core.tracing.design import design_of
from optjax.functions import Function
from optjax.linalg.sampling import GOLDEN
from optjax.linalg.triangular import inverse_factor
from optjax.linops import Dense
from optjax.linops.base import dot
from optjax.optimality.smooth import positive

_LEAST_DATA = 2**19  # entries; with fewer, a step costs too little for this to repay its compilation
_ROWS_A_FEATURE = 4  # so many leave a condition number of 9
_MOST_SQUARED_WIDTH = 32  # times the number of rows; beyond that the matrix costs more than a dozen steps
_BUDGET, _MOST_SHARE = 40, 1 / 8  # more are drawn while they cost about 3 steps, and are at most this share of all
_FURTHER_ENTRIES = 2  # that x may have besides coefficients and intercepts; with more the loss is no linear model


class Whitening(NamedTuple):
    """The inverse `WᵀW` of the correlations between the entries at `places`."""

    factor: Array
    places: Array

    def times(self, v: Array) -> Array:
        return v.at[self.places].set(dot(dot(self.factor, v[self.places]).T, self.factor).T)


class TallModel(NamedTuple):
    """The Hessian at 0 as `Aᵀ·diag(weights)·A` for the entries at `places`, plus the diagonal `rest`."""

    A: Dense
    places: Array
    weights: Array
    rest: Array

    @classmethod
    def of(cls, f: Function, x: PyTree) -> "TallModel | None":
        """None unless `f` is such a loss, with far more samples than features."""
        if numbers_in(f) < _LEAST_DATA or (design := design_of(f, x)) is None:
            return None
        (samples, features), outputs = design.matrix.shape, design.places.shape[1]
        if design.matrix.size < _LEAST_DATA or tree.size(x) > design.places.size + outputs + _FURTHER_ENTRIES:
            return None
        if samples < 2 * _ROWS_A_FEATURE * features or features**2 > _MOST_SQUARED_WIDTH * samples:
            return None
        entries, unravel = tree.ravel(tree.zeros_like(x))
        zero = jnp.zeros((samples, outputs), entries.dtype)

        def diagonal(part: Any, at: Array) -> Array:
            signs = jnp.sign(tree.probe(at))
            found = linearised(lambda v: tree.value_and_gradient(part, v)[1], at, f).times(signs)
            return jnp.nan_to_num(jnp.abs(found), posinf=0)

        weights = jnp.mean(diagonal(lambda z: design.outer(z, unravel(entries)), zero), axis=1)
        # Where few samples have any curvature at 0, those that have it at the solution will be others.
        shares = tree.ratio(weights, mass := jnp.sum(weights))
        is_broad = (mass > 0) & (tree.square(shares) * _ROWS_A_FEATURE * features < 1)
        weights = jnp.where(is_broad, weights, jnp.where(mass > 0, mass, 1) / samples)
        rest = diagonal(lambda v: design.outer(zero, unravel(v)), entries)
        return cls(Dense(design.matrix), design.places, weights, rest)

    def diagonal(self) -> Array:
        squares = self.A.column_squares(self.weights).astype(self.rest.dtype)
        return positive(self.rest.at[self.places].add(squares[:, None]))

    def whitening(self) -> Whitening:
        (samples, features), dtype = self.A.shape, self.weights.dtype
        count = max(_ROWS_A_FEATURE * features, int(min(_BUDGET / features, _MOST_SHARE) * samples))
        ends, turns = jnp.cumsum(self.weights), jnp.arange(count, dtype=dtype)
        drawn = jnp.searchsorted(ends, (turns + turns * GOLDEN % 1) / count * ends[-1], side="right")
        rows, down_columns = self.A.matrix.at[drawn].get(mode="clip").astype(dtype), jnp.ones(count, dtype)
        squares = dot(down_columns, rows**2)
        rows *= tree.ratio(1, tree.safe_sqrt(squares))
        correlations, identity = dot(rows.T, rows), jnp.eye(features, dtype=dtype)

        # Correlations are shrunk by the share of them that is chance (Schäfer and Strimmer, 2005), and a column's by
        # more if few rows make it up. A penalty's part of the curvature has none.
        chance = tree.ratio(tree.square(jnp.sum(rows**2, axis=1)), tree.square(correlations * (1 - identity)), 1)
        doubt = jnp.clip(dot(down_columns, rows**4), chance + rounding.SUM * tree.epsilon(rows) * features, 1)
        data = squares * (ends[-1] / count)
        kept = tree.safe_sqrt((1 - doubt) * tree.ratio(data, data + jnp.mean(self.rest[self.places], axis=1)))
        factor = inverse_factor(jnp.where(identity == 1, 1, kept[:, None] * correlations * kept))
        return Whitening(jnp.where(jnp.isfinite(jnp.sum(factor)), factor, identity), self.places)
