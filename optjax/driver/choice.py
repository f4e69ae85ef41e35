"""The solver that `solver=None` stands for."""

from typing import Any

from optjax import solvers
from optjax.core.tree import PyTree
from optjax.problems.base import Problem
from optjax.problems.composite import Composite
from optjax.problems.feasibility import Feasibility
from optjax.solvers.base import Solver, is_unpenalised


def choose(problem: Problem, x0: PyTree, state: Any) -> tuple[Problem, Solver]:
    """A solver, and the problem with its terms sorted into `f` and `g` as that solver needs them."""
    problem = problem._sorted() if isinstance(problem, Composite) else problem
    if state is None:
        return problem, _by_structure(problem, x0)
    # A state names its solver, so that it can be resumed whatever the default has become.
    maker = getattr(solvers, type(state).__name__.removesuffix("State"), None)
    return problem, _by_structure(problem, x0) if maker is None or maker is solvers.Optax else maker()


def _by_structure(problem: Problem, x0: PyTree) -> Solver:
    if isinstance(problem, Feasibility):
        return solvers.AlternatingProjections()
    if isinstance(problem, Composite) and problem.f.smooth and problem.g._has_prox:
        return solvers.LBFGS() if is_unpenalised(problem) else solvers.FISTA()
    return solvers.PrimalDual()
