"""Linear classifiers. Labels may be any values that sort, and `predict` returns them."""

from typing import Any

from optjax import losses, prox
from optjax.core import Scalar
from optjax.functions import Function
from optjax.losses.classification import HingeByClass, SquaredHingeByClass
from optjax.models.base import Classification, classes_of, linear_model, traced_classes_of


def _classifier(
    of_two: Any, of_more: Any, A: Any, y: Any, penalty: Function | None, intercept: bool, sample_weight: Any
) -> Classification:
    classes = classes_of(y)
    loss = lambda: (of_more if len(classes) > 2 else of_two)(A, y, intercept=intercept, sample_weight=sample_weight)
    return linear_model(Classification, loss, penalty, classes, traced_classes_of(y))


def logistic_regression(
    A: Any, y: Any, penalty: Function | None = None, *, intercept: bool = True, sample_weight: Any = None
) -> Classification:
    """Logistic regression, which is multinomial if there are more than two classes.

        mean_i log(1 + exp(-y_i (a_i·coef + intercept))) + penalty(coef)

    With `prox.L1(lam)` or `prox.SquaredL2(lam)` it is scikit-learn's model at `alpha = 1/C = samples · lam`.

    Args:
        A: the features, a row for each sample: an array, a data frame, a sparse matrix or an operator.
        y: the label of each sample, of any kind that sorts.
        penalty: a penalty or a set for the coefficients, such as `prox.L1(0.1)`; by default none.
        intercept: whether to fit one. It is never penalised.
        sample_weight: a weight for each sample in the mean; by default all are equal.

    Returns:
        A `Classification`, whose solution is `(coef, intercept)`, or `coef` alone with `intercept=False`.

    Example:
        >>> import optjax
        >>> from optjax import models, prox
        >>> A, y = [[0.0], [1.0], [2.0], [3.0]], ["ham", "ham", "spam", "spam"]
        >>> problem = models.logistic_regression(A, y, prox.L1(0.1))
        >>> print(problem.predict(optjax.solve(problem), [[0.5], [9.0]]))
        ['ham' 'spam']
    """
    return _classifier(losses.Logistic, losses.Softmax, A, y, penalty, intercept, sample_weight)


def svm(
    A: Any, y: Any, lam: Scalar, *, squared: bool = False, intercept: bool = True, sample_weight: Any = None
) -> Classification:
    """A linear support vector machine: scikit-learn's `SVC(kernel="linear")` at `C = 1 / (samples · lam)`.

        mean_i max(0, 1 - y_i (a_i·coef + intercept)) + lam·‖coef‖² / 2

    Under `solvers.SGD` this is the perceptron with a margin. With more than two classes, `coef` has a column for each,
    which is fitted against the rest.

    Args:
        A: the features, a row for each sample: an array, a data frame, a sparse matrix or an operator.
        y: the label of each sample, of any kind that sorts.
        lam: the weight of the penalty.
        squared: whether to square the hinge, which makes it smooth.
        intercept: whether to fit one. It is never penalised.
        sample_weight: a weight for each sample in the mean; by default all are equal.

    Returns:
        A `Classification`, whose solution is `(coef, intercept)`, or `coef` alone with `intercept=False`.

    Example:
        >>> import optjax
        >>> from optjax import models
        >>> problem = models.svm([[0.0], [1.0], [2.0], [3.0]], ["ham", "ham", "spam", "spam"], 0.1)
        >>> print(problem.predict(optjax.solve(problem), [[0.5], [9.0]]))
        ['ham' 'spam']
    """
    of_two, of_more = (losses.SquaredHinge, SquaredHingeByClass) if squared else (losses.Hinge, HingeByClass)
    return _classifier(of_two, of_more, A, y, prox.SquaredL2(lam), intercept, sample_weight)
