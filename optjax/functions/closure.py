"""Any callable as a loss."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, brief
from optjax.core.checks import have_same_shapes
from optjax.core.tracing.capture import UserCallable
from optjax.core.tracing.reverse import reversibly
from optjax.functions.base import Function
from optjax.functions.variants import as_written


class Closure(Function):
    """A user's callable, taken to be smooth."""

    fn: UserCallable

    def __call__(self, x: PyTree) -> Array:
        return as_loss_value(reversibly(self.fn, x))

    def __repr__(self) -> str:
        return repr(self.fn)


def as_loss_value(value: Any) -> Array:
    if not isinstance(value, jax.Array | float | int) and getattr(value, "shape", None) != () or jnp.ndim(value):
        hint = "A prox or a projection goes in prox.Custom or sets.Custom"
        if isinstance(value, tuple | list):
            hint = "Drop auxiliary data with lambda x: f(x)[0]; for a value and a gradient, use losses.WithGradient"
        raise ValueError(f"the loss must return a scalar, but returned {brief(value)}. {hint}")
    if jnp.iscomplexobj(value):
        raise TypeError("the loss must return a real scalar, but returned a complex one")
    return jnp.asarray(value) * 1.0


def as_function(name: str, f: Function | Callable[[PyTree], Any]) -> Function:
    if isinstance(f, type) and issubclass(f, Function):
        raise TypeError(f"{name} is the class {f.__name__}: call it to make one, as in {f.__name__}(...)")
    return as_written(f) if isinstance(f, Function) else Closure(UserCallable(name, f))


def as_point_like(x: PyTree, result: PyTree, name: str) -> PyTree:
    """The `result` of a user's map from points to points."""
    if not have_same_shapes(result, x):
        raise ValueError(f"{name} must return a point like x, {brief(x)}, but returned {brief(result)}")
    return result
