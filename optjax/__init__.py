"""optjax: differentiable optimisation solvers in JAX."""

from optjax import linops, losses, models, prox, sets, solvers
from optjax.core.function import Function
from optjax.core.module import Module, static
from optjax.driver.solution import ConvergenceWarning, History, Solution, Status
from optjax.driver.solve import minimize, solve
from optjax.problems.composite import Composite

__version__ = "0.1.0"

__all__ = [
    "Composite",
    "ConvergenceWarning",
    "Function",
    "History",
    "Module",
    "Solution",
    "Status",
    "linops",
    "losses",
    "minimize",
    "models",
    "prox",
    "sets",
    "solve",
    "solvers",
    "static",
]
