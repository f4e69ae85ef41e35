"""What an eager call can still do for a solve that has failed, since it can read the status and compile again."""

import functools
import math
from typing import Any

from optjax.core import PyTree, tree
from optjax.driver import widening
from optjax.driver.failures import has_answer
from optjax.driver.solution import Code, Solution
from optjax.problems import Problem
from optjax.problems.base import captured
from optjax.solvers.base import Solver
from optjax.solvers.gradient.fista import FISTA
from optjax.solvers.search.metric import knows_units
from optjax.solvers.second_order.newton import Newton
from optjax.solvers.second_order.projected_newton import ProjectedNewton

_MOST_FOR_HESSIAN, _NEWTON_STEPS = 256, 300


def go_on(attempt: Any, problem: Problem, solver: Any, x0: PyTree, tol: Any, first: Any, overrun: bool) -> Solution:
    """Start again below a saddle, take Newton's steps, check a zero in float64, and finish there.

    `first` is what `attempt` has returned. With `overrun`, float64 gets a whole budget of its own.
    """
    (solution, ending), budget = first, int(first[1].budget)
    while ending.has_escaped and (steps := int(solution.steps)) < budget:
        solution, ending = attempt(problem, solver, solution.x, tol, budget - steps)
        solution = solution._replace(steps=steps + solution.steps)
    if solver is None and int(solution.status) in (Code.STALLED, Code.MAX_STEPS):
        solution, ending = _by_hessian(attempt, problem, tol, (solution, ending), math.inf if overrun else budget)
    if solver is None and solution.method == "Anderson" and not solution.converged:
        solution, ending = _by_jacobian(attempt, problem, x0, tol, (solution, ending), math.inf if overrun else budget)
    if solver is None and solution.method == "InteriorPoint" and int(solution.status) in (Code.STALLED, Code.MAX_STEPS):
        solution, ending = _by_projections(attempt, problem, x0, tol, (solution, ending), None if overrun else budget)
    traced = functools.cache(lambda: captured(problem, None, x0)[0][0])
    if float(ending.ceiling) < math.inf and widening.is_affordable(traced, x0):
        solution = widening.confirmed(problem, solution, float(ending.ceiling))
    code, left = int(solution.status), budget if overrun else budget - int(solution.steps)
    if not left or not widening.may_help(traced, x0, code, float(tol)):
        return solution
    start = solution.x if ending.is_feasible else solution.state.x
    start = start if has_answer(code) else x0

    def in_float64(problem: Problem, solver: Solver | None, start: PyTree, tol: float) -> Solution:
        return go_on(attempt, problem, solver, start, tol, attempt(problem, solver, start, tol, left), False)

    return widening.finish(in_float64, problem, solver, start, float(tol), solution, bool(ending.is_feasible))


def _by_hessian(attempt: Any, problem: Any, tol: Any, failed: Any, budget: float) -> Any:
    """In float64, Newton's method can finish where a callable's conditioning was too much for a limited memory."""
    solution, newton = failed[0], ProjectedNewton(survey=0)
    if solution.method not in ("LBFGS", "LBFGSB") or not tree.is_double(solution.x) or newton.traits.unmet(problem):
        return failed
    if tree.size(solution.x) > _MOST_FOR_HESSIAN or knows_units(problem.f, solution.x):
        return failed
    if budget <= int(solution.steps):
        return failed
    polished = attempt(problem, newton, solution.x, tol, min(_NEWTON_STEPS, budget - int(solution.steps)))[0]
    if not polished.converged:
        return failed
    again, ending = attempt(problem, None, polished.x, tol, 0)  # for a state of the method that is named
    return (again._replace(steps=solution.steps + polished.steps), ending) if again.converged else failed


def _by_projections(attempt: Any, problem: Any, x0: PyTree, tol: Any, failed: Any, budget: int | None) -> Any:
    """Projected gradient steps find a local minimum of a quadratic that is not convex, where the path may not."""
    left = FISTA().traits.max_steps if budget is None else budget - int(failed[0].steps)
    if left <= 0 or float(failed[0].residual) < 1 or FISTA().traits.unmet(problem):  # a nearer one lacks only digits
        return failed
    solution, ending = attempt(problem, FISTA(), x0, tol, left)
    is_settled = int(solution.status) in (Code.CONVERGED, Code.DIVERGED)
    return (solution._replace(steps=failed[0].steps + solution.steps), ending) if is_settled else failed


def _by_jacobian(attempt: Any, problem: Any, x0: PyTree, tol: Any, failed: Any, budget: float) -> Any:
    """Newton's method also finds a fixed point that repels in more directions than a limited memory can hold."""
    if (left := min(_NEWTON_STEPS, budget - int(failed[0].steps))) <= 0:
        return failed
    solution, ending = attempt(problem, Newton(), x0, tol, left)
    return (solution._replace(steps=failed[0].steps + solution.steps), ending) if solution.converged else failed
