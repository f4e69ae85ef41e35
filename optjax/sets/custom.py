"""A set given by its projection alone."""

from collections.abc import Callable
from typing import Any

from optjax.core import PyTree
from optjax.core.tracing.capture import UserCallable
from optjax.functions.closure import as_point_like
from optjax.sets.base import Set


class Custom(Set):
    """A set from its projection. It gives no duality gap.

    Args:
        project: a JAX function from `x` to the nearest point of the set.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import sets
        >>> print(sets.Custom(lambda x: jnp.clip(x, 0, 1)).project([-1.0, 0.5]))
        [0.  0.5]
    """

    projection: UserCallable

    def __init__(self, project: Callable[[PyTree], Any]) -> None:
        self.projection = UserCallable("project", project)

    def project(self, x: PyTree) -> PyTree:
        return as_point_like(x, self.projection(x), "project")
