"""Linear regression. Each solution is `(coef, intercept)`, or `coef` alone with `intercept=False`."""

from typing import Any

import jax.numpy as jnp

from optjax import losses, prox, sets
from optjax.core import PyTree, Scalar
from optjax.functions import Function
from optjax.models.base import Regression, linear_model


def _least_squares(A: Any, y: Any, penalty: Function, intercept: bool, sample_weight: Any) -> Regression:
    loss = lambda: losses.LeastSquares(A, y, intercept=intercept, sample_weight=sample_weight)
    return linear_model(Regression, loss, penalty)


def lasso(A: Any, y: Any, lam: Scalar, *, intercept: bool = True, sample_weight: Any = None) -> Regression:
    """`mean (a·coef + intercept - y)²/2 + lam·‖coef‖₁`, as scikit-learn's `Lasso(alpha=lam)`.

    `lam` may be a weight for each feature. The solution is `(coef, intercept)`, or `coef` alone with `intercept=False`.

    >>> problem = models.lasso([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0], 0.0)
    >>> print(problem.predict(optjax.solve(problem).x, [[3.0]]).round(2))
    [7.]
    """
    return _least_squares(A, y, prox.L1(lam), intercept, sample_weight)


def ridge(A: Any, y: Any, lam: Scalar, *, intercept: bool = True, sample_weight: Any = None) -> Regression:
    """Least squares plus `lam·‖coef‖²/2`, as scikit-learn's `Ridge(alpha=samples·lam)`."""
    return _least_squares(A, y, prox.SquaredL2(lam), intercept, sample_weight)


def elastic_net(
    A: Any, y: Any, l1: Scalar, l2: Scalar, *, intercept: bool = True, sample_weight: Any = None
) -> Regression:
    """Least squares plus `l1·‖coef‖₁ + l2·‖coef‖²/2`: scikit-learn's at `alpha = l1 + l2`, `l1_ratio = l1/alpha`."""
    return _least_squares(A, y, prox.ElasticNet(l1, l2), intercept, sample_weight)


def group_lasso(
    A: Any, y: Any, lam: Scalar, groups: Any, weights: Any = None, *, intercept: bool = True, sample_weight: Any = None
) -> Regression:
    """Least squares plus `lam·Σ weights_g·‖coef_g‖₂`, where `groups` has a label for each feature."""
    return _least_squares(A, y, prox.GroupL1(lam, groups, weights), intercept, sample_weight)


def constrained_lasso(
    A: Any, y: Any, radius: Scalar, *, intercept: bool = True, sample_weight: Any = None
) -> Regression:
    """Least squares with `‖coef‖₁ ≤ radius`."""
    return _least_squares(A, y, sets.L1Ball(radius), intercept, sample_weight)


def best_subset(A: Any, y: Any, k: int, *, intercept: bool = True, sample_weight: Any = None) -> Regression:
    """Least squares with at most `k` non-zero coefficients, by hard thresholding.

    The answer is the best fit on its own support, but another support may fit better. Standardise the features.
    """
    return _least_squares(A, y, sets.Sparse(k), intercept, sample_weight)


class _CountRegression(Regression):
    def predict(self, x: PyTree, A: Any) -> Any:
        """The mean count for each row of `A`."""
        return jnp.exp(self.decision_function(x, A))


def poisson_regression(
    A: Any, y: Any, penalty: Function | None = None, *, intercept: bool = True, sample_weight: Any = None
) -> Regression:
    """The mean Poisson loss of counts `y`, plus `penalty(coef)`. It predicts the mean count."""
    loss = lambda: losses.Poisson(A, y, intercept=intercept, sample_weight=sample_weight)
    return linear_model(_CountRegression, loss, penalty)


def robust_regression(
    A: Any,
    y: Any,
    penalty: Function | None = None,
    *,
    delta: Scalar | None = 1.0,
    intercept: bool = True,
    sample_weight: Any = None,
) -> Regression:
    """The mean Huber loss plus `penalty(coef)`: residuals beyond `delta`, in the units of `y`, count linearly.

    With `delta=None` the loss is the mean absolute residual.
    """
    options = {"intercept": intercept, "sample_weight": sample_weight}
    loss = lambda: losses.Absolute(A, y, **options) if delta is None else losses.Huber(A, y, delta, **options)
    return linear_model(Regression, loss, penalty)
