"""Reverse mode for a traced callable: whether it has one, and one made of forward passes if it has not."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr

from optjax.core import tree
from optjax.core.modes import lenient
from optjax.core.tracing.fingerprint import abstract
from optjax.core.tree import Array, PyTree

REFUSALS = TypeError, ValueError, NotImplementedError  # how JAX says that it has no rule
COLUMNS_AT_ONCE = 16  # of a Jacobian: each holds a copy of all that the function computes on the way


def _traced_derivative(jaxpr: Jaxpr, count: int, derivative: Callable[[Any, Any], Any]) -> Any:
    """The trace of `derivative(fn, point)` in the last `count` inputs, or None if JAX refuses it."""
    is_inexact = lambda variable: jnp.issubdtype(variable.aval.dtype, jnp.inexact)
    first = len(jaxpr.invars) - count
    moving = [place for place, variable in enumerate(jaxpr.invars) if place >= first and is_inexact(variable)]

    def at(*inputs: Any) -> Any:
        def run(point: dict[int, Any]) -> list[Any]:
            outputs = jax.core.eval_jaxpr(jaxpr, [], *(point.get(i, value) for i, value in enumerate(inputs)))
            return [output * 1.0 for output in outputs]

        return derivative(run, {place: inputs[place] for place in moving})

    with contextlib.suppress(*REFUSALS):
        return jax.make_jaxpr(at)(*(abstract(variable.aval) for variable in jaxpr.invars))
    return None


def traced_backwards(jaxpr: Jaxpr, count: int) -> Any:
    def both_passes(fn: Any, point: Any) -> Any:
        outputs, pullback = jax.vjp(fn, point)
        return outputs, pullback(outputs)

    return _traced_derivative(jaxpr, count, both_passes)


def lacks_reverse_mode(jaxpr: Jaxpr, count: int) -> bool:
    """Whether it has a forward mode and no other."""
    forwards = lambda fn, point: jax.jvp(fn, (point,), (point,))
    return traced_backwards(jaxpr, count) is None and _traced_derivative(jaxpr, count, forwards) is not None


def reversibly(fn: Any, *args: PyTree) -> PyTree:
    """`fn(*args)` for a user's callable. If that has only a forward mode, derivatives go through its Jacobian."""
    if not fn.is_forward_only:
        return fn(*args)
    leaves, structure = jax.tree.flatten((fn, args))

    def of_leaves(leaves: list[Array]) -> PyTree:
        fn, args = jax.tree.unflatten(structure, leaves)
        return tree.tmap(lambda output: output * 1.0, fn(*args))

    return _by_jacobian(of_leaves)(leaves)


def _by_jacobian(fn: Callable[[list[Array]], PyTree]) -> Callable[[list[Array]], PyTree]:
    """A product with a matrix can be transposed, however the matrix was found. The recursion gives higher orders."""
    transposable = jax.custom_jvp(fn)

    def rule(primals: tuple[list[Array]], tangents: tuple[list[Any]]) -> tuple[PyTree, PyTree]:
        is_moving = lambda dot: not isinstance(dot, SymbolicZero) and dot.dtype != jax.dtypes.float0
        moving = {place: dot for place, dot in enumerate(tangents[0]) if is_moving(dot)}

        def jacobian(leaves: list[Array]) -> PyTree:
            point, unravel = tree.ravel_real({place: leaves[place] for place in moving})
            with_moved = lambda moved: [moved.get(place, leaf) for place, leaf in enumerate(leaves)]
            of_point = lambda point: fn(with_moved(unravel(point)))
            unit = lambda index: (jnp.arange(len(point)) == index).astype(point.dtype)
            column = lambda index: jax.jvp(of_point, (point,), (unit(index),))[1]
            return jax.lax.map(column, jnp.arange(len(point)), batch_size=min(len(point), COLUMNS_AT_ONCE))

        change = tree.ravel_real(moving)[0]
        product = lambda columns: jnp.sum(tree.along_rows(change, columns) * columns, axis=0).astype(columns.dtype)
        return transposable(*primals), tree.tmap(product, _by_jacobian(jacobian)(*primals))

    transposable.defjvp(lenient(rule), symbolic_zeros=True)
    return transposable
