"""optjax: differentiable optimisation solvers in JAX."""

from optjax import linops, losses, models, optim, plot, prox, sets, solvers, testing, theory, tuning
from optjax.core import Module, static
from optjax.core.warning import DataWarning
from optjax.driver.solution import ConvergenceWarning, History, Solution, Status
from optjax.driver.solve import minimize, solve
from optjax.functions import Function
from optjax.functions.protocols import Conjugable, LinearComposite, Proximable, Separable
from optjax.migrations import register_old_paths
from optjax.optimality import Report
from optjax.problems import Composite, Consensus, Constrained, Feasibility, FixedPoint, Problem, Root, Split

register_old_paths()

__version__ = "0.2.0"

__all__ = [
    "Composite",
    "Conjugable",
    "Consensus",
    "Constrained",
    "ConvergenceWarning",
    "DataWarning",
    "Feasibility",
    "FixedPoint",
    "Function",
    "History",
    "LinearComposite",
    "Module",
    "Problem",
    "Proximable",
    "Report",
    "Root",
    "Separable",
    "Solution",
    "Split",
    "Status",
    "linops",
    "losses",
    "minimize",
    "models",
    "optim",
    "plot",
    "prox",
    "sets",
    "solve",
    "solvers",
    "static",
    "testing",
    "theory",
    "tuning",
]
