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
    """Least squares with an ℓ1 penalty: scikit-learn's `Lasso(alpha=lam)`.

        mean_i (a_i·coef + intercept - y_i)² / 2 + lam·‖coef‖₁

    Args:
        A: the features, a row for each sample: an array, a data frame, a sparse matrix or an operator.
        y: the target of each sample.
        lam: the weight of the penalty: one number, or one for each feature.
        intercept: whether to fit one. It is never penalised.
        sample_weight: a weight for each sample in the mean; by default all are equal.

    Returns:
        A `Regression`, whose solution is `(coef, intercept)`, or `coef` alone with `intercept=False`.

    Example:
        >>> import optjax
        >>> from optjax import models
        >>> A, y = [[0.0, 1.0], [1.0, 0.0], [2.0, 0.0], [3.0, 1.0]], [1.0, 3.0, 5.0, 7.0]
        >>> coef, intercept = optjax.solve(models.lasso(A, y, 1.25)).x
        >>> print(coef.round(2), intercept.round(2))
        [1. 0.] 2.5
    """
    return _least_squares(A, y, prox.L1(lam), intercept, sample_weight)


def ridge(A: Any, y: Any, lam: Scalar, *, intercept: bool = True, sample_weight: Any = None) -> Regression:
    """Least squares with a squared ℓ2 penalty: scikit-learn's `Ridge(alpha=samples·lam)`.

        mean_i (a_i·coef + intercept - y_i)² / 2 + lam·‖coef‖² / 2

    Args:
        A: the features, a row for each sample: an array, a data frame, a sparse matrix or an operator.
        y: the target of each sample.
        lam: the weight of the penalty.
        intercept: whether to fit one. It is never penalised.
        sample_weight: a weight for each sample in the mean; by default all are equal.

    Returns:
        A `Regression`, whose solution is `(coef, intercept)`, or `coef` alone with `intercept=False`.

    Example:
        >>> import optjax
        >>> from optjax import models
        >>> print(optjax.solve(models.ridge([[-1.0], [1.0]], [0.0, 4.0], 1.0)).x[0].round(2))
        [1.]
    """
    return _least_squares(A, y, prox.SquaredL2(lam), intercept, sample_weight)


def elastic_net(
    A: Any, y: Any, l1: Scalar, l2: Scalar, *, intercept: bool = True, sample_weight: Any = None
) -> Regression:
    """Least squares with a lasso and a ridge penalty: scikit-learn's at `alpha = l1 + l2`, `l1_ratio = l1/alpha`.

        mean_i (a_i·coef + intercept - y_i)² / 2 + l1·‖coef‖₁ + l2·‖coef‖² / 2

    Args:
        A: the features, a row for each sample: an array, a data frame, a sparse matrix or an operator.
        y: the target of each sample.
        l1: the weight of the lasso penalty.
        l2: the weight of the ridge penalty.
        intercept: whether to fit one. It is never penalised.
        sample_weight: a weight for each sample in the mean; by default all are equal.

    Returns:
        A `Regression`, whose solution is `(coef, intercept)`, or `coef` alone with `intercept=False`.

    Example:
        >>> import optjax
        >>> from optjax import models
        >>> A, y = [[0.0, 1.0], [1.0, 0.0], [2.0, 0.0], [3.0, 1.0]], [1.0, 3.0, 5.0, 7.0]
        >>> print(optjax.solve(models.elastic_net(A, y, 1.0, 0.25)).x[0].round(2))
        [1. 0.]
    """
    return _least_squares(A, y, prox.ElasticNet(l1, l2), intercept, sample_weight)


def group_lasso(
    A: Any, y: Any, lam: Scalar, groups: Any, weights: Any = None, *, intercept: bool = True, sample_weight: Any = None
) -> Regression:
    """Least squares with a penalty that sets whole groups of coefficients to zero.

        mean_i (a_i·coef + intercept - y_i)² / 2 + lam Σ_g weights_g ‖coef_g‖₂

    Args:
        A: the features, a row for each sample: an array, a data frame, a sparse matrix or an operator.
        y: the target of each sample.
        lam: the weight of the penalty.
        groups: a label for each feature.
        weights: a number for each label, in sorted order; by default 1.
        intercept: whether to fit one. It is never penalised.
        sample_weight: a weight for each sample in the mean; by default all are equal.

    Returns:
        A `Regression`, whose solution is `(coef, intercept)`, or `coef` alone with `intercept=False`.

    Example:
        >>> import optjax
        >>> from optjax import models
        >>> A, y = [[0.0, 1.0], [1.0, 0.0], [2.0, 0.0], [3.0, 1.0]], [1.0, 3.0, 5.0, 7.0]
        >>> print(optjax.solve(models.group_lasso(A, y, 1.25, ["size", "colour"])).x[0].round(2))
        [1. 0.]
    """
    return _least_squares(A, y, prox.GroupL1(lam, groups, weights), intercept, sample_weight)


