"""The solver that `solver=None` stands for: the first of these whose needs the problem meets, and that suits it."""

from typing import Any

from optjax import solvers
from optjax.core import PyTree
from optjax.core.module import built_in_base, overrides
from optjax.problems import Problem
from optjax.solvers.base import Solver

_FOR_EQUATIONS = solvers.AlternatingProjections, solvers.Anderson, solvers.Newton
_FOR_OWN_LOSS = solvers.LevenbergMarquardt, solvers.GraphicalLasso
_FOR_STRUCTURE = *_FOR_OWN_LOSS, solvers.LBFGS, solvers.LowRankFISTA, solvers.WorkingSet
_FOR_CALLABLES = solvers.ProjectedNewton, solvers.LBFGSB, solvers.PANOC
_FOR_COUPLED = solvers.ADMM, solvers.DualAscent, solvers.PrimalDual
_FOR_QUADRATICS = solvers.InteriorPoint, solvers.KKT, solvers.RestartedPDHG, solvers.DirectLeastSquares
DEFAULTS = *_FOR_EQUATIONS, *_FOR_QUADRATICS, *_FOR_STRUCTURE, *_FOR_CALLABLES, solvers.FISTA, *_FOR_COUPLED


def choose(problem: Problem, x0: PyTree, resumed: Solver | None = None, unrolled: bool = False) -> tuple[Any, Solver]:
    """The analysed `problem` with its terms sorted as the solver takes them, and the default or `resumed` solver."""
    standard = problem.in_standard_form()
    # The derivative of FISTA's steps converges as they do, which that of a quasi-Newton method's need not.
    passed_over = _FOR_CALLABLES if unrolled else ()
    is_own_judge = overrides(problem, built_in_base(type(problem)), "stopping_test", "solution_tangents")
    for default in (make() for make in DEFAULTS if make not in passed_over):
        traits = default.traits
        if (unrolled and not traits.unrolls) or (is_own_judge and traits.certifies):
            continue
        if not traits.unmet(standard) and traits.suits(standard, x0):
            # Any other solver was named by the user, and saw the problem as it was given.
            is_named = resumed is not None and type(resumed) is not type(default) and not resumed.traits.unmet(problem)
            return problem if is_named else standard, resumed or default
    if resumed is None:
        raise TypeError(
            f"no default solver fits {problem!r}, so pass solver=. "
            "Only solvers.Subgradient can handle a term that has neither a gradient nor a prox"
        )
    return problem, resumed
