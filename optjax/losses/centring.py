"""A linear model whose data have an offset that the dtype cannot hold beside their variation.

The loss keeps the rounded data, and a `Centring` what the rounding lost. A free intercept absorbs any offset, so the
two give an equivalent loss of centred data, in which only the intercept differs.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from optjax.core import Array, Module, PyTree, static
from optjax.core.checks import is_traced
from optjax.core.data.narrowing import FarColumns
from optjax.core.data.reading import read_numbers
from optjax.linops import Dense, LinearOperator
from optjax.linops.base import dot
from optjax.linops.convert import with_columns
from optjax.losses.linear import LinearLoss


class Shift(Module):
    """The far columns of one matrix."""

    indices: Array
    centres: Array  # in two rows, whose sum has twice the digits
    remainders: Array  # the columns, less their rounded values and the second row of `centres`
    is_lost: bool = static(default=True)  # whether the rounded columns alone would be wrong

    @classmethod
    def of(cls, far: FarColumns) -> Self:
        mean = far.values.mean(axis=0)
        leading = mean.astype(far.dtype)
        trailing = (mean - leading).astype(far.dtype)
        remainders = (far.values - far.values.astype(far.dtype) - trailing).astype(far.dtype)
        return cls(*map(jnp.asarray, (np.int32(far.indices), np.stack([leading, trailing]), remainders)), far.is_lost)

    @property
    def exact_centres(self) -> np.ndarray:
        return np.asarray(self.centres, float).sum(axis=0)

    def centred(self, rounded: Array) -> Array:
        """The columns less their centres, from their rounded values."""
        # The difference is exact. The compiler would add the two constants first.
        return jax.lax.optimization_barrier(rounded - self.centres[0]) + self.remainders

    def applied(self, matrix: Array) -> Array:
        return matrix.at[:, self.indices].set(self.centred(matrix[:, self.indices]))

    def columns_of(self, A: Any, op: LinearOperator) -> np.ndarray:
        """These columns of new samples `A`, which `op` holds rounded, in float64."""
        indices = np.asarray(self.indices)
        if scipy.sparse.issparse(A):
            return scipy.sparse.csc_array(A)[:, indices].toarray().astype(float)
        is_on_host = isinstance(A, list | tuple) or (hasattr(A, "__array__") and not isinstance(A, jax.Array))
        return np.asarray(read_numbers("A", A)[:, indices] if is_on_host else op.submatrix(None, self.indices), float)

    def applied_to_new(self, A: Any, rounded: Array) -> Array:
        """New dense samples `A`, less the centres."""
        if is_traced((self, rounded)):
            _require_whole(self.is_lost, rounded.dtype)
            return rounded.at[:, self.indices].add(-self.centres.sum(axis=0))
        columns = self.columns_of(A, Dense(rounded)) - self.exact_centres
        return rounded.at[:, self.indices].set(columns.astype(rounded.dtype))


def _require_whole(is_lost: bool, dtype: np.dtype) -> None:
    if is_lost:
        raise ValueError(
            f"the model's data have an offset that {dtype} cannot hold beside their variation, so a prediction cannot "
            "be traced. Predict outside jit, subtract the offset first, or turn on jax_enable_x64"
        )


class Centring(Module):
    features: Shift | None
    targets: Shift | None

    @classmethod
    def taken(cls, far: dict[str, FarColumns], loss: LinearLoss) -> Self | None:
        """Takes those arrays out of `far` whose offset an intercept of `loss` can absorb."""
        if not far or not loss.intercept or jnp.iscomplexobj(loss.y):
            return None
        names = "A", "y" if loss.per_sample_loss().of_residual else None
        shifts = [Shift.of(far.pop(name)) if name in far else None for name in names]
        return cls(*shifts) if any(shift is not None for shift in shifts) else None

    @property
    def is_lost(self) -> bool:
        return any(shift is not None and shift.is_lost for shift in (self.features, self.targets))

    def applied(self, loss: LinearLoss) -> LinearLoss:
        A: Any = loss.A
        if self.features is not None:
            indices = self.features.indices
            loss = loss._replace(A=with_columns(A, indices, self.features.centred(A.submatrix(None, indices))))
        if self.targets is not None:
            loss = loss._replace(y=self.targets.applied(loss.y.reshape(len(loss.y), -1)).reshape(loss.y.shape))
        return loss

    def intercept_parts(self, coef: Any) -> tuple[Any, Any]:
        """From the targets and from the features, what the user's intercept has more than the centred one.

        They are in float64, unless something is traced.
        """
        is_exact = not is_traced((self, coef))
        xp, product = (np, np.matmul) if is_exact else (jnp, dot)
        centres = lambda shift: shift.exact_centres if is_exact else shift.centres.sum(axis=0)
        of_targets: Any = 0.0
        of_features: Any = 0.0
        if self.targets is not None:
            outputs = coef.shape[1:]
            places = xp.asarray(self.targets.indices)[:, None] == xp.arange(outputs[0] if outputs else 1)
            of_targets = product(centres(self.targets), 1.0 * places).reshape(outputs)
        if self.features is not None:
            of_features = -product(centres(self.features), xp.asarray(coef)[xp.asarray(self.features.indices)])
        return of_targets, of_features

    def moved(self, x: PyTree, sign: int) -> PyTree:
        """`(coef, intercept)` in the user's coordinates for a `sign` of 1, and in the centred ones for -1."""
        coef, offset = x
        xp: Any = jnp if is_traced((self, x)) else np
        excess = sum(self.intercept_parts(xp.asarray(coef)))
        offset = xp.asarray(offset)
        return type(x)([coef, xp.asarray(offset + sign * xp.reshape(excess, offset.shape))])

    def intercepts_along(self, coefs: Array, offsets: Array) -> Any:
        """The user's intercepts for a path of centred solutions."""
        intercept = lambda coef, offset: self.moved((coef, offset), 1)[1]
        if is_traced((self, coefs, offsets)):
            return jax.vmap(intercept)(coefs, offsets)
        return np.stack([*map(intercept, np.asarray(coefs), np.asarray(offsets))])

    def predictions(self, coef: Array, offset: Any, A: Any, op: LinearOperator) -> Any:
        """`A @ coef + offset`, with the far terms in float64. For far targets the result stays in that."""
        if is_traced((self, coef, offset, op)):
            _require_whole(self.is_lost, coef.dtype)
            return op.apply(coef) + jnp.reshape(offset, coef.shape[1:])
        near, far = np.array(coef), np.asarray(offset, float).reshape(coef.shape[1:])
        if self.features is not None:
            indices = np.asarray(self.features.indices)
            far = far + self.features.columns_of(A, op) @ near[indices]
            near[indices] = 0
        scores = np.asarray(op @ near) + far
        return jnp.asarray(scores, coef.dtype) if self.targets is None else scores
