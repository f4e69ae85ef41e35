"""Means over samples of a loss that the user writes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optjax.core import tree
from optjax.core.checks import as_data, as_size, is_number_list, on_device
from optjax.core.module import static
from optjax.core.tracing.capture import UserCallable
from optjax.core.tree import PyTree
from optjax.functions.base import Function
from optjax.functions.closure import as_loss_value
from optjax.losses.linear import LinearLoss, SampleLoss, as_sample_weight


class _UserLoss(SampleLoss):
    loss: UserCallable | None
    link: UserCallable | None

    def value(self, z: Array, y: Array) -> Array:
        def one(z: Array, y: Array) -> Array:
            prediction = z if self.link is None else self.link(z)
            return tree.square(prediction - y) / 2 if self.loss is None else as_loss_value(self.loss(prediction, y))

        return jax.vmap(one)(z, y)


class LinearModel(LinearLoss):
    """The mean over samples of `loss(link(a·x), y)`, with the speed of a built-in linear model.

    `loss` and `link` see one sample. By default they are half the squared error and the identity. With
    `outputs=k`, `x` has `k` columns; by default it has as many as `y`.

    >>> cauchy = losses.LinearModel([[1.0], [2.0]], [1.0, 2.0], lambda z, y: jnp.log1p((z - y) ** 2))
    >>> print(optjax.minimize(cauchy).x.round(2))
    [1.]
    """

    sample_loss: _UserLoss
    outputs: int | None = static()

    def __init__(
        self,
        A: Any,
        y: Any,
        loss: Callable[[Array, Array], Any] | None = None,
        *,
        link: Callable[[Array], Array] | None = None,
        outputs: int | None = None,
        intercept: bool = False,
        sample_weight: Any = None,
    ) -> None:
        if callable(A) and not hasattr(A, "shape"):
            raise TypeError("the order of the arguments is LinearModel(A, y, loss)")
        super().__init__(A, y, intercept=intercept, sample_weight=sample_weight)
        wrap = lambda name, fn: None if fn is None else UserCallable(name, fn)
        self.sample_loss = _UserLoss(wrap("loss", loss), wrap("link", link))
        self.outputs = None if outputs is None else as_size("outputs", outputs)

    def _clean_targets(self, y: Any) -> Array:
        targets = as_rows("y", y)
        return targets[:, 0] if targets.shape[1:] == (1,) else targets

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.y.shape[1:] if self.outputs is None else (self.outputs,)

    def per_sample_loss(self) -> SampleLoss:
        return self.sample_loss


def as_rows(name: str, value: Any) -> Array:
    """Data with a row for each sample. Integers stay integers, since they may be labels or indices."""
    array = value if isinstance(value, jax.Array) or np.ma.isMA(value) else np.asarray(value)
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"{name} must have a row for each sample, but is empty or a scalar: shape {array.shape}")
    return on_device(array) if array.dtype.kind in "biu" and not np.ma.isMA(array) else as_data(name, value)


class FiniteSum(Function):
    """The mean of `fn(x, row)` over the rows of `data`, a pytree of arrays with equally many rows.

    Unlike a plain callable, it lets stochastic solvers draw batches.

    >>> centre = losses.FiniteSum(lambda x, point: (x - point) ** 2, [1.0, 2.0, 6.0])
    >>> print(optjax.minimize(centre, 0.0).x.round(2))
    3.0
    """

    fn: UserCallable
    data: PyTree
    sample_weight: Array | None

    def __init__(self, fn: Callable[[PyTree, PyTree], Any], data: PyTree, *, sample_weight: Any = None) -> None:
        self.fn = UserCallable("fn", fn)
        self.data = jax.tree.map(lambda leaf: as_rows("data", leaf), data, is_leaf=is_number_list)
        lengths = sorted({len(leaf) for leaf in jax.tree.leaves(self.data)})
        if len(lengths) != 1:
            raise ValueError(f"the arrays in data must have equally many rows, but they have {lengths or 'none'}")
        self.sample_weight = as_sample_weight(sample_weight, lengths[0], f"data of {lengths[0]} rows")

    def sample_values(self, x: PyTree, rows: PyTree) -> Array:
        return jax.vmap(lambda row: as_loss_value(self.fn(x, row)))(rows)

    def __call__(self, x: PyTree) -> Array:
        values = self.sample_values(x, self.data)
        return jnp.average(values, weights=self.sample_weight)
