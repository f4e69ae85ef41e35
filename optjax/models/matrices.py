"""Recovering a matrix of low rank."""

from typing import Any

import jax.numpy as jnp

from optjax import losses, prox, sets
from optjax.core import Array, PyTree, Scalar
from optjax.core.checks import as_data, as_scalar, is_traced
from optjax.core.data.frames import require_same_rows
from optjax.core.data.narrowing import unchecked_casts
from optjax.core.modes import lenient
from optjax.functions import Function
from optjax.losses.matrices import OfMatrix, flat_indices
from optjax.models.base import Started, StartedConstrained, as_answer
from optjax.problems import Problem


class Completion(Started):
    """What `matrix_completion` returns.

    Args:
        f: the loss.
        g: the penalty or set.
        start: the point at which a solve starts by default.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import models
        >>> problem = models.matrix_completion([[1.0, 2.0], [3.0, jnp.nan]], 0.1)
        >>> print(problem.predict(jnp.array([[1.0, 2.0], [3.0, 6.0]]), [1], [1]))
        [6.]
    """

    def predict(self, x: PyTree, rows: Any, columns: Any) -> Array:
        """Some entries of the completed matrix.

        Args:
            x: the solution, or its `x`.
            rows: the row of each.
            columns: the column of each.

        Returns:
            A vector.
        """
        require_same_rows(rows=rows, columns=columns)
        matrix = as_answer(x)
        if is_traced((rows, columns)):
            return matrix.at[rows, columns].get(mode="fill", fill_value=jnp.nan)
        try:
            return matrix.ravel()[flat_indices((rows, columns), matrix.shape)]
        except (TypeError, ValueError) as error:
            raise ValueError(f"rows and columns must be integers within the shape {matrix.shape}: {error}") from None


def _low_rank(lam: Scalar | None, radius: Scalar | None, psd: bool, shape: tuple[int, ...]) -> Function:
    """The penalty or the ball; the norm itself if there is neither."""
    if lam is not None and radius is not None:
        raise ValueError("give lam for a penalty or radius for a ball, not both")
    if len(shape) != 2 or (psd and shape[0] != shape[1]):
        raise ValueError(f"the unknown must be a {'square ' * psd}matrix, but the data give it the shape {shape}")
    weight = 1.0 if lam is None else as_scalar("lam", lam)
    if not psd:
        return prox.Nuclear(weight) if radius is None else sets.NuclearBall(radius)
    identity = jnp.eye(shape[0])  # on this cone the nuclear norm is the trace
    if radius is None:
        return sets.PSD() + prox.Linear(weight * identity)
    return sets.PSD() + sets.Halfspace(identity, as_scalar("radius", radius))


@lenient
def matrix_completion(
    values: Any, lam: Scalar | None = None, *, mask: Any = None, radius: Scalar | None = None, psd: bool = False
) -> Completion:
    """Fill in a matrix of low rank from some of its entries.

        mean_ij (x_ij - values_ij)² / 2 + lam·‖x‖_*

    With neither `lam` nor `radius`, it is the least nuclear norm `‖x‖*` that matches the observed entries exactly.
    Unobserved entries shrink to 0, so centre ratings first.

    Args:
        values: a matrix, dense or SciPy sparse, or a `losses.ObservedEntries`.
        lam: the weight of the nuclear norm.
        mask: true where an entry is observed. By default those are the ones that are not NaN, or that a sparse matrix
            stores.
        radius: in place of `lam`, a bound on the nuclear norm.
        psd: whether `x` must also be symmetric and positive semidefinite.

    Returns:
        A `Completion`, whose solution is the whole matrix.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import models
        >>> problem = models.matrix_completion([[1.0, 1.0], [1.0, jnp.nan]], 1e-3)
        >>> print(problem.predict(optjax.solve(problem).x, [1], [1]).round(1))
        [1.]
    """
    loss: Any = values if isinstance(values, losses.ObservedEntries) else losses.ObservedEntries(values, mask)
    g, zeros = _low_rank(lam, radius, psd, loss.shape), jnp.zeros(loss.shape, loss.x_template().dtype)
    if lam is not None or radius is not None:
        return Completion(loss, g, zeros)
    seen, totals = (loss.A.adjoint(loss.sample_shares * part).reshape(loss.shape) for part in (1, loss.y))
    return Completion(g, sets.FixedEntries(totals / jnp.where(seen > 0, seen, 1), seen > 0), zeros)


@lenient
def _measure(x: PyTree, measurements: Any) -> Array:
    """`Σ measurements[k] * x` for each `k`."""
    with unchecked_casts():
        matrix, stack = as_answer(x), as_data("measurements", measurements, ndim=(3,))
    if stack.shape[1:] != matrix.shape:
        raise ValueError(f"measurements has shape {stack.shape}, but the matrix has shape {matrix.shape}")
    return jnp.sum(stack * matrix, axis=(1, 2))


class _Sensing(Started):
    predict = staticmethod(_measure)


class _ExactSensing(StartedConstrained):
    predict = staticmethod(_measure)


@lenient
def matrix_sensing(
    measurements: Any, y: Any, lam: Scalar | None = None, *, radius: Scalar | None = None, psd: bool = False
) -> Problem:
    """Recover a matrix of low rank from linear measurements.

        mean_k (⟨M_k, x⟩ - y_k)² / 2 + lam·‖x‖_*

    With neither `lam` nor `radius`, it is the least nuclear norm that matches the measurements exactly.

    Args:
        measurements: the matrices `M_k`, along the first axis.
        y: the result of each.
        lam: the weight of the nuclear norm.
        radius: in place of `lam`, a bound on the nuclear norm.
        psd: whether `x` must also be symmetric and positive semidefinite.

    Returns:
        A problem whose solution is the matrix, and which has `predict(x, measurements)`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import models
        >>> problem = models.matrix_sensing(jnp.eye(4).reshape(4, 2, 2), [1.0, 1.0, 1.0, 1.0], 0.25)
        >>> print(optjax.solve(problem).x.round(2))
        [[0.5 0.5]
         [0.5 0.5]]
    """
    stack = as_data("measurements", measurements, ndim=(3,))
    loss = OfMatrix(stack.reshape(len(stack), -1), y, stack.shape[1:])
    g, zeros = _low_rank(lam, radius, psd, loss.shape), jnp.zeros(loss.shape, loss.x_template().dtype)
    if lam is not None or radius is not None:
        return _Sensing(loss, g, zeros)
    return _ExactSensing(g, zeros, eq=(loss.A, loss.y))
