"""What all linear models share: a weighted mean over samples of a loss of `A @ coef + intercept`."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array, PyTree, brief, static, tree
from optjax.core.checks import as_data, as_precise, as_vector, ensure, is_traced, require_real
from optjax.core.data.frames import column_names, require_same_rows
from optjax.core.data.narrowing import unchecked_casts
from optjax.core.data.reading import read_numbers
from optjax.functions import Function
from optjax.linops import LinearOperator, as_operator
from optjax.losses.sample_loss import MeanLoss, SampleLoss

# The share of their offset's loss that counts as the spread of constant targets: the rounding of float64.
_LEAST_SPREAD = 1e-16
_WEIGHT_RANGE = 1e25


class LinearLoss(Function):
    """The base of the losses of a linear model."""

    A: LinearOperator
    y: Array
    sample_weight: Array | None
    intercept: bool = static()

    smooth = property(lambda self: self.per_sample_loss().smooth)
    is_quadratic = property(lambda self: self.per_sample_loss().quadratic)
    selects_entries = False

    def __init__(self, A: Any, y: Any, *, intercept: bool = False, sample_weight: Any = None) -> None:
        require_same_rows(A=A, y=y, sample_weight=sample_weight)
        self.A = as_operator(A)
        self.y = self._clean_targets(y)
        samples = self.A.shape[0]
        if self.y.shape[0] != samples:
            raise ValueError(f"A has shape {self.A.shape} but y has shape {self.y.shape}: their rows must match")
        self.sample_weight = as_sample_weight(sample_weight, samples, f"A of shape {self.A.shape}")
        self.intercept = bool(intercept)

    def _clean_targets(self, y: Any) -> Array:
        targets = as_data("y", y, ndim=(1, 2))
        # Integer targets have no precision of their own, so they take that of A.
        if getattr(getattr(y, "dtype", None), "kind", "f") in "biu":
            targets = targets.astype(self._real_dtype)
        return targets[:, 0] if targets.shape[1:] == (1,) else targets

    def per_sample_loss(self) -> SampleLoss:
        """The loss of a prediction and its target."""
        raise NotImplementedError

    @property
    def feature_names(self) -> tuple[Any, ...] | None:
        """The names of the columns, if `A` was a data frame. A JAX transformation drops them."""
        return column_names(self, "A") or column_names(self.A)

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of one sample's prediction."""
        return self.y.shape[1:]

    @property
    def _real_dtype(self) -> Any:
        return jnp.finfo(jnp.promote_types(self.A.dtype, jnp.float32)).dtype

    @property
    def sample_shares(self) -> Array:
        """Each sample's weight in the mean. They sum to 1."""
        samples, dtype = self.A.shape[0], self._real_dtype
        if self.sample_weight is None:
            return jnp.full(samples, 1 / samples, dtype)
        return (self.sample_weight / jnp.sum(self.sample_weight)).astype(dtype)

    def x_template(self) -> PyTree:
        dtype = jnp.result_type(self.A.dtype, jnp.float32, *[self.y.dtype] * jnp.iscomplexobj(self.y))
        coef = jax.ShapeDtypeStruct((self.A.shape[1], *self.output_shape), dtype)
        return (coef, jax.ShapeDtypeStruct(self.output_shape, dtype)) if self.intercept else coef

    def unpack(self, x: PyTree) -> tuple[Array, Any]:
        """The coefficients in `x`, and its intercept or None."""
        name, shape = type(self).__name__, (self.A.shape[1], *self.output_shape)
        if self.intercept and not (isinstance(x, tuple | list) and len(x) == 2):
            raise ValueError(f"{name} with intercept=True takes x = (coef, intercept), but x is {brief(x)}")
        coef, offset = x if self.intercept else (x, None)
        if getattr(coef, "shape", None) not in (shape, (*shape, 1)):
            raise ValueError(
                f"A has shape {self.A.shape}, so {name} takes coefficients of shape {shape}, "
                f"but x is {brief(x)} (shape {getattr(coef, 'shape', 'of no single array')})"
            )
        if offset is not None and getattr(offset, "shape", None) not in (self.output_shape, (*self.output_shape, 1)):
            raise ValueError(f"{name} takes an intercept of shape {self.output_shape}, but it is {brief(offset)}")
        return coef.reshape(shape), None if offset is None else offset.reshape(self.output_shape)

    def pack(self, coef: Array, offset: Array | None, like: PyTree) -> PyTree:
        """The inverse of `unpack`, with the structure and shapes of `like`."""
        parts = jax.tree.unflatten(jax.tree.structure(like), [coef, offset] if self.intercept else [coef])
        return tree.tmap(lambda part, leaf: part.reshape(leaf.shape), parts, like)

    def linear_operator(self) -> LinearOperator:
        return self.A

    def mean_over_samples(self) -> tuple[Self, float]:
        return self, 1.0

    @property
    def sample_count(self) -> int:
        return self.A.shape[0]

    def linear_map(self, x: PyTree) -> Array:
        coef, offset = self.unpack(x)
        z = self.A.apply(coef)
        z = z if offset is None else z + offset
        return z + 0j if jnp.iscomplexobj(self.y) else z

    def outer_function(self) -> MeanLoss:
        return MeanLoss(self.per_sample_loss(), self.y, self.sample_shares)

    def linear_adjoint(self, dual: Array, x: PyTree) -> PyTree:
        return tree.cast_like(self.pack(self.A.adjoint(dual), jnp.sum(dual, axis=0), x), x)

    def linear_column(self, index: Array, x: PyTree) -> Array:
        features, width = self.A.shape[1], math.prod(self.output_shape)
        column = self.A.column_at(jnp.minimum(index // width, features - 1))
        column = jnp.where(index // width < features, column, 1)  # the intercept comes last
        Ax = (column[:, None] * (jnp.arange(width) == index % width)).reshape(-1, *self.output_shape)
        return Ax.astype(jax.eval_shape(self.linear_map, x).dtype)

    def hessian_diagonal(self, x: PyTree) -> PyTree:
        z = jnp.zeros((self.sample_count, *self.output_shape), self._real_dtype)
        weights = self.outer_function().hessian_diagonal(z).reshape(len(z), -1)[:, 0]
        columns, ones = self.A.column_squares(weights), jnp.ones(self.output_shape)
        diagonal = self.pack(columns.reshape(-1, *ones.ndim * [1]) * ones, jnp.sum(weights) * ones, x)
        return tree.cast_like(diagonal, tree.tmap(jnp.real, x))

    def null_loss(self, x: PyTree) -> Array:
        outer, zeros = self.outer_function(), tree.zeros_like(jax.eval_shape(self.linear_map, x))
        of_residual = self.output_shape == self.y.shape[1:] and outer.loss.of_residual
        if not self.intercept or of_residual is False:
            return jnp.abs(outer(zeros))
        # An intercept absorbs an offset of y. Taking one target out first keeps the digits of the rest.
        moved = outer._replace(y=1.0 * self.y - self.y[0])
        mean = zeros + jnp.sum(outer._column(self.y) * moved.y, axis=0)
        spread = moved(mean) if of_residual else jnp.fmin(abs(outer(mean + self.y[0])), abs(outer(zeros)))
        # Constant targets have no spread, and only coefficients of 0 are sure to fit them.
        fitted = jnp.all(self.unpack(x)[0] == 0)
        return jnp.where(spread > 0, spread, jnp.where(fitted, 1, _LEAST_SPREAD) * jnp.abs(outer(zeros)))

    def balanced(self, dual: Array, x: PyTree, g: Function) -> Array:
        """A nearby dual point that meets the condition of the intercept, if `g` leaves that free."""
        coef, offset = self.unpack(tree.zeros_like(x))
        assert offset is not None
        pushes = (self.pack(coef, offset + sign, x) for sign in (1, -1))
        free = tree.every([self.unpack(g.conjugate_project(push))[1] == 0 for push in pushes])
        outer = self.outer_function()
        weights = outer._column(dual)
        balanced = weights * outer.loss.balance(outer._duals(dual), self.y, weights)
        return jnp.where(free, balanced, dual).astype(dual.dtype)

    def __repr__(self) -> str:
        samples, features = self.A.shape
        return f"{type(self).__name__}({samples} samples, {features} features{', intercept' * self.intercept})"


class RealLoss(LinearLoss):
    """A linear model whose loss has no meaning for complex predictions."""

    def linear_map(self, x: PyTree) -> Array:
        z = super().linear_map(x)
        require_real(self, z)
        return z


def _in_range(weights: Any) -> Any:
    """Only their ratios count, so weights whose sum float32 might not hold are scaled before the cast."""
    if is_traced(weights) or isinstance(weights, jax.Array):
        return weights
    weights = read_numbers("sample_weight", weights)
    peak = float(np.abs(weights).max(initial=0))
    return weights / peak if 0 < peak < 1 / _WEIGHT_RANGE or _WEIGHT_RANGE < peak < math.inf else weights


def as_sample_weight(sample_weight: Any, samples: int, of: str) -> Array | None:
    if sample_weight is None:
        return None
    weights = as_precise("sample_weight", _in_range(sample_weight))
    if jnp.iscomplexobj(weights):
        raise TypeError("sample_weight must be real, got complex values")
    weights = ensure(weights, lambda w: ~(w < 0), "sample_weight must be non-negative, with no negative entry")
    weights = ensure(weights, lambda w: ~(w == 0).all(), "sample_weight must not be all zero")
    with unchecked_casts():
        return as_vector("sample_weight", weights, samples, of)
