"""Letting the compiler partition the work, also on a mesh whose axes are explicit."""

import functools
from typing import Any, cast

import jax

from optjax.core.control import is_eager
from optjax.core.modes import F


def partitioned(fn: F) -> F:
    """`fn`, with explicit mesh axes made automatic inside it and the result replicated over them.

    Explicit axes, the default of `jax.make_mesh`, would ask for a sharding at every sum over the samples.
    """

    @functools.wraps(fn)
    def automatic(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = {index: leaf for index, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        spread: Any = next((a for a in arrays.values() if jax.typeof(a).sharding.mesh.explicit_axes), None)
        if spread is None:
            return fn(*args, **kwargs)

        def of_arrays(arrays: dict[int, Any]) -> Any:
            args, kwargs = jax.tree.unflatten(structure, [arrays.get(i, leaf) for i, leaf in enumerate(leaves)])
            return fn(*args, **kwargs)

        mesh = jax.typeof(spread).sharding.mesh
        with jax.set_mesh(spread.sharding.mesh) if is_eager() else jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(of_arrays, axes=mesh.explicit_axes, out_sharding=jax.P())(arrays)

    return cast(F, automatic)


replicated = partitioned(lambda values: values)
