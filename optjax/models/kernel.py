"""The support vector machine in its dual form."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optjax import losses, sets
from optjax.core import Array, PyTree, Scalar, brief, rounding, static, tree
from optjax.core.checks import as_choice, as_data, as_scalar, is_traced
from optjax.core.data.frames import column_names, in_model_order, require_same_rows
from optjax.core.data.narrowing import keeping_far_columns, unchecked_casts
from optjax.core.memory import require_room
from optjax.core.meshes.explicit import replicated
from optjax.core.tracing.capture import UserCallable
from optjax.linops import Dense
from optjax.linops.base import FULL, dot
from optjax.linops.sparse import is_sparse
from optjax.losses.centring import Shift
from optjax.losses.labels import as_signs, as_signs_by_class
from optjax.models.against_rest import Balanced, Duals
from optjax.models.base import as_answer, as_new_samples, classes_of, label, require_features, traced_classes_of
from optjax.problems import Composite


class KernelSVM(Composite):
    """What `kernel_svm` returns. Its solution has an entry for each sample, and a column for each of several classes.

    Args:
        A: as for `kernel_svm`.
        y: likewise.
        C: likewise.
        kernel: likewise.
        gamma: likewise.

    Example:
        >>> import optjax
        >>> from optjax import models
        >>> problem = models.kernel_svm([[0.0], [1.0], [2.0]], ["out", "in", "out"], C=10.0)
        >>> print(problem.support(optjax.solve(problem).x))
        [0 1 2]
    """

    f: Any
    samples: Array
    signs: Array
    C: Scalar
    gamma: Scalar | None  # of the Gaussian kernel
    kernel: UserCallable | None
    classes: tuple[Any, ...] = static()
    shift: Shift | None = None  # of the columns that were centred, which changes neither built-in kernel's α
    traced_classes: Array | None = None  # in the place of `classes`, where the labels were traced

    def __init__(self, A: Any, y: Any, C: Scalar, kernel: Any, gamma: Scalar | None) -> None:
        require_same_rows(A=A, y=y)
        with keeping_far_columns() as far:
            given = _as_samples(A)
            self.shift = Shift.of(far.pop("A")) if "A" in far and not callable(kernel) else None
        self.samples = given if self.shift is None else self.shift.applied(given)
        self.classes, self.C = classes_of(y), as_scalar("C", C, "positive")
        self.traced_classes, is_binary = traced_classes_of(y), len(self.classes) <= 2
        signs = as_signs(y, "kernel_svm", given.dtype) if is_binary else as_signs_by_class(y, given.dtype)
        self.signs = replicated(signs)
        if len(self.signs) != len(self.samples):
            raise ValueError(f"A has {len(self.samples)} samples but y has {len(self.signs)}")
        self.kernel, self.gamma = UserCallable("kernel", kernel) if callable(kernel) else None, None
        if not callable(kernel) and as_choice("kernel", kernel, ("gaussian", "rbf", "linear")) != "linear":
            scale = tree.ratio(1, given.shape[1] * jnp.var(given), 1)
            self.gamma = scale if gamma is None else as_scalar("gamma", gamma, "positive")
        elif gamma is not None:
            raise ValueError("gamma belongs to the Gaussian kernel")
        count = len(given)
        instead = "Fit a subset of them, or use models.svm"
        require_room(f"the kernel matrix of {count:,} samples", 2 * count**2 * given.dtype.itemsize, instead)
        K = self._similarities(self.samples)
        if is_binary:
            dual = losses.Quadratic(self.signs[:, None] * K * self.signs, -jnp.ones_like(self.signs))
            super().__init__(dual, sets.BoxHyperplane(0, self.C, self.signs, 0))
        else:
            super().__init__(Duals(Dense(K, name="Q").symmetric_part(), self.signs), Balanced(self.C, self.signs))

    @property
    def feature_names(self) -> tuple[Any, ...] | None:
        """The names of the columns, if `A` was a data frame. A JAX transformation drops them."""
        return column_names(self, "A")

    def _similarities(self, new: Array) -> Array:
        if self.kernel is not None:
            with unchecked_casts():
                return as_data("the kernel matrix", _between(self.kernel, new, self.samples)).astype(new.dtype)
        if self.gamma is None:
            return jnp.inner(new, self.samples, precision=FULL)
        centre = jnp.mean(self.samples, axis=0)  # distances then lose no digits to a shared offset
        a, b = new - centre, self.samples - centre
        squares = jnp.sum(a**2, axis=1)[:, None] + jnp.sum(b**2, axis=1) - 2 * jnp.inner(a, b, precision=FULL)
        return jnp.exp(-self.gamma * jnp.maximum(squares, 0))

    def _alpha(self, x: PyTree) -> Array:
        alpha = as_answer(x)
        if getattr(alpha, "shape", None) != self.signs.shape:
            raise ValueError(
                f"x must be the solution, with an entry for each of {len(self.signs)} samples, got {brief(x)}"
            )
        return alpha

    def support(self, x: PyTree) -> Array:
        """The indices of the support vectors. Their number depends on `x`, so this cannot be jitted."""
        return jnp.flatnonzero(jnp.any(self._alpha(x).reshape(len(self.signs), -1) > 0, axis=1))

    def _centred_intercept(self, alpha: Array) -> Array:
        margins = self.f.Q.apply(alpha) if alpha.ndim == 1 else self.signs * self.f.K.apply(self.signs * alpha)
        wanted = self.signs * (1 - margins)
        inside = jax.lax.stop_gradient(jnp.maximum(alpha * (self.C - alpha), 0))
        from_below = (alpha > 0) == (self.signs < 0)
        ends = jnp.where(from_below, wanted, -jnp.inf).max(0) + jnp.where(from_below, jnp.inf, wanted).min(0)
        free = inside.max(0) > rounding.PROJECTION * tree.epsilon(alpha) * self.C * alpha.max(0)
        return jnp.where(free, tree.ratio(jnp.sum(inside * wanted, 0), inside.sum(0)), ends / 2)

    def intercept(self, x: PyTree) -> Array:
        """The offset that puts the support vectors with `α < C` on the margin; with none, the middle of its range."""
        alpha = self._alpha(x)
        if self.shift is None or self.gamma is not None:
            return self._centred_intercept(alpha)
        slopes = dot(self.samples[:, self.shift.indices].T, self.signs * alpha)
        return self._centred_intercept(alpha) - dot(self.shift.centres.sum(0), slopes)

    def decision_function(self, x: PyTree, A: Any) -> Array:
        """The score of new samples, which is positive for the greater label.

            Σ_i α_i y_i k(a, a_i) + intercept

        Args:
            x: the solution, or its `x`.
            A: the samples, as rows.

        Returns:
            A number for each. With more than two classes it has a column for each, and the largest wins.
        """
        A = in_model_order(self.feature_names, as_new_samples(A))
        with unchecked_casts():
            new = _as_samples(A)
        require_features(new.shape, self.samples.shape[1])
        new, alpha = new if self.shift is None else self.shift.applied_to_new(A, new), self._alpha(x)
        return dot(self._similarities(new), self.signs * alpha) + self._centred_intercept(alpha)

    def predict(self, x: PyTree, A: Any) -> Any:
        """The class of new samples.

        Args:
            x: the solution, or its `x`.
            A: the samples, as rows.

        Returns:
            A label for each.
        """
        return label(self.classes, self.traced_classes, self.decision_function(x, A))

    def __repr__(self) -> str:
        kernel = repr(self.kernel) if self.kernel else "linear" if self.gamma is None else "gaussian"
        return f"KernelSVM({len(self.samples)} samples, {kernel} kernel, classes={self.classes})"


def _as_samples(A: Any) -> Array:
    if is_sparse(A):
        raise TypeError("kernel_svm needs dense samples: pass A.toarray(), or use models.svm")
    return replicated(as_data("A", A, ndim=(2,)))  # each sample meets every other


def _between(kernel: Callable[[Any, Any], Any], first: Array, second: Array) -> Any:
    """The matrix of a kernel that takes either two matrices of samples or two single samples."""
    features = first.shape[1]
    counts = (4, 5) if features in (2, 3) else (2, 3)
    xp = jnp if is_traced((first, second)) else np
    try:
        takes_matrices = np.shape(kernel(*(xp.ones((count, features)) for count in counts))) == counts
    except (TypeError, ValueError):
        takes_matrices = False
    if takes_matrices:
        return kernel(first, second)
    matrix = jax.vmap(jax.vmap(kernel, (None, 0)), (0, None))(first, second)
    if matrix.ndim != 2:
        raise ValueError("kernel must give a number for two samples, or a matrix for two matrices of samples")
    return matrix


def kernel_svm(
    A: Any,
    y: Any,
    C: Scalar = 1.0,
    *,
    kernel: str | Callable[[Any, Any], Any] = "gaussian",
    gamma: Scalar | None = None,
) -> KernelSVM:
    """The dual of a support vector machine with a kernel: scikit-learn's `SVC`.

        min α·Qα / 2 - Σ_i α_i    subject to 0 ≤ α ≤ C,  y·α = 0

    Here `Q_ij = y_i y_j k(a_i, a_j)`, and the whole of it is stored. More than two classes are each fitted against the
    rest.

    Args:
        A: the features, dense, with a row for each sample.
        y: the label of each sample, of any kind that sorts.
        C: the bound on each `α`. A larger one fits the samples more closely.
        kernel: `"linear"`, `"gaussian"` (or `"rbf"`), or a function of two samples or of two matrices of samples.
        gamma: that of the Gaussian kernel `exp(-gamma·‖a - b‖²)`; by default `1/(features·var A)`.

    Returns:
        A `KernelSVM`, whose solution is `α`.

    Example:
        >>> import optjax
        >>> from optjax import models
        >>> problem = models.kernel_svm([[0.0], [1.0], [2.0]], ["out", "in", "out"], C=10.0)
        >>> print(problem.predict(optjax.solve(problem).x, [[0.9], [2.5]]))
        ['in' 'out']
    """
    return KernelSVM(A, y, C, kernel, gamma)
