"""Private foundations: the pytree base, tree arithmetic and input checks."""

from jax import Array

from optjax.core.control import lane_max, when
from optjax.core.module import Module, brief, overrides, static
from optjax.core.tree import PyTree, Scalar
