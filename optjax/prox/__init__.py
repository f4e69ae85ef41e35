"""Penalties, and the calculus that combines them."""

from optjax.core.per_leaf import PerLeaf
from optjax.prox.elementwise import L1, ElasticNet, SquaredL2

__all__ = ["L1", "ElasticNet", "PerLeaf", "SquaredL2"]
