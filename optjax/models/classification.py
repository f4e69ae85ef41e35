"""Linear classifiers. Labels may be any values that sort, and `predict` returns them."""

from typing import Any

from optjax import losses, prox
from optjax.core import Scalar
from optjax.functions import Function
from optjax.losses.classification import HingeByClass, SquaredHingeByClass
from optjax.models.base import Classification, classes_of, linear_model


def _classifier(
    of_two: Any, of_more: Any, A: Any, y: Any, penalty: Function | None, intercept: bool, sample_weight: Any
) -> Classification:
    classes = classes_of(y)
    loss = lambda: (of_two if len(classes) == 2 else of_more)(A, y, intercept=intercept, sample_weight=sample_weight)
    return linear_model(Classification, loss, penalty, classes)


def logistic_regression(
    A: Any, y: Any, penalty: Function | None = None, *, intercept: bool = True, sample_weight: Any = None
) -> Classification:
    """The mean logistic loss plus `penalty(coef)`: multinomial if `y` has more than two classes.

    With `prox.L1(lam)` or `prox.SquaredL2(lam)` it is scikit-learn's model at `alpha = 1/C = samples · lam`.
    """
    return _classifier(losses.Logistic, losses.Softmax, A, y, penalty, intercept, sample_weight)


def svm(
    A: Any, y: Any, lam: Scalar, *, squared: bool = False, intercept: bool = True, sample_weight: Any = None
) -> Classification:
    """The mean hinge loss plus `lam·‖coef‖²/2`: `SVC(kernel="linear")` at `C = 1 / (samples · lam)`.

    `squared` squares the hinge, which makes it smooth. Under `solvers.SGD` this is the perceptron with a margin.
    With more than two classes, `coef` has a column for each, which is fitted against the rest.
    """
    of_two, of_more = (losses.SquaredHinge, SquaredHingeByClass) if squared else (losses.Hinge, HingeByClass)
    return _classifier(of_two, of_more, A, y, prox.SquaredL2(lam), intercept, sample_weight)
