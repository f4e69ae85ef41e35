"""Derivatives of users' code that may have no forward mode, such as a `custom_vjp`, `odeint` or a callback.

Differences then stand in. They serve to find a solution and to judge it, never to differentiate it.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.core.meshes.manual import hides_values, is_manual, sealed
from optjax.core.module import modules_in
from optjax.core.tracing.capture import Captured, has_user_code
from optjax.core.tracing.fingerprint import equations_in
from optjax.core.tracing.reverse import COLUMNS_AT_ONCE, REFUSALS

Map = Callable[[PyTree], PyTree]

LOOPS = "while", "scan"
_SHRINK, _MOST_SHRINKS = 8, 12
_MOST_ROWS = 512  # for a Jacobian by reverse mode, which takes a pass for each
_IS_STRICT = contextvars.ContextVar("is_strict", default=False)
_NO_FORWARD_MODE = (
    "the solution cannot be differentiated: that takes forward-mode derivatives of your function, and for a loss of "
    "its gradient, which a jax.custom_vjp, odeint or a callback does not have. Give it a jax.custom_jvp, or put "
    "jax.lax.stop_gradient on what the solve reads"
)
_NO_PROX_RULE = (
    "the solution cannot be differentiated: that takes the derivative of your projection or prox, which a "
    "while_loop, a jax.custom_vjp or a callback does not give. Give it a jax.custom_jvp, or put "
    "jax.lax.stop_gradient on what the solve reads"
)


class Linearised(NamedTuple):
    value: PyTree
    times: Map  # the Jacobian's product with a vector
    is_exact: bool


def primitives_in(fn: Map, x: PyTree) -> set[str]:
    return {equation.primitive.name for equation in equations_in(jax.make_jaxpr(lambda x: fn(x))(x).jaxpr)}


def numbers_in(owner: Any) -> int:
    """The size of its data, which stands for the cost of a call."""
    return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(owner))


def may_lack_rules(owner: Any) -> bool:
    return has_user_code(owner) or any(isinstance(module, Captured) for module in modules_in(owner))


@contextlib.contextmanager
def exactly() -> Iterator[None]:
    """For the derivative of a solution: inside, a function that would need differences is an error."""
    token = _IS_STRICT.set(True)
    try:
        yield
    finally:
        _IS_STRICT.reset(token)


def _by_rules(fn: Map, x: PyTree, owner: Any, distrusted: tuple[str, ...] = ()) -> Linearised | None:
    if not may_lack_rules(owner):
        return Linearised(*jax.linearize(fn, x), True)
    with contextlib.suppress(*REFUSALS):
        value, times = jax.linearize(fn, x)
        if primitives_in(times, x).isdisjoint(("custom_lin", *distrusted)):
            return Linearised(value, sealed(times) if is_manual() and not hides_values(owner) else times, True)
    return None


def linearised(fn: Map, x: PyTree, owner: Any, is_prox: bool = False) -> Linearised:
    """`fn` near `x`, where `owner` holds whatever code of a user's it runs.

    The loop of a prox is often a search, whose steps have derivatives that say nothing about its result's.
    """
    loops = () if not is_prox else ("while",) if _IS_STRICT.get() else LOOPS
    if exact := _by_rules(fn, x, owner, loops):
        return exact
    value = fn(x)
    if _IS_STRICT.get():
        raise TypeError(_NO_PROX_RULE if is_prox else _NO_FORWARD_MODE)
    return Linearised(value, lambda v: difference(fn, x, value, v), False)


def expanded(fn: Map, x: PyTree, owner: Any) -> tuple[Array, PyTree, Map]:
    """The value and the gradient of `fn`, and the product with its Hessian, from one evaluation."""
    both = lambda x: tree.value_and_gradient(fn, x)
    if exact := _by_rules(both, x, owner):
        value, gradient = exact.value
        return value, gradient, lambda v: exact.times(v)[1]
    value, gradient = both(x)
    return value, gradient, lambda v: difference(lambda x: both(x)[1], x, gradient, v)


def map_over(fn: Map, rows: Array) -> PyTree:
    """`jax.vmap(fn)(rows)`, or one row after another if `fn` holds a callback that refuses that."""
    with contextlib.suppress(NotImplementedError):
        return jax.vmap(fn)(rows)
    return jax.lax.map(fn, rows)


def difference(fn: Map, x: PyTree, value: PyTree, v: PyTree) -> PyTree:
    """A central difference along `v`. Its width shrinks until both sides agree, so small entries keep their units."""
    share, peak = tree.epsilon(x) ** (1 / 3), lambda u: tree.largest(tree.absolute(u))
    length = peak(v)
    way = tree.tmap(lambda u: tree.ratio(u, length), v)
    finest = share / peak(tree.tmap(lambda d, u: tree.ratio(d, u, jnp.where(d == 0, 0, jnp.inf)), way, x))

    def narrow(carry: tuple[Array, Array, PyTree, Array]) -> tuple[Array, Array, PyTree, Array]:
        width, least, best, trials = carry
        sides = jax.lax.map(lambda step: fn(tree.axpy(step, way, x)), jnp.stack([width, -width]))
        odd = tree.tmap(lambda pair: (pair[0] - pair[1]) / 2, sides)
        even = tree.tmap(lambda pair, centre: (pair[0] + pair[1]) / 2 - centre, sides, value)
        bend = tree.ratio(peak(even), peak(odd), jnp.where(trials == 0, 0, jnp.inf)).astype(least.dtype)
        best = tree.select((bend < least) | jnp.isinf(least), tree.divide(odd, width), best)
        return width / _SHRINK, jnp.fmin(bend, least), best, trials + 1

    def go_on(carry: tuple[Array, Array, PyTree, Array]) -> Array:
        width, least, _, trials = carry
        return (trials == 0) | (least > _SHRINK * share) & (_SHRINK * width > finest) & (trials < _MOST_SHRINKS)

    widest = share * jnp.maximum(peak(x), 1)
    start = widest, jnp.full_like(widest, jnp.inf), tree.zeros_like(value), jnp.int32(0)
    return tree.scale(length, jax.lax.while_loop(go_on, narrow, start)[2])


def value_and_jacobian(fn: Map, x: Array, owner: Any, by_rows: bool = False) -> tuple[Array, Array]:
    """For a map of real vectors, with one row for each entry of `x`. `by_rows` allows reverse mode as a fallback."""
    units = jnp.eye(len(x), dtype=x.dtype)
    if exact := _by_rules(fn, x, owner):
        if len(x) <= COLUMNS_AT_ONCE or len(x) * (len(exact.value) + numbers_in(owner)) <= _MOST_ROWS**2:
            return exact.value, map_over(exact.times, units)
        return exact.value, jax.lax.map(exact.times, units, batch_size=COLUMNS_AT_ONCE)
    if by_rows and len(value := fn(x)) <= _MOST_ROWS:
        with contextlib.suppress(*REFUSALS):
            pullback = jax.vjp(fn, x)[1]
            return value, jax.lax.map(lambda row: pullback(row)[0], jnp.eye(len(value), dtype=value.dtype)).T
    value, times, _ = linearised(fn, x, owner)
    return value, jax.lax.map(times, units)
