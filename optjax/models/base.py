"""Problems that know how to predict."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from optjax import prox
from optjax.core import Array, PyTree, brief, static
from optjax.core.checks import as_point, is_traced
from optjax.driver.solution import Solution
from optjax.functions import Function
from optjax.linops import as_operator
from optjax.losses.labels import encode, is_local
from optjax.losses.linear import LinearLoss
from optjax.problems import Composite, Constrained, Problem

_FEW_CLASSES = 10  # so many fractional labels may be meant as classes


class Regression(Composite):
    """A linear model whose penalty leaves the intercept alone."""

    f: LinearLoss

    def __init__(self, loss: LinearLoss, penalty: Function | None) -> None:
        if not (penalty is None or isinstance(penalty, Function)):
            raise TypeError(f"penalty must be a function such as prox.L1(0.1), got {type(penalty).__name__}")
        super().__init__(loss, prox.PerLeaf((penalty, None)) if loss.intercept and penalty is not None else penalty)

    def decision_function(self, x: PyTree, A: Any) -> Array:
        """`A @ coef + intercept` for the solution `x` and new samples `A`."""
        samples = as_operator(as_new_samples(A))
        require_features(samples.shape, self.f.A.shape[1])
        return self.f._replace(A=samples).linear_map(as_answer(x))

    def predict(self, x: PyTree, A: Any) -> Any:
        """The prediction of the solution `x` for each row of `A`."""
        return self.decision_function(x, A)

    def _described(self) -> str:
        penalty = self.g.subtree_terms(self.f.x_template())[0][0] if self.f.intercept else self.g
        return repr(self.f) + (f", penalty={penalty!r}" if self.g.summands() else "")

    def __repr__(self) -> str:
        return f"Regression({self._described()})"


class Classification(Regression):
    """A linear model that remembers the labels of its classes."""

    classes: tuple[Any, ...] = static()

    def __init__(self, loss: LinearLoss, penalty: Function | None, y: Any) -> None:
        super().__init__(loss, penalty)
        self.classes = classes_of(y)

    def predict(self, x: PyTree, A: Any) -> Any:
        """The label of each row of `A`."""
        return label(self.classes, self.decision_function(x, A))

    def __repr__(self) -> str:
        return f"Classification({self._described()}, classes={brief(self.classes)})"


def as_answer(x: PyTree) -> PyTree:
    """`x`, which may also be given as the whole solution."""
    return as_point(x.x if isinstance(x, Solution) else x)


def as_new_samples(A: Any) -> Any:
    if isinstance(A, Solution) or (isinstance(A, tuple) and all(isinstance(part, Array) for part in A)):
        raise TypeError("the solution comes first and the samples second: predict(solution.x, A)")
    return A


def require_features(shape: tuple[int, ...], features: int) -> None:
    if shape[1] != features:
        raise ValueError(f"A has {shape[1]} features, but the model was made with {features}")


def classes_of(y: Any) -> tuple[Any, ...]:
    """The sorted labels; 0 and 1 where `y` is traced and so cannot be read."""
    classes = tuple(encode(y)[0].tolist()) if is_local(y) else (0, 1)
    if len(classes) < 2:
        raise ValueError(f"y has only the class {classes[0]!r}, and a classifier needs two")
    if len(classes) > max(_FEW_CLASSES, np.size(y) / 2) and any(isinstance(c, float) and c % 1 for c in classes):
        raise ValueError(f"y looks continuous, with {len(classes)} values in {np.size(y)} samples: use a regression")
    return classes


def label(classes: tuple[Any, ...], scores: Array) -> Any:
    position = (scores > 0).astype(int) if scores.ndim == 1 else jnp.argmax(scores, axis=1)
    labels = np.asarray(classes)
    return jnp.asarray(labels)[position] if is_traced(position) else labels[np.asarray(position)]


class _HasStart(Problem):
    """A problem that brings its own start, where the data fix no shape or zeros would not do."""

    start: PyTree

    def initial_point(self, x0: PyTree) -> PyTree:
        return super().initial_point(self.start if x0 is None else x0)


class Started(_HasStart, Composite):
    def __init__(self, f: Function, g: Function | None, start: PyTree) -> None:
        Composite.__init__(self, f, g)
        self.start = start

    def __repr__(self) -> str:
        return f"Composite(f={self.f!r}, g={self.g!r})"


class StartedConstrained(_HasStart, Constrained):
    def __init__(self, f: Function, start: PyTree, **constraints: Any) -> None:
        Constrained.__init__(self, f, **constraints)
        self.start = start
