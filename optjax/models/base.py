"""Problems that know how to predict."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from optjax import prox
from optjax.core import Array, PyTree, brief, static
from optjax.core.checks import as_point, is_traced
from optjax.core.data.frames import check_entries, in_model_order
from optjax.core.data.narrowing import keeping_far_columns, unchecked_casts
from optjax.core.extras import require
from optjax.core.modes import lenient
from optjax.driver.centred import centred, centred_start
from optjax.driver.solution import Solution
from optjax.functions import Function
from optjax.linops import as_operator
from optjax.losses.centring import Centring
from optjax.losses.labels import encode, is_local
from optjax.losses.linear import LinearLoss
from optjax.problems import Composite, Constrained, Problem

M = TypeVar("M", bound="Regression")
_FEW_CLASSES = 10  # so many fractional labels may be meant as classes


class Regression(Composite):
    """What the linear models return: a problem that can also predict from its solution.

    Args:
        loss: a linear model from `optjax.losses`.
        penalty: a function of the coefficients, which leaves the intercept alone, or None.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import models
        >>> problem = models.ridge([[0.0], [1.0]], [1.0, 3.0], 0.1)
        >>> print(problem.predict((jnp.array([2.0]), 1.0), [[5.0]]))
        [11.]
    """

    f: LinearLoss
    centring: Centring | None = None

    def __init__(self, loss: LinearLoss, penalty: Function | None) -> None:
        if not (penalty is None or isinstance(penalty, Function)):
            raise TypeError(f"penalty must be a function such as prox.L1(0.1), got {type(penalty).__name__}")
        super().__init__(loss, prox.PerLeaf((penalty, None)) if loss.intercept and penalty is not None else penalty)

    @property
    def feature_names(self) -> tuple[Any, ...] | None:
        """The names of the columns, if `A` was a data frame. A JAX transformation drops them."""
        return self.f.feature_names

    def coefficients(self, x: PyTree) -> Any:
        """The coefficients by their features' names. It needs pandas.

        Args:
            x: the solution, or its `x`.

        Returns:
            A pandas series, or a frame for several outputs.
        """
        pandas, coef = require("pandas", "pandas"), np.array(self.f.unpack(as_answer(x))[0])
        names = None if self.feature_names is None else list(self.feature_names)
        if coef.ndim == 1:
            return pandas.Series(coef, names)
        return pandas.DataFrame(coef, names, getattr(self, "classes", None))

    def value(self, x: PyTree) -> Array:
        problem, centring = centred(self)
        return Composite.value(problem, x if centring is None else centred_start(problem, centring, x))

    def decision_function(self, x: PyTree, A: Any) -> Array:
        """The linear part of the prediction, `A @ coef + intercept`.

        Args:
            x: the solution, or its `x`.
            A: new samples, as rows.

        Returns:
            A number for each sample, or a row of them for several outputs or classes.
        """
        A = in_model_order(self.feature_names, as_new_samples(A))
        with unchecked_casts():
            samples = as_operator(A)
        require_features(samples.shape, self.f.A.shape[1])
        check_entries(self, "x", x)
        if self.centring is None:
            return self.f._replace(A=samples).linear_map(as_answer(x))
        x = x.x if isinstance(x, Solution) else x
        return self.centring.predictions(self.f.unpack(as_point(x))[0], x[1], A, samples)

    def predict(self, x: PyTree, A: Any) -> Any:
        """The prediction for new samples.

        Args:
            x: the solution, or its `x`.
            A: the samples, as rows.

        Returns:
            A target for each: a number, a mean count, or the label of a class.
        """
        return self.decision_function(x, A)

    def _described(self) -> str:
        penalty = self.g.subtree_terms(self.f.x_template())[0][0] if self.f.intercept else self.g
        return repr(self.f) + (f", penalty={penalty!r}" if self.g.summands() else "")

    def __repr__(self) -> str:
        return f"Regression({self._described()})"


class Classification(Regression):
    """What the linear classifiers return: a `Regression` that remembers the labels of its classes.

    Args:
        loss: a linear model from `optjax.losses`.
        penalty: a function of the coefficients, which leaves the intercept alone, or None.
        classes: the labels, in sorted order; none if they are traced.
        traced_classes: the lesser and the greater label as an array, if they are.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import models
        >>> problem = models.logistic_regression([[0.0], [1.0]], ["no", "yes"])
        >>> print(problem.predict((jnp.array([2.0]), -1.0), [[0.2], [5.0]]))
        ['no' 'yes']
    """

    classes: tuple[Any, ...] = static()
    traced_classes: Array | None = None  # in their place, where the labels were traced

    def __init__(
        self, loss: LinearLoss, penalty: Function | None, classes: tuple[Any, ...], traced_classes: Array | None = None
    ) -> None:
        super().__init__(loss, penalty)
        self.classes, self.traced_classes = classes, traced_classes

    def predict(self, x: PyTree, A: Any) -> Any:
        """The label of each row of `A`."""
        return label(self.classes, self.traced_classes, self.decision_function(x, A))

    def __repr__(self) -> str:
        return f"Classification({self._described()}, classes={brief(self.classes)})"


@lenient
def linear_model(
    kind: Callable[..., M], make_loss: Callable[[], LinearLoss], penalty: Function | None, *rest: Any
) -> M:
    """A model that keeps what the cast of its data loses, where its intercept allows that."""
    with keeping_far_columns() as far:
        loss = make_loss()
        centring = Centring.taken(far, loss)
    model = kind(loss, penalty, *rest)
    return model if centring is None else model._replace(centring=centring)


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
    """The sorted labels; none where `y` is traced, and is then taken to have two."""
    if not is_local(y):
        return ()
    classes = tuple(encode(y)[0].tolist())
    if len(classes) < 2:
        raise ValueError(f"y has only the class {classes[0]!r}, and a classifier needs two")
    if len(classes) > max(_FEW_CLASSES, np.size(y) / 2) and any(isinstance(c, float) and c % 1 for c in classes):
        raise ValueError(f"y looks continuous, with {len(classes)} values in {np.size(y)} samples: use a regression")
    return classes


def traced_classes_of(y: Any) -> Array | None:
    return None if is_local(y) else jnp.stack([jnp.min(jnp.asarray(y)), jnp.max(jnp.asarray(y))])


def label(classes: tuple[Any, ...], traced_classes: Array | None, scores: Array) -> Any:
    position = (scores > 0).astype(int) if scores.ndim == 1 else jnp.argmax(scores, axis=1)
    is_unknown = jnp.isnan(scores).reshape(len(scores), -1).any(axis=1)
    if not is_traced((position, traced_classes)):
        if is_unknown.any():
            raise ValueError("the scores are NaN, so there is no class: the solve had no answer, as its status says")
        return np.asarray(classes or traced_classes)[np.asarray(position)]
    labels = _as_traced(classes) if traced_classes is None else traced_classes
    chosen = jax.lax.select_n(position, *(jnp.full_like(position, name, labels.dtype) for name in labels))
    return jnp.where(is_unknown, _no_label(labels.dtype), chosen)


def _no_label(dtype: np.dtype) -> Any:
    """NaN, or what comes nearest to it: the integer that is furthest from 0."""
    if dtype.kind in "iu":
        return dtype.type(np.iinfo(dtype).min or np.iinfo(dtype).max)
    return False if dtype.kind == "b" else jnp.nan


def _as_traced(classes: tuple[Any, ...]) -> np.ndarray:
    labels = np.asarray(classes)
    if labels.dtype.kind not in "biuf":
        raise TypeError(f"the labels {brief(classes)} cannot be traced: predict outside jit, or use decision_function")
    narrow = labels.astype(jax.dtypes.canonicalize_dtype(labels.dtype))
    if not np.allclose(narrow, labels, rtol=1e-6 * (labels.dtype.kind == "f"), atol=0) or len({*narrow}) < len(labels):
        raise TypeError(f"{narrow.dtype} cannot hold the labels {classes}: predict outside jit, or renumber them")
    return narrow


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
