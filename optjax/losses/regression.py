"""Losses for regression."""

from typing import Any

import jax.numpy as jnp
from jax.scipy.special import xlogy

from optjax.core import Array, PyTree, Scalar, tree
from optjax.core.checks import as_inexact, as_scalar, ensure, is_traced
from optjax.functions import Caveats
from optjax.functions.quadratic_prox import quadratic_prox
from optjax.losses.linear import LinearLoss, RealLoss
from optjax.losses.piecewise import Piecewise
from optjax.losses.sample_loss import SampleLoss
from optjax.prox.logarithmic import entropy_root


class Squared(SampleLoss):
    quadratic = of_residual = True
    curvature = 1.0
    _caveats = Caveats()

    def value(self, z: Array, y: Array) -> Array:
        return tree.abs2(z - y) / 2

    def conjugate(self, dual: Array, y: Array) -> Array:
        return tree.abs2(dual) / 2 + jnp.real(jnp.conj(dual) * y)

    def fenchel_gap(self, z: Array, dual: Array, y: Array) -> Array:
        return tree.abs2(z - y - dual) / 2

    def shrinkage(self, z: Array, step: Array, y: Array) -> Array:
        return (z - y) * (step / (1 + step))


class LeastSquares(LinearLoss):
    """Half the mean squared error of a linear model, real or complex.

        mean_i |a_i·x - y_i|² / 2

    Args:
        A: the features, a row for each sample: an array, a data frame, a sparse matrix or an operator.
        y: the target of each sample, or a column of them for each of several outputs.
        intercept: whether `x` is the pair `(coef, intercept)`, and not the coefficients alone.
        sample_weight: a weight for each sample in the mean; by default all are equal.

    Example:
        >>> from optjax import losses
        >>> print(losses.LeastSquares([[1, 0], [0, 1]], [1, 3])([1.0, 1.0]))
        1.0
    """

    takes_entry_steps = True

    def per_sample_loss(self) -> SampleLoss:
        return Squared()

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return quadratic_prox(self, x, step)


class Huber(RealLoss):
    """A robust loss of the residuals `r = a·x - y`: the mean over the samples of

        r² / 2    for |r| ≤ delta,    else delta·(|r| - delta / 2)

    Args:
        A: the features, a row for each sample: an array, a data frame, a sparse matrix or an operator.
        y: the target of each sample.
        delta: the size of residual, in the units of `y`, from which the loss is linear.
        intercept: whether `x` is the pair `(coef, intercept)`, and not the coefficients alone.
        sample_weight: a weight for each sample in the mean; by default all are equal.

    Example:
        >>> from optjax import losses
        >>> print(losses.Huber([[1.0], [1.0]], [0.0, 4.0])([1.0]))
        1.5
    """

    delta: Scalar

    def __init__(
        self, A: Any, y: Any, delta: Scalar = 1.0, *, intercept: bool = False, sample_weight: Any = None
    ) -> None:
        super().__init__(A, y, intercept=intercept, sample_weight=sample_weight)
        self.delta = as_scalar("delta", delta, "positive")

    def per_sample_loss(self) -> SampleLoss:
        return Piecewise(self.delta, self.delta, softness=1.0)


class Absolute(RealLoss):
    """The loss of least absolute deviations. It is not smooth.

        mean_i |a_i·x - y_i|

    Args:
        A: the features, a row for each sample: an array, a data frame, a sparse matrix or an operator.
        y: the target of each sample.
        intercept: whether `x` is the pair `(coef, intercept)`, and not the coefficients alone.
        sample_weight: a weight for each sample in the mean; by default all are equal.

    Example:
        >>> from optjax import losses
        >>> print(losses.Absolute([[1.0], [1.0]], [0.0, 4.0])([1.0]))
        2.0
    """

    def per_sample_loss(self) -> SampleLoss:
        return Piecewise(1.0, 1.0)


class Quantile(RealLoss):
    """The pinball loss of quantile regression. It is not smooth.

        mean_i max(q r_i, (q - 1) r_i),    r_i = y_i - a_i·x

    Args:
        A: the features, a row for each sample: an array, a data frame, a sparse matrix or an operator.
        y: the target of each sample.
        quantile: `q`, between 0 and 1. The default fits the median.
        intercept: whether `x` is the pair `(coef, intercept)`, and not the coefficients alone.
        sample_weight: a weight for each sample in the mean; by default all are equal.

    Example:
        >>> from optjax import losses
        >>> print(losses.Quantile([[1.0], [1.0]], [0.0, 4.0], 0.75)([1.0]))
        1.25
    """

    quantile: Scalar

    def __init__(
        self, A: Any, y: Any, quantile: Scalar = 0.5, *, intercept: bool = False, sample_weight: Any = None
    ) -> None:
        super().__init__(A, y, intercept=intercept, sample_weight=sample_weight)
        self.quantile = ensure(as_scalar("quantile", quantile), lambda q: q <= 1, "quantile must be between 0 and 1")

    def per_sample_loss(self) -> SampleLoss:
        return Piecewise(self.quantile, 1 - self.quantile)


class _Poisson(SampleLoss):
    of_residual = False

    def value(self, z: Array, y: Array) -> Array:
        return jnp.exp(z) - y * z

    def conjugate(self, dual: Array, y: Array) -> Array:
        return xlogy(dual + y, dual + y) - (dual + y)

    def fenchel_gap(self, z: Array, dual: Array, y: Array) -> Array:
        # The divergence of two rates, without the large terms that cancel in it.
        rate = dual + y
        excess = z - jnp.log(jnp.where(rate > 0, rate, 1))
        return jnp.where(rate > 0, rate * (jnp.expm1(excess) - excess), jnp.exp(z))

    def dual_bounds(self, y: Array) -> tuple[Any, Any]:
        return -y, jnp.inf

    def shrinkage(self, z: Array, step: Array, y: Array) -> Array:
        # At the prox, p = step·exp(z) solves p + log p + 1 = level.
        level = z + step * y + 1 + jnp.log(jnp.where(step > 0, step, 1))
        return jnp.where(step > 0, entropy_root(level, jnp.ones_like(level)) - step * y, 0)


class Poisson(RealLoss):
    """The Poisson likelihood of counts, with a log link.

        mean_i (exp(a_i·x) - y_i a_i·x)

    Args:
        A: the features, a row for each sample: an array, a data frame, a sparse matrix or an operator.
        y: the count of each sample, which is not negative.
        intercept: whether `x` is the pair `(coef, intercept)`, and not the coefficients alone.
        sample_weight: a weight for each sample in the mean; by default all are equal.

    Example:
        >>> from optjax import losses
        >>> print(losses.Poisson([[1.0], [2.0]], [1, 3])([0.0]))
        1.0
    """

    def _clean_targets(self, y: Any) -> Array:
        counts = ensure(as_inexact("y", y), lambda y: ~(y < 0), "y must be non-negative for a Poisson loss")
        return super()._clean_targets(counts if is_traced(y) else y)

    def per_sample_loss(self) -> SampleLoss:
        return _Poisson()
