"""The solver that `solver=None` stands for."""

import math
from typing import Any

import jax

from optjax import solvers
from optjax.core import tree
from optjax.core.tree import PyTree
from optjax.linalg.spectral import as_matrix
from optjax.optimality.penalised import as_penalised
from optjax.optimality.splitting import Splitting
from optjax.problems.base import Problem
from optjax.problems.composite import Composite
from optjax.problems.consensus import Consensus
from optjax.problems.feasibility import Feasibility
from optjax.prox import Nuclear
from optjax.solvers.base import Solver, is_unpenalised, solver_of
from optjax.solvers.splitting.admm import arrange
from optjax.solvers.splitting.dual_ascent import is_diagonal
from optjax.solvers.splitting.kkt import is_direct
from optjax.solvers.splitting.normal_equations import LARGEST_FACTOR

# With fewer entries of data than this, a pass costs less than the work of avoiding one.
_SMALL = 10_000


def choose(problem: Problem, x0: PyTree, state: Any, unrolled: bool = False) -> tuple[Problem, Solver]:
    """A solver, and the problem with its terms sorted into `f` and `g` as that solver needs them."""
    given = problem
    problem = problem._sorted() if isinstance(problem, Composite) and not isinstance(problem, Consensus) else problem
    if state is None:
        return problem, _by_structure(problem, x0, unrolled)
    # A state names its solver, so that it can be resumed whatever the default has become.
    solver = solver_of(state)
    if not isinstance(solver, solvers.LBFGS) and isinstance(given, Composite) and given.f.smooth and given.g.has_prox:
        problem = given  # as the solver that the user named saw it
    return problem, solver or _by_structure(problem, x0, unrolled)


def _by_structure(problem: Problem, x0: PyTree, unrolled: bool) -> Solver:
    if isinstance(problem, Feasibility):
        return solvers.AlternatingProjections()
    if isinstance(problem, Composite) and problem.f.smooth and problem.g.has_prox:
        return _for_smooth_loss(problem, x0, unrolled)
    form = problem._splitting()
    rows = tree.size(jax.eval_shape(form.image, x0))
    if is_direct(problem) and tree.size(x0) + rows <= LARGEST_FACTOR:
        return solvers.KKT()
    arranged = arrange(form)
    if arranged is not None and _is_factorable(arranged, x0):
        return solvers.ADMM()
    return solvers.DualAscent() if form.coupled.terms and is_diagonal(form) else solvers.PrimalDual()


def _for_smooth_loss(problem: Composite, x0: PyTree, unrolled: bool) -> Solver:
    if is_unpenalised(problem):
        return solvers.LBFGS()
    if unrolled:
        return solvers.FISTA()
    if type(problem.g) is Nuclear and min(as_matrix(problem.g, x0)[0].shape) >= 100:
        return solvers.LowRankFISTA()
    model = as_penalised(problem.f, problem.g, x0)
    if model is not None and (model.loss.intercept or math.prod(model.loss.A.shape) >= _SMALL):
        return solvers.WorkingSet()
    return solvers.FISTA()


def _is_factorable(form: Splitting, x: PyTree) -> bool:
    """Whether ADMM's linear system has a small side."""
    terms = [*form.coupled.terms, *form.smooth.summands()]
    if tree.size(x) <= LARGEST_FACTOR:
        return True
    rows = [jax.eval_shape(term.linear_map, x) for term in terms if term.outer_function() is not term]
    return tree.size(rows) <= LARGEST_FACTOR and all(term.outer_function().separable for term in form.smooth.summands())
