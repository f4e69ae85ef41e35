"""Helpers for custom derivative rules that take symbolic zeros."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from optjax.core import tree
from optjax.core.differences import linearised
from optjax.core.modes import lenient
from optjax.core.tracing.capture import has_user_code
from optjax.core.tree import PyTree


def is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0


def partial_jvp(fn: Callable[[Any], PyTree], primal: PyTree, tangent: PyTree) -> PyTree:
    """The derivative of `fn` along the leaves that move.

    The others are held fixed, so no zero tangent the size of the data is built or meets an infinite bound.
    """
    leaves, structure = jax.tree.flatten(primal)
    moving = {index: dot for index, dot in enumerate(jax.tree.leaves(tangent)) if not is_zero(dot)}
    if not moving:
        return tree.zeros_like(jax.eval_shape(fn, primal))

    def of_moving(values: dict[int, Any]) -> PyTree:
        return fn(jax.tree.unflatten(structure, [values.get(index, leaf) for index, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({index: leaves[index] for index in moving},), (moving,))[1]


@jax.custom_jvp
def graft(values: PyTree, source: PyTree) -> PyTree:
    """`values`, with the derivatives of `source`."""
    return values


graft.defjvp(lambda primals, tangents: (graft(*primals), tangents[1]))


def recalled(values: PyTree, fn: Callable[[Any], PyTree], arguments: Any) -> PyTree:
    """`values`, which are known to be `fn(arguments)`. That is traced again only once a derivative is asked for."""
    if has_user_code(arguments):  # it may close over values that are being differentiated
        return graft(values, fn(arguments))
    known = jax.custom_jvp(lambda values, _: values)

    def rule(primals: tuple[PyTree, Any], tangents: tuple[Any, Any]) -> tuple[PyTree, PyTree]:
        return known(*primals), partial_jvp(fn, primals[1], tangents[1])

    known.defjvp(lenient(rule), symbolic_zeros=True)
    return known(values, arguments)


def adjoint_of(linear: Callable[[PyTree], PyTree], like: PyTree, y: PyTree) -> PyTree:
    """The adjoint at `y` of a map of points `like` the one given. JAX transposes without conjugating."""
    y = tree.cast_like(y, jax.eval_shape(linear, like))
    return tree.conj(jax.linear_transpose(linear, like)(tree.conj(y))[0])


def second_derivatives(separable: Callable[[PyTree], Any], x: PyTree) -> PyTree:
    """The Hessian's diagonal for a sum over entries."""
    return linearised(lambda x: tree.value_and_gradient(separable, x)[1], x, separable).times(
        tree.tmap(jnp.ones_like, x)
    )
