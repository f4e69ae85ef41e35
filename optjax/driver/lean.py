"""The loop of an eager call's first try, which compiles sooner because it knows only how to succeed.

It tests after every step. At anything unusual it ends as stalled, and the call goes on in the ordinary loop.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, tree
from optjax.driver.loop import Ending, solution_of
from optjax.driver.solution import Code, Solution
from optjax.optimality import Report
from optjax.problems.base import Problem
from optjax.solvers.base import Solver

_MOST_STEPS = 24  # a solve that takes more may have stalled


def run_lean(problem: Problem, solver: Solver, start: Any, tol: Array, max_steps: Array) -> tuple[Solution, Ending]:
    test, tol = solver.stopping_test(problem, start), jnp.asarray(tol, start.value.dtype)

    def step_and_test(carry: tuple[Any, Array, Array, Report, Array]) -> tuple[Any, Array, Array, Report, Array]:
        pair, steps, due, last, _ = carry
        pair = jax.lax.fori_loop(steps, due, lambda _, pair: solver._update_in(problem, *pair), pair)
        report = tree.cast_like(test(pair[0], tol)._replace(leads=None), last)
        is_unusual = report.stalled | ~jnp.isfinite(report.value + report.stationarity) | (due >= _MOST_STEPS)
        code = jnp.where(is_unusual, Code.STALLED, jnp.where(due >= max_steps, Code.MAX_STEPS, Code.RUNNING))
        code = jnp.where((report.residual <= tol) & jnp.isfinite(report.value), Code.CONVERGED, code)
        return pair, due, due + 1, report, code.astype(jnp.int32)

    inf, first = jnp.full_like(tol, jnp.inf), jnp.int32(~solver.may_be_done(problem, start) & (max_steps > 0))
    blank = tree.tmap(jnp.asarray, Report(inf, inf, inf, inf))
    carry = (start, solver._workspace(problem)), jnp.int32(0), first, blank, jnp.int32(Code.RUNNING)
    (state, _), steps, _, report, code = jax.lax.while_loop(lambda c: c[4] == Code.RUNNING, step_and_test, carry)
    solution = solution_of(solver, state, state.x, steps, report, code, None)
    return solution, Ending(jnp.asarray(False), inf, max_steps, problem.iterates_are_feasible, was_lean=True)
