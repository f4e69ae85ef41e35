"""What a traced program knows of the mesh on which it was traced."""

import functools
from typing import Any

import jax
from jax.extend.core import Jaxpr

from optjax.core.meshes.manual import Axes, is_manual, retyped
from optjax.core.tracing.fingerprint import equations_in

_COLLECTIVES = "psum", "psum_invariant", "pmax", "pmin", "ppermute", "all_gather", "all_to_all", "reduce_scatter"


def _avals(variables: Any) -> list[Any]:
    return [variable.aval for variable in variables]


def on_own_mesh(jaxpr: Jaxpr, inputs: list[Any]) -> list[Any]:
    """The outputs of `jaxpr`, whose operations expect the types of the mesh on which it was traced."""
    run, avals = functools.partial(jax.core.eval_jaxpr, jaxpr, []), _avals(jaxpr.invars)
    if is_manual():
        inputs = [retyped(value, aval.manual_axis_type.varying) for value, aval in zip(inputs, avals, strict=True)]
        return [retyped(output, frozenset()) for output in run(*inputs)]
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.auto_axes and (axes := _explicit_axes(jaxpr)) and not mesh.explicit_axes:
        specs = tuple(aval.sharding.spec for aval in avals)
        return jax.sharding.explicit_axes(run, axes=axes, in_sharding=specs)(*inputs)
    return run(*inputs)


def _explicit_axes(jaxpr: Jaxpr) -> tuple[Any, ...]:
    meshes = (aval.sharding.mesh for aval in _avals([*jaxpr.invars, *jaxpr.outvars]))
    return next((mesh.explicit_axes for mesh in meshes if mesh.explicit_axes), ())


def output_axes_of(jaxpr: Jaxpr) -> Axes:
    return frozenset().union(*(aval.manual_axis_type.varying for aval in _avals(jaxpr.outvars)))


def collective_axes_of(jaxpr: Jaxpr) -> Axes:
    equations = (e for e in equations_in(jaxpr) if e.primitive.name in _COLLECTIVES)
    named = (e.params.get("axes", e.params.get("axis_name")) for e in equations)
    return frozenset().union(*(axes if isinstance(axes, tuple) else [axes] for axes in named))
