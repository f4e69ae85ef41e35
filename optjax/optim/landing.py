"""Updates that `optax.apply_updates` turns into the wanted parameters, or into their neighbours inside the set.

`params + update` can only reach multiples of the update's last digit. From 0.5, those nearest to 1e-8 are 0 and 3e-8.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree, when
from optjax.core.checks import is_real
from optjax.core.meshes.manual import per_device
from optjax.core.tracing.capture import has_user_code
from optjax.functions import Function
from optjax.optimality.limits import restricts


class _Choice(NamedTuple):
    update: Array
    landed: Array
    other: Array  # the update that lands on the other side of the target


def _rounded(value: Array, dtype: Any) -> Array:
    """As `dtype` would hold it. The compiler may skip a cast that is undone."""
    limits = jnp.finfo(dtype)
    return value if value.dtype == dtype else jax.lax.reduce_precision(value, limits.nexp, limits.nmant)


def _spacing(value: Array, dtype: Any) -> Array:
    """Of the numbers of `dtype` around `value`; 0 at 0. With its fraction's bits cleared, it is a power of two."""
    limits = jnp.finfo(value.dtype)
    bits = jax.lax.bitcast_convert_type(jnp.abs(value), f"int{limits.bits}") >> limits.nmant << limits.nmant
    return float(jnp.finfo(dtype).eps) * jax.lax.bitcast_convert_type(bits, value.dtype)


def _choice(target: Array, start: Array, update: Array, params: Array) -> _Choice:
    # Behind the barrier, start + (target - start) is not taken for target.
    step = jax.lax.optimization_barrier(_rounded(update.astype(start.dtype), update.dtype))
    landed = _rounded(start + step, params.dtype)
    # Of the update and the result, the one with the coarser digits has to move.
    least = jnp.maximum(_spacing(step, update.dtype), _spacing(landed, params.dtype))
    return _Choice(step, landed, _rounded(step + jnp.sign(target - landed) * least, update.dtype))


def _bounds_in(g: Any, x: PyTree) -> tuple[Any, Any] | None:
    """The limits on single entries among those of a set such as a box cut by a plane."""
    limits = g.linear_limits(x) if hasattr(g, "linear_limits") else ()
    return next(((lower, upper) for rows, lower, upper in limits if rows is None), None)


def _must_cross(g: Function, target: PyTree, start: PyTree, landed: PyTree) -> PyTree:
    """For each entry, whether the neighbour on the other side of the target is the one for `g`."""
    towards = lambda wanted: tree.tmap(lambda w, t, at: jnp.sign(w - at) * jnp.sign(t - at) > 0, wanted, target, landed)
    if g.separable and restricts(g):
        return towards(g.enter_domain(landed))
    if restricts(g) and (bounds := _bounds_in(g, landed)) is not None:
        entries, unravel = tree.ravel(landed)
        return towards(unravel(jnp.clip(entries, *bounds)))
    # What lies between the start and the target is within any bounds that hold for both.
    short, is_coarse = towards(start), tree.tmap(lambda t, at: 2 * abs(at - t) > abs(t), target, landed)
    if not restricts(g):  # the edge of a barrier is at 0
        return tree.tmap(jnp.logical_and, short, is_coarse)
    if has_user_code(g):  # which an eager `when` would compile at each call
        return towards(g.enter_domain(landed))
    allowed = rounding.FORMULA * tree.epsilon(target)
    # One pass over the parameters: is the miss longer than a rounding of the target, or any entry far off?
    excess = lambda t, at, coarse: jnp.where(coarse, jnp.inf, (at - t) ** 2 - (allowed * t) ** 2)
    is_far = tree.total(tree.tmap(excess, target, landed, is_coarse)) > 0
    return when(is_far, lambda _: towards(g.enter_domain(landed)), short)


@per_device
def _changes(g: Function, target: PyTree, start: PyTree, updates: PyTree, params: PyTree) -> list[Array]:
    choices = list(map(_choice, *map(jax.tree.leaves, (target, start, updates, params))))
    landed = jax.tree.unflatten(jax.tree.structure(target), [choice.landed for choice in choices])
    pairs = zip(jax.tree.leaves(_must_cross(g, target, start, landed)), choices, strict=True)
    return [jnp.where(crosses, choice.other - choice.update, 0) for crosses, choice in pairs]


_compiled_changes = jax.jit(_changes)


def landing_inside(g: Function, updates: PyTree, target: PyTree, start: PyTree, params: PyTree) -> PyTree:
    """`updates`, which are `target - start` rounded, with last digits changed where the domain of `g` needs that."""
    changes: list[Any] = []
    for (part, aim), *others in zip(*map(g.subtree_terms, (target, start, updates, params)), strict=True):
        has_no_edge = not restricts(part) and part.enter_domain(aim) is aim
        if has_no_edge or not tree.size(aim) or not is_real(aim):
            changes += [None] * len(jax.tree.leaves(aim))
        else:
            arguments = jax.lax.stop_gradient((part, aim, *(values for _, values in others)))
            changes += (_changes if has_user_code(part) else _compiled_changes)(*arguments)
    leaves, structure = jax.tree.flatten(updates)
    pairs = zip(leaves, changes, strict=True)
    return jax.tree.unflatten(structure, [u if step is None else (u + step).astype(u.dtype) for u, step in pairs])
