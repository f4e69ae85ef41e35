"""The solver that `solver=None` stands for."""

from typing import Any

import jax

from optjax import solvers
from optjax.core import tree
from optjax.core.tree import PyTree
from optjax.problems.base import Problem
from optjax.problems.composite import Composite
from optjax.problems.consensus import Consensus
from optjax.problems.feasibility import Feasibility
from optjax.problems.splitting import Splitting
from optjax.solvers.admm import arrange
from optjax.solvers.base import Solver, is_unpenalised
from optjax.solvers.dual_ascent import is_diagonal
from optjax.solvers.kkt import is_direct
from optjax.solvers.normal_equations import LARGEST_FACTOR


def choose(problem: Problem, x0: PyTree, state: Any) -> tuple[Problem, Solver]:
    """A solver, and the problem with its terms sorted into `f` and `g` as that solver needs them."""
    problem = problem._sorted() if isinstance(problem, Composite) and not isinstance(problem, Consensus) else problem
    if state is None:
        return problem, _by_structure(problem, x0)
    # A state names its solver, so that it can be resumed whatever the default has become.
    maker = getattr(solvers, type(state).__name__.removesuffix("State").removeprefix("Consensus"), None)
    return problem, _by_structure(problem, x0) if maker is None or maker is solvers.Optax else maker()


def _by_structure(problem: Problem, x0: PyTree) -> Solver:
    if isinstance(problem, Feasibility):
        return solvers.AlternatingProjections()
    if isinstance(problem, Composite) and problem.f.smooth and problem.g._has_prox:
        return solvers.LBFGS() if is_unpenalised(problem) else solvers.FISTA()
    form = problem._splitting()
    rows = tree.size(jax.eval_shape(form.image, x0))
    if is_direct(problem) and tree.size(x0) + rows <= LARGEST_FACTOR:
        return solvers.KKT()
    arranged = arrange(form)
    if arranged is not None and _is_factorable(arranged, x0):
        return solvers.ADMM()
    return solvers.DualAscent() if form.coupled.terms and is_diagonal(form) else solvers.PrimalDual()


def _is_factorable(form: Splitting, x: PyTree) -> bool:
    """Whether ADMM's linear system has a small side."""
    terms = [*form.coupled.terms, *form.smooth._summands()]
    if tree.size(x) <= LARGEST_FACTOR:
        return True
    rows = [jax.eval_shape(term._image, x) for term in terms if term._outer() is not term]
    return tree.size(rows) <= LARGEST_FACTOR and all(term._outer().separable for term in form.smooth._summands())
