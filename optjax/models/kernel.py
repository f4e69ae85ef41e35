"""The support vector machine in its dual form."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optjax import losses, sets
from optjax.core import Array, PyTree, Scalar, brief, rounding, static, tree
from optjax.core.checks import as_choice, as_data, as_scalar, is_traced
from optjax.core.tracing.capture import UserCallable
from optjax.linops.base import FULL
from optjax.linops.sparse import is_sparse
from optjax.losses.labels import as_signs
from optjax.models.base import as_answer, as_new_samples, classes_of, label, require_features
from optjax.problems import Composite


class KernelSVM(Composite):
    """What `kernel_svm` returns. The solution `x` is the dual vector α, with an entry for each sample."""

    f: losses.Quadratic
    samples: Array
    signs: Array
    C: Scalar
    gamma: Scalar | None  # of the Gaussian kernel
    kernel: UserCallable | None
    classes: tuple[Any, ...] = static()

    def __init__(self, A: Any, y: Any, C: Scalar, kernel: Any, gamma: Scalar | None) -> None:
        self.samples, self.classes, self.C = _as_samples(A), classes_of(y), as_scalar("C", C, "positive")
        self.signs = as_signs(y, "kernel_svm", self.samples.dtype)
        if len(self.signs) != len(self.samples):
            raise ValueError(f"A has {len(self.samples)} samples but y has {len(self.signs)}")
        self.kernel, self.gamma = UserCallable("kernel", kernel) if callable(kernel) else None, None
        if not callable(kernel) and as_choice("kernel", kernel, ("gaussian", "rbf", "linear")) != "linear":
            scale = tree.ratio(1, self.samples.shape[1] * jnp.var(self.samples), 1)
            self.gamma = scale if gamma is None else as_scalar("gamma", gamma, "positive")
        elif gamma is not None:
            raise ValueError("gamma belongs to the Gaussian kernel")
        Q = self.signs[:, None] * self._similarities(self.samples) * self.signs
        super().__init__(losses.Quadratic(Q, -jnp.ones_like(self.signs)), sets.BoxHyperplane(0, self.C, self.signs, 0))

    def _similarities(self, new: Array) -> Array:
        if self.kernel is not None:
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
        return jnp.flatnonzero(self._alpha(x) > 0)

    def intercept(self, x: PyTree) -> Array:
        """The offset that puts the support vectors with `α < C` on the margin; with none, the middle of its range."""
        alpha = self._alpha(x)
        wanted = self.signs * (1 - self.f.Q.apply(alpha))
        inside = jax.lax.stop_gradient(jnp.maximum(alpha * (self.C - alpha), 0))
        from_below = (alpha > 0) == (self.signs < 0)
        ends = jnp.max(jnp.where(from_below, wanted, -jnp.inf)) + jnp.min(jnp.where(from_below, jnp.inf, wanted))
        free = jnp.max(inside) > rounding.PROJECTION * tree.epsilon(alpha) * self.C * jnp.max(alpha)
        return jnp.where(free, tree.ratio(jnp.sum(inside * wanted), jnp.sum(inside)), ends / 2)

    def decision_function(self, x: PyTree, A: Any) -> Array:
        """`Σ α_i y_i k(a, a_i) + intercept` for each row `a` of `A`: positive for the greater label."""
        new = _as_samples(as_new_samples(A))
        require_features(new.shape, self.samples.shape[1])
        return jnp.sum(self._similarities(new) * (self.signs * self._alpha(x)), axis=1) + self.intercept(x)

    def predict(self, x: PyTree, A: Any) -> Any:
        """The label of each row of `A`."""
        return label(self.classes, self.decision_function(x, A))

    def __repr__(self) -> str:
        kernel = repr(self.kernel) if self.kernel else "linear" if self.gamma is None else "gaussian"
        return f"KernelSVM({len(self.samples)} samples, {kernel} kernel, classes={self.classes})"


def _as_samples(A: Any) -> Array:
    if is_sparse(A):
        raise TypeError("kernel_svm needs dense samples: pass A.toarray(), or use models.svm")
    return as_data("A", A, ndim=(2,))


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
    """Minimise `α·Qα/2 - Σα` with `0 ≤ α ≤ C` and `y·α = 0`, where `Q_ij = y_i y_j k(a_i, a_j)`: scikit-learn's `SVC`.

    `y` holds two classes. `kernel` is `"linear"`, `"gaussian"` (or `"rbf"`), or a function of two samples or of two
    matrices of samples. The Gaussian kernel is `exp(-gamma·‖a - b‖²)`, by default with `gamma = 1/(features·var A)`.
    The whole kernel matrix is stored.

    >>> problem = models.kernel_svm([[0.0], [1.0], [2.0]], ["out", "in", "out"], C=10.0)
    >>> print(problem.predict(optjax.solve(problem).x, [[0.9], [2.5]]))
    ['in' 'out']
    """
    return KernelSVM(A, y, C, kernel, gamma)