def constrained_lasso(
    A: Any, y: Any, radius: Scalar, *, intercept: bool = True, sample_weight: Any = None
) -> Regression:
    """Least squares within a ball of the ℓ1 norm.

        mean_i (a_i·coef + intercept - y_i)² / 2    subject to ‖coef‖₁ ≤ radius

    Args:
        A: the features, a row for each sample: an array, a data frame, a sparse matrix or an operator.
        y: the target of each sample.
        radius: that of the ball.
        intercept: whether to fit one. It is never penalised.
        sample_weight: a weight for each sample in the mean; by default all are equal.

    Returns:
        A `Regression`, whose solution is `(coef, intercept)`, or `coef` alone with `intercept=False`.

    Example:
        >>> import optjax
        >>> from optjax import models
        >>> A, y = [[0.0, 1.0], [1.0, 0.0], [2.0, 0.0], [3.0, 1.0]], [1.0, 3.0, 5.0, 7.0]
        >>> print(optjax.solve(models.constrained_lasso(A, y, 1.5)).x[0].round(2))
        [1.5 0. ]
    """
    return _least_squares(A, y, sets.L1Ball(radius), intercept, sample_weight)


def best_subset(A: Any, y: Any, k: int, *, intercept: bool = True, sample_weight: Any = None) -> Regression:
    """Least squares with few non-zero coefficients, by hard thresholding.

        mean_i (a_i·coef + intercept - y_i)² / 2    subject to ‖coef‖₀ ≤ k

    The answer is the best fit on its own support, but another support may fit better. Standardise the features.

    Args:
        A: the features, a row for each sample: an array, a data frame, a sparse matrix or an operator.
        y: the target of each sample.
        k: the most coefficients that may be non-zero.
        intercept: whether to fit one. It is never penalised.
        sample_weight: a weight for each sample in the mean; by default all are equal.

    Returns:
        A `Regression`, whose solution is `(coef, intercept)`, or `coef` alone with `intercept=False`.

    Example:
        >>> import optjax
        >>> from optjax import models
        >>> A, y = [[0.0, 1.0], [1.0, 0.0], [2.0, 0.0], [3.0, 1.0]], [1.0, 3.0, 5.0, 7.0]
        >>> print(optjax.solve(models.best_subset(A, y, 1)).x[0].round(2))
        [2. 0.]
    """
    return _least_squares(A, y, sets.Sparse(k), intercept, sample_weight)


class _CountRegression(Regression):
    def predict(self, x: PyTree, A: Any) -> Any:
        """The mean count for each row of `A`."""
        return jnp.exp(self.decision_function(x, A))


def poisson_regression(
    A: Any, y: Any, penalty: Function | None = None, *, intercept: bool = True, sample_weight: Any = None
) -> Regression:
    """A model of counts, which predicts their mean `exp(z)`.

        mean_i (exp(z_i) - y_i z_i) + penalty(coef),    z = A·coef + intercept

    Args:
        A: the features, a row for each sample: an array, a data frame, a sparse matrix or an operator.
        y: the count of each sample.
        penalty: a penalty or a set for the coefficients, such as `prox.L1(0.1)`; by default none.
        intercept: whether to fit one. It is never penalised.
        sample_weight: a weight for each sample in the mean; by default all are equal.

    Returns:
        A `Regression`, whose solution is `(coef, intercept)`, or `coef` alone with `intercept=False`.

    Example:
        >>> import optjax
        >>> from optjax import models
        >>> problem = models.poisson_regression([[0.0], [1.0], [2.0]], [1, 2, 4])
        >>> print(problem.predict(optjax.solve(problem), [[3.0]]).round(1))
        [8.]
    """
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
    """A linear model under Huber's loss, which gives outliers less weight than least squares does.

        mean_i huber(a_i·coef + intercept - y_i) + penalty(coef)

    Args:
        A: the features, a row for each sample: an array, a data frame, a sparse matrix or an operator.
        y: the target of each sample.
        penalty: a penalty or a set for the coefficients, such as `prox.L1(0.1)`; by default none.
        delta: residuals beyond it, in the units of `y`, count linearly. With None the loss is the mean absolute
            residual.
        intercept: whether to fit one. It is never penalised.
        sample_weight: a weight for each sample in the mean; by default all are equal.

    Returns:
        A `Regression`, whose solution is `(coef, intercept)`, or `coef` alone with `intercept=False`.

    Example:
        >>> import optjax
        >>> from optjax import models
        >>> problem = models.robust_regression([[1.0], [1.0], [1.0]], [2.0, 2.0, 900.0], intercept=False)
        >>> print(optjax.solve(problem).x.round(1))
        [2.5]
    """
    options = {"intercept": intercept, "sample_weight": sample_weight}
    loss = lambda: losses.Absolute(A, y, **options) if delta is None else losses.Huber(A, y, delta, **options)
    return linear_model(Regression, loss, penalty)
