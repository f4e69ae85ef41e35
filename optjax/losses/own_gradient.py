"""A loss that supplies its own gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, brief, tree
from optjax.core.autodiff import is_zero, partial_jvp
from optjax.core.meshes.manual import per_device
from optjax.core.tracing.capture import UserCallable, capture
from optjax.functions import Function
from optjax.functions.closure import as_loss_value, as_point_like


class WithGradient(Function):
    """A smooth loss that comes with its own gradient.

    The value is never differentiated in `x`. The gradient is, for the stopping test and for derivatives of the
    solution, so it must be JAX code.

    Args:
        fn: from `x` to `(value, gradient)`, the pair that `jax.value_and_grad` would return.

    Example:
        >>> import jax
        >>> from optjax import losses
        >>> bowl = losses.WithGradient(lambda x: ((x - 3) ** 2, 2 * (x - 3)))
        >>> print(jax.grad(bowl)(1.0))
        -4.0
    """

    fn: UserCallable

    def __init__(self, fn: Callable[[PyTree], tuple[Any, PyTree]]) -> None:
        self.fn = UserCallable("fn", fn)

    def __call__(self, x: PyTree) -> Array:
        # A custom rule sees only its arguments, so whatever fn captures has to become one.
        traced = capture((self.fn, x), lambda parts: parts[0](parts[1]))[0][0]
        return per_device(_value)(traced, x)


def _both(fn: Callable[[PyTree], Any], x: PyTree) -> tuple[Array, PyTree]:
    pair = fn(x)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(f"fn must return a value and a gradient, but returned {brief(pair)}")
    return as_loss_value(pair[0]), as_point_like(x, pair[1], "fn, as its gradient,")


@jax.custom_jvp
def _value(fn: Callable[[PyTree], Any], x: PyTree) -> Array:
    return _both(fn, x)[0]


def _value_jvp(primals: tuple[Any, PyTree], tangents: tuple[Any, PyTree]) -> tuple[Array, Array]:
    (fn, x), (fn_dot, x_dot) = primals, tangents
    value, gradient = _both(fn, x)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(x_dot), strict=True)
    change = tree.total([jnp.real(grad * dot) for grad, dot in pairs if not is_zero(dot)])
    return value, (change + partial_jvp(lambda fn: _both(fn, x)[0], fn, fn_dot)).astype(value.dtype)


_value.defjvp(_value_jvp, symbolic_zeros=True)
