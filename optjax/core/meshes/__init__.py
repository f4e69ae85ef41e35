"""Running on a mesh of devices whose axes are explicit, or manual."""

from optjax.core.meshes.explicit import partitioned
from optjax.core.meshes.manual import per_device
from optjax.core.modes import F


def on_any_mesh(fn: F) -> F:
    """For an entry point that has loops, or sums over the samples."""
    return partitioned(per_device(fn))
