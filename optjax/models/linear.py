"""Linear regression and classification."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from optjax import losses, prox
from optjax.core.checks import as_point, is_traced
from optjax.core.function import Function
from optjax.core.module import static
from optjax.core.tree import PyTree, Scalar
from optjax.linops import as_operator
from optjax.losses.labels import encode, is_local
from optjax.losses.linear import LinearLoss
from optjax.problems.composite import Composite


class Regression(Composite):
    """A linear model whose penalty leaves the intercept alone."""

    f: LinearLoss

    def __init__(self, loss: LinearLoss, penalty: Function | None) -> None:
        if not (penalty is None or isinstance(penalty, Function)):
            raise TypeError(f"penalty must be a function such as prox.L1(0.1), got {type(penalty).__name__}")
        super().__init__(loss, prox.PerLeaf((penalty, None)) if loss.intercept and penalty else penalty)

    def decision_function(self, x: PyTree, A: Any) -> Array:
        """`A @ coef + intercept` for the solution `x` and new samples `A`."""
        return self.f._replace(A=as_operator(A))._image(as_point(x))

    def predict(self, x: PyTree, A: Any) -> Any:
        """The prediction of the solution `x` for each row of `A`."""
        return self.decision_function(x, A)


class Classification(Regression):
    """A linear model that remembers the labels of its classes."""

    classes: tuple[Any, ...] = static()

    def __init__(self, loss: LinearLoss, penalty: Function | None, y: Any) -> None:
        super().__init__(loss, penalty)
        self.classes = classes_of(y)

    def predict(self, x: PyTree, A: Any) -> Any:
        return label(self.classes, self.decision_function(x, A))


def classes_of(y: Any) -> tuple[Any, ...]:
    """The sorted labels; 0 and 1 where `y` is traced and so cannot be read."""
    classes = tuple(encode(y)[0].tolist()) if is_local(y) else (0, 1)
    if len(classes) < 2:
        raise ValueError(f"y has only the class {classes[0]!r}, and a classifier needs two")
    return classes


def label(classes: tuple[Any, ...], scores: Array) -> Any:
    position = (scores > 0).astype(int) if scores.ndim == 1 else jnp.argmax(scores, axis=1)
    labels = np.asarray(classes)
    return jnp.asarray(labels)[position] if is_traced(position) else labels[np.asarray(position)]


def lasso(A: Any, y: Any, lam: Scalar, *, intercept: bool = True, sample_weight: Any = None) -> Regression:
    """`mean (a·coef + intercept - y)²/2 + lam·‖coef‖₁`, as scikit-learn's `Lasso(alpha=lam)`.

    The solution is `(coef, intercept)`, or `coef` alone with `intercept=False`.

    >>> problem = models.lasso([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0], 0.0)
    >>> print(problem.predict(optjax.solve(problem).x, [[3.0]]).round(2))
    [7.]
    """
    return Regression(losses.LeastSquares(A, y, intercept=intercept, sample_weight=sample_weight), prox.L1(lam))


def logistic_regression(
    A: Any, y: Any, penalty: Function | None = None, *, intercept: bool = True, sample_weight: Any = None
) -> Classification:
    """The mean logistic loss plus `penalty(coef)`: multinomial if `y` has more than two classes.

    With `prox.L1(lam)` or `prox.SquaredL2(lam)` it is scikit-learn's model at `C = 1 / (samples · lam)`.
    """
    loss = losses.Logistic if len(classes_of(y)) == 2 else losses.Softmax
    return Classification(loss(A, y, intercept=intercept, sample_weight=sample_weight), penalty, y)
