"""Methods, each a pytree of hyperparameters with pure `init` and `update` functions."""

from optjax.solvers import steps
from optjax.solvers.admm import ADMM
from optjax.solvers.augmented_lagrangian import AugmentedLagrangian
from optjax.solvers.base import Solver
from optjax.solvers.chebyshev import Chebyshev
from optjax.solvers.conjugate_gradient import ConjugateGradient
from optjax.solvers.coordinate_descent import CoordinateDescent
from optjax.solvers.dual_ascent import DualAscent
from optjax.solvers.dynamic_sampling import DynamicSampling
from optjax.solvers.fista import FISTA
from optjax.solvers.frank_wolfe import FrankWolfe
from optjax.solvers.heavy_ball import HeavyBall
from optjax.solvers.kkt import KKT
from optjax.solvers.lbfgs import LBFGS
from optjax.solvers.linear_coupling import LinearCoupling
from optjax.solvers.low_rank import LowRankFISTA
from optjax.solvers.mirror_descent import MirrorDescent
from optjax.solvers.newton import Newton
from optjax.solvers.omp import OMP
from optjax.solvers.optax_adapter import Optax
from optjax.solvers.primal_dual import PrimalDual
from optjax.solvers.projections import AlternatingProjections, Dykstra, GreedyProjections
from optjax.solvers.proximal_gradient import ProximalGradient
from optjax.solvers.proximal_point import ProximalPoint
from optjax.solvers.saga import SAG, SAGA
from optjax.solvers.sdca import SDCA
from optjax.solvers.sgd import SGD
from optjax.solvers.sparsa import SpaRSA
from optjax.solvers.subgradient import Subgradient
from optjax.solvers.svrg import SVRG
from optjax.solvers.three_operator import DavisYin, DouglasRachford
from optjax.solvers.working_set import WorkingSet

__all__ = [
    "ADMM",
    "FISTA",
    "KKT",
    "LBFGS",
    "OMP",
    "SAG",
    "SAGA",
    "SDCA",
    "SGD",
    "SVRG",
    "AlternatingProjections",
    "AugmentedLagrangian",
    "Chebyshev",
    "ConjugateGradient",
    "CoordinateDescent",
    "DavisYin",
    "DouglasRachford",
    "DualAscent",
    "Dykstra",
    "DynamicSampling",
    "FrankWolfe",
    "GreedyProjections",
    "HeavyBall",
    "LinearCoupling",
    "LowRankFISTA",
    "MirrorDescent",
    "Newton",
    "Optax",
    "PrimalDual",
    "ProximalGradient",
    "ProximalPoint",
    "Solver",
    "SpaRSA",
    "Subgradient",
    "WorkingSet",
    "steps",
]
