"""Penalties, and the calculus that combines them."""

from optjax.functions.per_leaf import PerLeaf
from optjax.prox.calculus import Composed, Distance, MoreauEnvelope, Orthogonal, Translated
from optjax.prox.custom import Custom
from optjax.prox.elementwise import L1, ElasticNet, Linear, SquaredL2
from optjax.prox.groups import GroupL1, GroupLinf, OverlappingGroupL1, SparseGroupL1
from optjax.prox.image_variation import TV2D
from optjax.prox.logarithmic import LogBarrier, NegativeEntropy
from optjax.prox.nonconvex import L0, MCP, SCAD
from optjax.prox.norms import L2, Linf, SortedL1
from optjax.prox.nuclear import Nuclear
from optjax.prox.tikhonov import Tikhonov
from optjax.prox.total_variation import TV1D

__all__ = [
    "L0",
    "L1",
    "L2",
    "MCP",
    "SCAD",
    "TV1D",
    "TV2D",
    "Composed",
    "Custom",
    "Distance",
    "ElasticNet",
    "GroupL1",
    "GroupLinf",
    "Linear",
    "Linf",
    "LogBarrier",
    "MoreauEnvelope",
    "NegativeEntropy",
    "Nuclear",
    "Orthogonal",
    "OverlappingGroupL1",
    "PerLeaf",
    "SortedL1",
    "SparseGroupL1",
    "SquaredL2",
    "Tikhonov",
    "Translated",
]
