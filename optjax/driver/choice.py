"""The solver that `solver=None` stands for: the first of these whose needs the problem meets, and that suits it."""

from typing import Any

from optjax import solvers
from optjax.core import PyTree
from optjax.problems import Problem
from optjax.solvers.base import Solver

_FOR_STRUCTURE = solvers.LevenbergMarquardt, solvers.LBFGS, solvers.LowRankFISTA, solvers.WorkingSet
_FOR_SMOOTH = *_FOR_STRUCTURE, solvers.ProjectedNewton, solvers.LBFGSB, solvers.PANOC, solvers.FISTA
_FOR_COUPLED = solvers.KKT, solvers.ADMM, solvers.DualAscent, solvers.PrimalDual
DEFAULTS = solvers.AlternatingProjections, solvers.Anderson, solvers.Newton, *_FOR_SMOOTH, *_FOR_COUPLED


def choose(problem: Problem, x0: PyTree, resumed: Solver | None = None, unrolled: bool = False) -> tuple[Any, Solver]:
    """The analysed `problem` with its terms sorted as the solver takes them, and the default or `resumed` solver."""
    standard = problem.in_standard_form()
    for default in (make() for make in DEFAULTS):
        traits = default.traits
        if (traits.unrolls or not unrolled) and not traits.unmet(standard) and traits.suits(standard, x0):
            # Any other solver was named by the user, and saw the problem as it was given.
            is_named = resumed is not None and type(resumed) is not type(default) and not resumed.traits.unmet(problem)
            return problem if is_named else standard, resumed or default
    if resumed is None:
        raise TypeError(
            f"no default solver fits {problem!r}, so pass solver=. "
            "Only solvers.Subgradient can handle a term that has neither a gradient nor a prox"
        )
    return problem, resumed
