"""The solver that `solver=None` stands for."""

from optjax.core.tree import PyTree
from optjax.problems.base import Problem
from optjax.solvers import FISTA, Solver


def default_solver(problem: Problem, x0: PyTree) -> Solver:
    return FISTA()
