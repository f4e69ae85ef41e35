"""Constraint sets. Each is also the function that is 0 on the set and `inf` elsewhere."""

from optjax.sets.base import Set
from optjax.sets.box import Box, NonNegative

__all__ = ["Box", "NonNegative", "Set"]
