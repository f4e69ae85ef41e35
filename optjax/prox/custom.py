"""A penalty given by its prox alone."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.core.tracing.capture import UserCallable
from optjax.functions import Caveats, Penalty
from optjax.functions.closure import as_loss_value, as_point_like


class Custom(Penalty):
    """A convex penalty from its prox. It gives no duality gap.

    Args:
        prox: `prox(x, step)`, for a scalar step.
        value: `value(x)`. Without it the penalty counts as 0 in a history, and a solution's `value` is NaN.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import prox
        >>> ridge = prox.Custom(lambda x, step: x / (1 + step), lambda x: jnp.sum(x**2) / 2)
        >>> print(ridge.prox([4.0]), ridge([4.0]))
        [2.] 8.0
    """

    operator: UserCallable
    value: UserCallable | None

    def __init__(self, prox: Callable[[PyTree, Any], PyTree], value: Callable[[PyTree], Any] | None = None) -> None:
        self.operator = UserCallable("prox", prox)
        self.value = None if value is None else UserCallable("value", value)

    @property
    def _caveats(self) -> Caveats:  # type: ignore[override]
        return Caveats(lacks_value=self.value is None)

    def __call__(self, x: PyTree) -> Array:
        return jnp.zeros((), tree.real_dtype(x)) if self.value is None else as_loss_value(self.value(x))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return as_point_like(x, self.operator(x, jnp.asarray(step, tree.real_dtype(x))), "prox")

    def enter_domain(self, x: PyTree) -> PyTree:
        return tree.select(jnp.isfinite(self(x)), x, self.prox(x, 1.0))
