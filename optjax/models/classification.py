"""Linear classifiers. Labels may be any values that sort, and `predict` returns them."""

from typing import Any

from optjax import losses, prox
from optjax.core import Scalar
from optjax.functions import Function
from optjax.models.base import Classification, classes_of


def logistic_regression(
    A: Any, y: Any, penalty: Function | None = None, *, intercept: bool = True, sample_weight: Any = None
) -> Classification:
    """The mean logistic loss plus `penalty(coef)`: multinomial if `y` has more than two classes.

    With `prox.L1(lam)` or `prox.SquaredL2(lam)` it is scikit-learn's model at `C = 1 / (samples · lam)`.
    """
    loss = losses.Logistic if len(classes_of(y)) == 2 else losses.Softmax
    return Classification(loss(A, y, intercept=intercept, sample_weight=sample_weight), penalty, y)


def svm(
    A: Any, y: Any, lam: Scalar, *, squared: bool = False, intercept: bool = True, sample_weight: Any = None
) -> Classification:
    """The mean hinge loss of two classes plus `lam·‖coef‖²/2`: `SVC(kernel="linear")` at `C = 1 / (samples · lam)`.

    `squared` squares the hinge, which makes it smooth. Under `solvers.SGD` this is the perceptron with a margin.
    """
    loss = losses.SquaredHinge if squared else losses.Hinge
    return Classification(loss(A, y, intercept=intercept, sample_weight=sample_weight), prox.SquaredL2(lam), y)
