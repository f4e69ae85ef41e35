"""Letting the compiler partition a solve, also on a mesh whose axes are explicit."""

from collections.abc import Callable
from typing import Any

import jax


def partitioned(run: Callable[..., Any], *args: Any) -> Any:
    """`run(*args)`, with explicit mesh axes made automatic inside it and the result replicated over them.

    Explicit axes, the default of `jax.make_mesh`, would ask for a sharding at every sum over the samples.
    """
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return run(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=jax.P())(*args)
