"""Derivatives of a solution. The loop itself runs with none, and they are attached afterwards."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, lane_max, overrides, tree
from optjax.core.autodiff import graft
from optjax.core.differences import exactly
from optjax.core.modes import lenient
from optjax.driver.solution import Solution
from optjax.problems.base import Problem, multipliers_of
from optjax.solvers.base import Solver

_Answer = tuple[PyTree, PyTree, Array]  # x, dual, value


@jax.custom_jvp
def _solves(problem: Any, answer: _Answer) -> _Answer:
    """`answer`, seen as a function of the problem that it solves."""
    return answer


@lenient
def _solves_jvp(primals: tuple[Any, _Answer], tangents: tuple[Any, Any]) -> tuple[_Answer, _Answer]:
    problem, change = primals[0], tangents[0]
    answer = _solves(*primals)  # the recursion is what gives higher derivatives
    with exactly():
        return answer, tree.cast_like(problem.solution_tangents(answer[0], answer[1], change), answer)


_solves.defjvp(_solves_jvp, symbolic_zeros=True)


def implicit(problem: Problem, solver: Solver, solution: Solution) -> Solution:
    """Differentiate the optimality conditions at the solution."""
    has_own = overrides(problem, Problem, "solution_tangents")
    conditions = problem if has_own or not (problem.analysis.terms or problem.analysis.splitting) else problem.analysis
    if not has_own:
        conditions = solver.optimality_conditions(problem, solution.state) or conditions
    x, dual, value = _solves(conditions, (solution.x, solution.dual, solution.value))
    return solution._replace(x=x, dual=dual, value=value)


def unrolled(problem: Problem, solver: Solver, start: Any, solution: Solution, max_steps: int) -> Solution:
    """Differentiate a replay of the steps that the solve took, in memory that grows as `√max_steps`."""
    width = max(math.isqrt(max_steps), 1)
    longest = lane_max(solution.steps)

    def guarded(advance: Any) -> Any:
        return jax.checkpoint(lambda state, at: (jax.lax.cond(at < longest, advance, lambda s, _: s, state, at), None))

    def step(state: Any, at: Array) -> Any:
        return tree.select(at < solution.steps, solver.update(problem, state), state)

    def block(state: Any, at: Array) -> Any:
        return jax.lax.scan(guarded(step), state, at + jnp.arange(width))[0]

    state = jax.lax.scan(guarded(block), start, jnp.arange(0, max_steps, width))[0]
    replayed = state.x, multipliers_of(state), problem.value_inside(state.x), state
    # The numbers stay the very ones that were tested.
    x, dual, value, state = graft((solution.x, solution.dual, solution.value, solution.state), replayed)
    return solution._replace(x=x, dual=dual, value=value, state=state)
