"""The one switch: for which platform to choose methods and remedies."""

from typing import Any

import jax

# `with assumed("gpu"):` makes the choices for that platform on any other. Compiled code is cached for each value.
assumed = jax.make_user_context(default_value=None)


def name() -> str:
    return assumed.value or jax.default_backend()


def is_cpu() -> bool:
    return name() == "cpu"


def has_float64() -> bool:
    return name() != "tpu"


def is_sharded(data: Any) -> bool:
    """Whether some array may be spread over devices. Inside `shard_map`, each device has its own."""
    meshes = {jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array)}
    return any(mesh.shape[axis] > 1 for mesh in meshes for axis in {*mesh.axis_names} - {*mesh.manual_axes})


def runs_on_one_cpu(data: Any) -> bool:
    """Elsewhere a vectorised method is the faster, and it leaves sharded data where they are."""
    return is_cpu() and not is_sharded(data)
