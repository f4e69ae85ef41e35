"""Derivatives of a curve in which autodiff would meet 0·inf, as at a dose of 0 or where an exponential overflows.

One factor of the chain rule is then infinite and another is 0. With a large number for the first, the product is 0.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from optjax.core.modes import lenient
from optjax.core.tracing.interpret import Run, interpret
from optjax.core.tree import Array, PyTree

# The operations on single entries whose slope can be infinite.
_STEEP = "cbrt cosh div exp exp2 expm1 integer_pow log log1p mul pow rsqrt sinh sqrt square"
_LARGE = 1 / 4  # the power of the dtype's range that stands for infinity, so that a few may be multiplied


def with_finite_slopes(fn: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
    """`fn(x)`, with derivatives of every order and in both modes."""
    traced, result = jax.make_jaxpr(fn, return_shape=True)(x)
    return jax.tree.unflatten(jax.tree.structure(result), interpret(traced, jax.tree.leaves(x), _rule))


def _rule(equation: Any, operands: list[Any], run: Run) -> list[Any]:
    name = equation.primitive.name
    if name not in _STEEP.split() or not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return run(*operands)
    return [_guarded(lambda *operands: run(*operands)[0], name)(*operands)]


def _guarded(operation: Callable[..., Array], name: str = "") -> Callable[..., Array]:
    guarded = jax.custom_jvp(operation)

    def slope_in(place: int, operands: tuple[Array, ...], result: Array) -> Array:
        # The two commonest are at hand.
        if name == "mul":
            return operands[1 - place]
        if name == "exp":
            return result
        return _guarded(functools.partial(_slope, operation, place))(*operands)

    def rule(operands: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        result = guarded(*operands)
        moving = {place: dot for place, dot in enumerate(tangents) if not isinstance(dot, SymbolicZero)}
        changes = [_finite(slope_in(place, operands, result)) * dot for place, dot in moving.items()]
        return result, jnp.broadcast_to(functools.reduce(jnp.add, changes), result.shape).astype(result.dtype)

    guarded.defjvp(lenient(rule), symbolic_zeros=True)
    return guarded


def _slope(operation: Callable[..., Array], place: int, *operands: Array) -> Array:
    of_one = lambda moved: operation(*operands[:place], moved, *operands[place + 1 :])
    return jax.jvp(of_one, (operands[place],), (jnp.ones_like(operands[place]),))[1]


def _finite(slope: Array) -> Array:
    """A slope that is NaN has met 0·inf itself. One that is about to overflow is as good as infinite."""
    limits = jnp.finfo(jnp.result_type(slope))
    large = float(limits.max) ** _LARGE
    stand_in = jnp.where(slope > 0, large, jnp.where(slope < 0, -large, 0))
    return jnp.where(jnp.abs(slope) < float(limits.max * limits.eps), slope, stand_in)
