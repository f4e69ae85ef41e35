"""What all linear models share: a weighted mean over samples of a loss of `A @ coef + intercept`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.checks import as_data, as_inexact, as_vector, ensure, require_real
from optjax.core.module import Module, brief, static
from optjax.core.tree import PyTree
from optjax.functions.base import Function
from optjax.linops import LinearOperator, as_operator

# The share of their offset's loss that counts as the spread of constant targets: the rounding of float64.
_LEAST_SPREAD = 1e-16


class SampleLoss(Module):
    """A loss of predictions `z` and targets `y`, sample by sample along the first axis.

    Its conjugate in `z` is finite for slopes between `slope_bounds`, an interval that holds 0.
    """

    smooth = True
    quadratic = False
    curvature = 1.0  # a typical second derivative
    _has_constant = False  # whether its least value is not 0

    def value(self, z: Array, y: Array) -> Array:
        raise NotImplementedError

    def conjugate(self, slope: Array, y: Array) -> Array:
        raise NotImplementedError

    def slope_bounds(self, y: Array) -> tuple[Any, Any] | None:
        return None

    def fenchel_gap(self, z: Array, slope: Array, y: Array) -> Array:
        return self.value(z, y) + self.conjugate(slope, y) - tree.product(z, slope)

    def shrinkage(self, z: Array, step: Array, y: Array) -> Array:
        """`z` minus its prox."""
        raise NotImplementedError

    def clip_slope(self, slope: Array, y: Array) -> Array:
        bounds = self.slope_bounds(y)
        return slope if bounds is None else jnp.clip(slope, *bounds)

    def balance(self, slope: Array, y: Array, weights: Array) -> Array:
        """Nearby valid slopes whose weighted sum over the samples is zero."""
        if self.slope_bounds(y) is None:
            return slope - jnp.sum(weights * slope, axis=0)
        # Shrinking the heavier sign towards 0 cannot leave the interval.
        up, down = (jnp.sum(weights * jnp.maximum(sign * slope, 0), axis=0) for sign in (1, -1))
        return slope * tree.ratio(jnp.minimum(up, down), jnp.where(slope > 0, up, down))


class MeanLoss(Function):
    """`Σ weights_i · loss(z_i, y_i)` as a function of the predictions."""

    loss: SampleLoss
    y: Array
    weights: Array  # they sum to 1

    separable = True

    def _column(self, like: Array) -> Array:
        return tree.along_rows(self.weights, like)

    def _mean(self, terms: Array) -> Array:
        return jnp.sum(self._column(terms) * terms)

    def _slopes(self, v: Array) -> Array:
        return self.loss.clip_slope(tree.ratio(v, self._column(v)), self.y)

    def __call__(self, z: Array) -> Array:
        return self._mean(self.loss.value(z, self.y))

    @property
    def smooth(self) -> bool:
        return self.loss.smooth

    def prox(self, z: Array, step: PyTree = 1.0) -> Array:
        return z - self.prox_residual(z, step)

    def prox_residual(self, z: Array, step: PyTree) -> Array:
        return self.loss.shrinkage(z, step * self._column(z), self.y).astype(z.dtype)

    @property
    def has_prox(self) -> bool:
        return type(self.loss).shrinkage is not SampleLoss.shrinkage

    @property
    def is_quadratic(self) -> bool:
        return self.loss.quadratic

    @property
    def has_conjugate(self) -> bool:
        return type(self.loss).conjugate is not SampleLoss.conjugate

    def conjugate_value(self, v: Array) -> Array:
        return self._mean(self.loss.conjugate(self._slopes(v), self.y))

    def conjugate_project(self, v: Array) -> Array:
        return (self._column(v) * self._slopes(v)).astype(v.dtype)

    def fenchel_gap(self, z: Array, v: Array) -> Array:
        return self._mean(self.loss.fenchel_gap(z, self._slopes(v), self.y))


class LinearLoss(Function):
    """The base of the losses of a linear model."""

    A: LinearOperator
    y: Array
    sample_weight: Array | None
    intercept: bool = static()

    _of_residual = False  # whether the loss depends on prediction minus target alone

    def __init__(self, A: Any, y: Any, *, intercept: bool = False, sample_weight: Any = None) -> None:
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
        raise NotImplementedError

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of one sample's prediction."""
        return self.y.shape[1:]

    @property
    def _real_dtype(self) -> Any:
        return jnp.finfo(jnp.promote_types(self.A.dtype, jnp.float32)).dtype

    @property
    def sample_shares(self) -> Array:
        samples, dtype = self.A.shape[0], self._real_dtype
        if self.sample_weight is None:
            return jnp.full(samples, 1 / samples, dtype)
        return (self.sample_weight / jnp.sum(self.sample_weight)).astype(dtype)

    def __call__(self, x: PyTree) -> Array:
        return self.outer_function()(self.linear_map(x))

    @property
    def smooth(self) -> bool:
        return self.per_sample_loss().smooth

    @property
    def is_quadratic(self) -> bool:
        return self.per_sample_loss().quadratic

    def x_template(self) -> PyTree:
        dtype = jnp.result_type(self.A.dtype, jnp.float32, *[self.y.dtype] * jnp.iscomplexobj(self.y))
        coef = jax.ShapeDtypeStruct((self.A.shape[1], *self.output_shape), dtype)
        return (coef, jax.ShapeDtypeStruct(self.output_shape, dtype)) if self.intercept else coef

    def unpack(self, x: PyTree) -> tuple[Array, Any]:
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
        parts = jax.tree.unflatten(jax.tree.structure(like), [coef, offset] if self.intercept else [coef])
        return tree.tmap(lambda part, leaf: part.reshape(leaf.shape), parts, like)

    def linear_map(self, x: PyTree) -> Array:
        coef, offset = self.unpack(x)
        z = self.A.apply(coef)
        z = z if offset is None else z + offset
        return z + 0j if jnp.iscomplexobj(self.y) else z

    def outer_function(self) -> MeanLoss:
        return MeanLoss(self.per_sample_loss(), self.y, self.sample_shares)

    def linear_adjoint(self, slope: Array, x: PyTree) -> PyTree:
        return tree.cast_like(self.pack(self.A.adjoint(slope), jnp.sum(slope, axis=0), x), x)

    def linear_column(self, index: Array, x: PyTree) -> Array:
        features, width = self.A.shape[1], math.prod(self.output_shape)
        column = self.A.column_at(jnp.minimum(index // width, features - 1))
        column = jnp.where(index // width < features, column, 1)  # the intercept comes last
        image = (column[:, None] * (jnp.arange(width) == index % width)).reshape(-1, *self.output_shape)
        return image.astype(jax.eval_shape(self.linear_map, x).dtype)

    def hessian_diagonal(self, x: PyTree) -> PyTree:
        columns = self.A.column_squares(self.sample_shares)
        coef = jnp.broadcast_to(
            columns.reshape(-1, *[1] * len(self.output_shape)), (*columns.shape, *self.output_shape)
        )
        diagonal = tree.scale(self.per_sample_loss().curvature, self.pack(coef, jnp.ones(self.output_shape), x))
        return tree.cast_like(diagonal, tree.tmap(jnp.real, x))

    def null_loss(self, x: PyTree) -> Array:
        outer, zeros = self.outer_function(), tree.zeros_like(jax.eval_shape(self.linear_map, x))
        if not (self.intercept and self._of_residual):
            return jnp.abs(outer(zeros))
        # An intercept absorbs an offset of y. Taking one target out first keeps the digits of the rest.
        moved = outer._replace(y=self.y - self.y[0])
        spread = moved(zeros + jnp.sum(outer._column(self.y) * moved.y, axis=0))
        # Constant targets have no spread, and only coefficients of 0 are sure to fit them.
        fitted = jnp.all(self.unpack(x)[0] == 0)
        return jnp.where(spread > 0, spread, jnp.where(fitted, 1, _LEAST_SPREAD) * outer(zeros))

    def _balance(self, slope: Array, x: PyTree, g: Function) -> Array:
        if not self.intercept:
            return slope
        coef, offset = self.unpack(tree.zeros_like(x))
        assert offset is not None
        pushes = (self.pack(coef, offset + sign, x) for sign in (1, -1))
        free = tree.every([self.unpack(g.conjugate_project(push))[1] == 0 for push in pushes])
        outer = self.outer_function()
        weights = outer._column(slope)
        balanced = weights * outer.loss.balance(outer._slopes(slope), self.y, weights)
        return jnp.where(free, balanced, slope).astype(slope.dtype)

    def __repr__(self) -> str:
        samples, features = self.A.shape
        return f"{type(self).__name__}({samples} samples, {features} features{', intercept' * self.intercept})"


class RealLoss(LinearLoss):
    """A linear model whose loss has no meaning for complex predictions."""

    def linear_map(self, x: PyTree) -> Array:
        z = super().linear_map(x)
        require_real(self, z)
        return z


def as_sample_weight(sample_weight: Any, samples: int, of: str) -> Array | None:
    if sample_weight is None:
        return None
    weights = as_inexact("sample_weight", sample_weight)
    if jnp.iscomplexobj(weights):
        raise TypeError("sample_weight must be real, got complex values")
    weights = ensure(weights, lambda w: ~(w < 0), "sample_weight must be non-negative, with no negative entry")
    weights = ensure(weights, lambda w: ~(w == 0).all(), "sample_weight must not be all zero")
    return as_vector("sample_weight", weights, samples, of)
