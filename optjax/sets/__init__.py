"""Constraint sets. Each is also the function that is 0 on the set and `inf` elsewhere."""

from optjax.sets.affine import Affine, FixedEntries
from optjax.sets.balls import L1Ball, L2Ball, LinfBall, Simplex
from optjax.sets.base import Set
from optjax.sets.box import Box, NonNegative
from optjax.sets.cones import PSD, SecondOrderCone
from optjax.sets.custom import Custom
from optjax.sets.matrices import LowRank, NuclearBall, SpectralBall
from optjax.sets.planes import BoxHyperplane, Halfspace, Hyperplane
from optjax.sets.polyhedron import Polyhedron
from optjax.sets.sparsity import Sparse, SparseSimplex
from optjax.sets.spheres import L1Sphere, L2Sphere
from optjax.sets.transport import Transport

__all__ = [
    "PSD",
    "Affine",
    "Box",
    "BoxHyperplane",
    "Custom",
    "FixedEntries",
    "Halfspace",
    "Hyperplane",
    "L1Ball",
    "L1Sphere",
    "L2Ball",
    "L2Sphere",
    "LinfBall",
    "LowRank",
    "NonNegative",
    "NuclearBall",
    "Polyhedron",
    "SecondOrderCone",
    "Set",
    "Simplex",
    "Sparse",
    "SparseSimplex",
    "SpectralBall",
    "Transport",
]
