"""Running inside `shard_map`, where the type of an array says along which mesh axes it differs between devices.

A loop's carry must keep its type, so each counter and flag would have to be declared as varying. Instead the arguments
are typed as if all devices had the same, and the results get the type back. No number moves.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from optjax.core.modes import F
from optjax.core.module import modules_in

Axes = frozenset[Any]

_retype = Primitive("retype")


@_retype.def_abstract_eval
def _retyped_aval(aval: Any, *, old: Axes, new: Axes) -> Any:
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())  # a constant has no mesh yet
    return aval.update(sharding=sharding, manual_axis_type=aval.manual_axis_type.update(varying=new))


_retype.def_impl(lambda value, *, old, new: value)
mlir.register_lowering(_retype, lambda context, value, *, old, new: [value])
batching.defvectorized(_retype)


def _transposed(cotangent: Any, value: Any, *, old: Axes, new: Axes) -> list[Any]:
    return [None if type(cotangent) is ad.Zero else retyped(cotangent, old)]


ad.deflinear2(_retype, _transposed)


def varying_axes(values: Any) -> Axes:
    tracers = (leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in tracers))


def retyped(value: Any, axes: Axes) -> Array:
    """The same numbers on each device, and the same for derivatives, typed as varying along `axes`."""
    return value if (old := varying_axes(value)) == axes else _retype.bind(value, old=old, new=axes)


def is_manual() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def sealed(linear: Any) -> Callable[..., Any]:
    """A map from `jax.linearize`, whose saved values show their types only while it runs.

    A linear solve would type its other inputs like them, and the devices' derivatives would then be added up.
    """
    saved, structure = jax.tree.flatten(linear)
    if not any(axes := [*map(varying_axes, saved)]):
        return linear
    hidden = [retyped(leaf, frozenset()) for leaf in saved]
    run = lambda hidden, *args: jax.tree.unflatten(structure, map(retyped, hidden, axes))(*args)
    return functools.partial(jax.checkpoint(run, prevent_cse=False), hidden)  # or a transposition would hoist them


def hides_values(tree: Any) -> bool:
    """Whether it holds a callable that is not traced yet, whose captured values cannot be retyped."""
    return any(getattr(module, "hides_values", False) for module in modules_in(tree))


def per_device(fn: F) -> F:
    """`fn` of pytrees, whose loops may then end at different times on different devices."""

    @functools.wraps(fn)
    def on_each(*args: Any, **kwargs: Any) -> Any:
        if not is_manual() or not varying_axes((args, kwargs)) or hides_values((args, kwargs)):
            return fn(*args, **kwargs)
        is_trace = lambda node: hasattr(node, "output_axes")
        nodes = jax.tree.leaves((args, kwargs), is_leaf=is_trace)
        traces = [*filter(is_trace, nodes)]
        lanes = varying_axes([node for node in nodes if not is_trace(node)]).union(*(t.output_axes for t in traces))
        if shared := lanes & frozenset().union(*(trace.collective_axes for trace in traces)):
            raise ValueError(
                f"a callable communicates along the mesh axes {sorted(shared)}, but the problem or the start differs "
                "along them. Shard the data with jax.device_put in place of shard_map, and solve one problem"
            )

        def entered(node: Any) -> Any:
            if is_trace(node):  # it declares for itself what varies
                return jax.tree.map(lambda leaf: retyped(leaf, frozenset()), node)
            if isinstance(node, jax.core.Tracer) and (missing := lanes - varying_axes(node)):
                node = jax.lax.pcast(node, tuple(missing), to="varying")  # so that the devices' derivatives add up
            return retyped(node, frozenset())

        args, kwargs = jax.tree.map(entered, (args, kwargs), is_leaf=is_trace)
        return jax.tree.map(lambda leaf: retyped(leaf, lanes) if isinstance(leaf, Array) else leaf, fn(*args, **kwargs))

    return cast(F, on_each)
