"""Losses for two classes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import xlog1py, xlogy

from optjax.core import Array
from optjax.functions import Caveats
from optjax.losses.labels import as_signs, as_signs_by_class
from optjax.losses.linear import RealLoss
from optjax.losses.piecewise import Piecewise
from optjax.losses.sample_loss import SampleLoss

_NEWTON_STEPS = 16  # enough for float64 at any step, from the start below


class BinaryLoss(RealLoss):
    """A loss of the margin `y·(a·x)`, with the labels stored as -1 and +1."""

    def _clean_targets(self, y: Any) -> Array:
        return as_signs(y, type(self).__name__, self._real_dtype)


@jax.custom_jvp
def softplus(t: Array) -> Array:
    """`log(1 + eᵗ)`, whose first two derivatives keep their relative accuracy in both tails."""
    return jnp.maximum(t, 0) + jnp.log1p(jnp.exp(-jnp.abs(t)))


@jax.custom_jvp
def sigmoid(t: Array) -> Array:
    small = jnp.exp(-jnp.abs(t))
    return jnp.where(t > 0, 1, small) / (1 + small)


softplus.defjvps(lambda tangent, _, t: sigmoid(t) * tangent)
sigmoid.defjvps(lambda tangent, _, t: sigmoid(t) * sigmoid(-t) * tangent)


class _Logistic(SampleLoss):
    of_residual = False
    curvature = 1 / 4  # the most that it can be
    _caveats = Caveats()

    def value(self, z: Array, y: Array) -> Array:
        return softplus(-y * z)

    def conjugate(self, dual: Array, y: Array) -> Array:
        miss = -y * dual
        return xlogy(miss, miss) + xlog1py(1 - miss, -miss)

    def dual_bounds(self, y: Array) -> tuple[Array, Array]:
        return jnp.minimum(-y, 0), jnp.maximum(-y, 0)

    def shrinkage(self, z: Array, step: Array, y: Array) -> Array:
        # At the prox, u = -y·z solves u + step·sigmoid(u) = level. From 0, Newton's method never overshoots.
        level = -y * z
        newton = lambda _, u: u - (u + step * sigmoid(u) - level) / (1 + step * sigmoid(u) * sigmoid(-u))
        return -y * step * sigmoid(jax.lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.clip(0, level - step, level)))


class Logistic(BinaryLoss):
    """The loss of logistic regression, for two classes.

        mean_i log(1 + exp(-y_i a_i·x))

    Args:
        A: the features, a row for each sample: an array, a data frame, a sparse matrix or an operator.
        y: labels of two classes, such as 0/1, booleans or strings. The greater counts as +1, and the other as -1.
        intercept: whether `x` is the pair `(coef, intercept)`, and not the coefficients alone.
        sample_weight: a weight for each sample in the mean; by default all are equal.

    Example:
        >>> from optjax import losses
        >>> print(f"{losses.Logistic([[1.0], [-1.0]], ['yes', 'no'])([0.0]):.3f}")
        0.693
    """

    def per_sample_loss(self) -> SampleLoss:
        return _Logistic()


class Hinge(BinaryLoss):
    """The loss of a support vector machine. It is not smooth.

        mean_i max(0, 1 - y_i a_i·x)

    Args:
        A: the features, a row for each sample: an array, a data frame, a sparse matrix or an operator.
        y: labels of two classes, such as 0/1, booleans or strings. The greater counts as +1, and the other as -1.
        intercept: whether `x` is the pair `(coef, intercept)`, and not the coefficients alone.
        sample_weight: a weight for each sample in the mean; by default all are equal.

    Example:
        >>> from optjax import losses
        >>> print(losses.Hinge([[1.0], [-0.5]], [1, 0])([1.0]))
        0.25
    """

    def per_sample_loss(self) -> SampleLoss:
        return Piecewise(1.0, 0.0, by_label=True)


class SquaredHinge(BinaryLoss):
    """The smooth loss of a support vector machine.

        mean_i max(0, 1 - y_i a_i·x)²

    Args:
        A: the features, a row for each sample: an array, a data frame, a sparse matrix or an operator.
        y: labels of two classes, such as 0/1, booleans or strings. The greater counts as +1, and the other as -1.
        intercept: whether `x` is the pair `(coef, intercept)`, and not the coefficients alone.
        sample_weight: a weight for each sample in the mean; by default all are equal.

    Example:
        >>> from optjax import losses
        >>> print(losses.SquaredHinge([[1.0], [-0.5]], [1, 0])([1.0]))
        0.125
    """

    def per_sample_loss(self) -> SampleLoss:
        return Piecewise(jnp.inf, 0.0, softness=0.5, by_label=True)


class HingeByClass(Hinge):
    """The sum over the classes of the loss of each against the rest."""

    def _clean_targets(self, y: Any) -> Array:
        return as_signs_by_class(y, self._real_dtype)


class SquaredHingeByClass(SquaredHinge):
    _clean_targets = HingeByClass._clean_targets
