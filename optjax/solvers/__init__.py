"""Methods, each a pytree of hyperparameters with pure `init` and `update` functions.

In their formulas `F = f + g` is the objective and `F*` its least value, `x⁺` the next iterate and `x⁻` the last, `s`
the step and `k` its number. `L` is the smoothness, `μ` the strong convexity, `κ = L/μ`, `R = ‖x₀ - x*‖`, `G` a bound on
the subgradients, and `D` the set's diameter. A splitting method sees a problem as `f(x) + g(x) + h(Kx)`. For a
stochastic one, `B` is a batch of the `n` samples, `L` is a sample's largest smoothness, and a guarantee is a mean over
keys. Guarantees are for the textbook step, and `optjax.theory` has them as functions.
"""

from optjax.solvers import steps
from optjax.solvers.base import Solver
from optjax.solvers.gradient.chebyshev import Chebyshev
from optjax.solvers.gradient.coordinate_descent import CoordinateDescent
from optjax.solvers.gradient.fista import FISTA
from optjax.solvers.gradient.frank_wolfe import FrankWolfe
from optjax.solvers.gradient.heavy_ball import HeavyBall
from optjax.solvers.gradient.linear_coupling import LinearCoupling
from optjax.solvers.gradient.low_rank import LowRankFISTA
from optjax.solvers.gradient.mirror_descent import MirrorDescent
from optjax.solvers.gradient.proximal_gradient import ProximalGradient
from optjax.solvers.gradient.proximal_point import ProximalPoint
from optjax.solvers.gradient.sparsa import SpaRSA
from optjax.solvers.gradient.subgradient import Subgradient
from optjax.solvers.least_squares.direct import DirectLeastSquares
from optjax.solvers.least_squares.gauss_newton import GaussNewton
from optjax.solvers.least_squares.levenberg_marquardt import LevenbergMarquardt
from optjax.solvers.programs.interior_point import InteriorPoint
from optjax.solvers.programs.restarted_pdhg import RestartedPDHG
from optjax.solvers.roots.anderson import Anderson
from optjax.solvers.roots.bisection import Bisection
from optjax.solvers.roots.broyden import Broyden
from optjax.solvers.roots.iteration import FixedPointIteration
from optjax.solvers.second_order.bfgs import BFGS
from optjax.solvers.second_order.conjugate_gradient import ConjugateGradient
from optjax.solvers.second_order.graphical_lasso import GraphicalLasso
from optjax.solvers.second_order.lbfgs import LBFGS
from optjax.solvers.second_order.lbfgsb import LBFGSB
from optjax.solvers.second_order.newton import Newton
from optjax.solvers.second_order.panoc import PANOC
from optjax.solvers.second_order.projected_newton import ProjectedNewton
from optjax.solvers.splitting.admm import ADMM
from optjax.solvers.splitting.augmented_lagrangian import AugmentedLagrangian
from optjax.solvers.splitting.dual_ascent import DualAscent
from optjax.solvers.splitting.kkt import KKT
from optjax.solvers.splitting.primal_dual import PrimalDual
from optjax.solvers.splitting.projections import AlternatingProjections, Dykstra, GreedyProjections
from optjax.solvers.splitting.three_operator import DavisYin, DouglasRachford
from optjax.solvers.stochastic.dynamic_sampling import DynamicSampling
from optjax.solvers.stochastic.optax_adapter import Optax
from optjax.solvers.stochastic.saga import SAG, SAGA
from optjax.solvers.stochastic.sdca import SDCA
from optjax.solvers.stochastic.sgd import SGD
from optjax.solvers.stochastic.svrg import SVRG
from optjax.solvers.traits import Need, Traits
from optjax.solvers.working_set.omp import OMP
from optjax.solvers.working_set.solver import WorkingSet

__all__ = [
    "ADMM",
    "BFGS",
    "FISTA",
    "KKT",
    "LBFGS",
    "LBFGSB",
    "OMP",
    "PANOC",
    "RestartedPDHG",
    "SAG",
    "SAGA",
    "SDCA",
    "SGD",
    "SVRG",
    "AlternatingProjections",
    "Anderson",
    "AugmentedLagrangian",
    "Bisection",
    "Broyden",
    "Chebyshev",
    "ConjugateGradient",
    "CoordinateDescent",
    "DavisYin",
    "DirectLeastSquares",
    "DouglasRachford",
    "DualAscent",
    "Dykstra",
    "DynamicSampling",
    "FixedPointIteration",
    "FrankWolfe",
    "GaussNewton",
    "GraphicalLasso",
    "GreedyProjections",
    "HeavyBall",
    "InteriorPoint",
    "LevenbergMarquardt",
    "LinearCoupling",
    "LowRankFISTA",
    "MirrorDescent",
    "Need",
    "Newton",
    "Optax",
    "PrimalDual",
    "ProjectedNewton",
    "ProximalGradient",
    "ProximalPoint",
    "Solver",
    "SpaRSA",
    "Subgradient",
    "Traits",
    "WorkingSet",
    "steps",
]
