"""Any callable as a loss."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core.capture import UserCallable
from optjax.core.function import Function
from optjax.core.module import brief
from optjax.core.tree import PyTree


class Closure(Function):
    """A user's callable, taken to be smooth."""

    fn: UserCallable

    def __call__(self, x: PyTree) -> Array:
        return as_loss_value(self.fn(x))

    def __repr__(self) -> str:
        return repr(self.fn)


def as_loss_value(value: Any) -> Array:
    if not isinstance(value, jax.Array | float | int) and getattr(value, "shape", None) != () or jnp.ndim(value):
        raise ValueError(f"the loss must return a scalar, but returned {brief(value)}")
    if jnp.iscomplexobj(value):
        raise TypeError("the loss must return a real scalar, but returned a complex one")
    return jnp.asarray(value) * 1.0


def as_function(name: str, f: Function | Callable[[PyTree], Any]) -> Function:
    if isinstance(f, type) and issubclass(f, Function):
        raise TypeError(f"{name} is the class {f.__name__}: call it to make one, as in {f.__name__}(...)")
    return f if isinstance(f, Function) else Closure(UserCallable(name, f))
