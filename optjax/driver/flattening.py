"""Running a solver that ignores the structure of x on one vector, so that the loop does not grow with the leaves."""

from collections.abc import Callable
from typing import Any

import jax

from optjax.core import PyTree, tree
from optjax.core.tracing.capture import is_users_class
from optjax.driver.solution import Solution
from optjax.optimality.composite.entries import OfEntries, as_vector, loses_nothing_as_vector
from optjax.problems import Composite
from optjax.solvers.base import Solver


def is_worthwhile(problem: Any, solver: Solver, x0: PyTree, state: Any) -> bool:
    """Such a solver names the `fields_like_x` of its state."""
    fields = getattr(solver, "fields_like_x", ())
    if not fields or is_users_class(solver) or is_users_class(problem) or len(jax.tree.leaves(x0)) == 1:
        return False
    has_its_state = state is None or all(hasattr(state, name) for name in fields)
    return has_its_state and loses_nothing_as_vector(problem.f, problem.g, x0)


def on_one_vector(run: Callable[..., Solution], problem: Any, solver: Any, x0: PyTree, state: Any) -> Solution:
    """`run(problem, x0, state)`."""
    entries, unravel = tree.ravel_real(x0)

    def converted(state: Any, convert: Callable[[PyTree], PyTree]) -> Any:
        return state._replace(**{name: convert(getattr(state, name)) for name in solver.fields_like_x})

    flat_problem = Composite(OfEntries(problem.f, tree.shapes_of(x0))).analysed(entries)
    solution = run(flat_problem, entries, None if state is None else converted(state, as_vector))
    return solution._replace(x=unravel(solution.x), state=converted(solution.state, unravel))
