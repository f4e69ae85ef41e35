"""The compiled part of a solve, which is the same however it is called:

analyse once -> choose a solver -> loop -> attach the derivative
"""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.backends.compiling import jit
from optjax.backends.lanes import in_batches
from optjax.core import Array, PyTree
from optjax.core.meshes import on_any_mesh
from optjax.driver import derivatives, failures, flattening
from optjax.driver.choice import choose
from optjax.driver.loop.rounds import run_tested, run_untested
from optjax.driver.loop.stepping import Stepper
from optjax.driver.resuming import resume
from optjax.driver.solution import Solution
from optjax.functions import caveats_in
from optjax.problems import Problem
from optjax.solvers.base import Solver, require_needs
from optjax.solvers.least_squares.gram import direct_start

DEFAULT_BUDGET = -1  # stands for the solver's own, in the same compiled code as any other max_steps


class Mode(NamedTuple):
    """What a solve is compiled for."""

    diff: str
    length: int | None  # of the history, or of the steps to unroll
    history: bool
    progress: bool
    is_named: bool  # whether the user chose the solver
    is_tested: bool  # False if tol is known to be 0
    version: Hashable


class Origin(NamedTuple):
    """Where a solve begins: in `state` if there is one, and otherwise at `x0`."""

    x0: PyTree
    state: Any
    key: Array | None

    def first_state(self, problem: Problem, solver: Solver, prepared: Solver) -> Any:
        if self.state is None:
            return solver.init(problem, self.x0, key=self.key)
        return resume(problem, solver, prepared, self.state, self.key)


@functools.partial(jit, static_argnames=("mode",))
def compiled_solve(*arguments: Any, mode: Mode) -> Solution:
    """Takes the problem, the solver or None, x0, the state or None, the key, tol and the budget of steps."""
    with jax.default_matmul_precision("highest"):
        return on_any_mesh(functools.partial(_solve, mode))(*arguments)


def _solve(mode: Mode, problem: Problem, solver: Any, x0: PyTree, state: Any, key: Any, tol: Any, budget: Any) -> Any:
    problem, origin = problem.analysed(x0), Origin(x0, state, key)
    if not mode.is_named:
        problem, solver = choose(problem, x0, solver, unrolled=mode.diff == "unroll")
    require_needs(solver, problem)
    if mode.diff == "unroll" and not solver.traits.unrolls:
        raise TypeError(f'{type(solver).__name__} needs diff="implicit". To unroll, take FISTA, or Newton for a root')
    if mode.length == DEFAULT_BUDGET:
        mode = mode._replace(length=solver.traits.max_steps)
    tol = jax.lax.stop_gradient(tol)
    max_steps = jnp.where(budget == DEFAULT_BUDGET, solver.traits.max_steps, budget).astype(jnp.int32)

    # The loop runs with no derivatives. A transformation drops a problem's analysis, so that is passed beside it.
    fixed_problem, analysis, fixed_solver = jax.lax.stop_gradient((problem, problem.analysis, solver))
    lanes = None if mode.progress else solver.traits.lanes(problem, x0)
    arguments = fixed_problem, analysis, fixed_solver, jax.lax.stop_gradient(origin), tol, max_steps
    # A user's solver may close over a value that is being differentiated.
    found = jax.lax.stop_gradient(in_batches(functools.partial(_iterate, mode), lanes, *arguments))

    fixed_problem = fixed_problem.analysed(None, analysis)
    if mode.is_tested or mode.history:
        found = failures.unless_refuted(fixed_problem, fixed_solver, found, tol)
    solution = failures.without_false_answer(found._replace(**_answer(fixed_problem, found)))
    if caveats_in(problem).may_refuse:
        solution = failures.with_finite_iterate(solution, jax.lax.stop_gradient(x0))

    is_sound = failures.has_derivative(solution, is_budgeted=(budget != DEFAULT_BUDGET) | (tol == 0))
    if mode.diff == "implicit":
        inputs: Any = problem, problem.analysis, fixed_solver, found
        solution = failures.with_derivatives(solution, _by_conditions, inputs, is_sound)
    else:
        inputs = problem, problem.analysis, solver, found, origin
        solution = failures.with_derivatives(solution, functools.partial(_by_steps, mode, tol), inputs, is_sound)
    return solution._replace(value=solution.value * jnp.nan) if caveats_in(problem).lacks_value else solution


def _iterate(
    mode: Mode, problem: Problem, analysis: Any, solver: Solver, origin: Origin, tol: Array, max_steps: Array
) -> Solution:
    def run(problem: Problem, x0: PyTree, state: Any) -> Solution:
        return _run_loop(mode, problem, solver, Origin(x0, state, origin.key), tol, max_steps)

    problem = problem.analysed(None, analysis)
    if flattening.is_worthwhile(problem, solver, origin.x0, origin.state):
        return flattening.on_one_vector(run, problem, solver, origin.x0, origin.state)
    return run(problem, origin.x0, origin.state)


def _run_loop(mode: Mode, problem: Problem, solver: Solver, origin: Origin, tol: Array, max_steps: Array) -> Solution:
    prepared = solver.prepared_for(problem, tol)
    is_implicit = mode.diff == "implicit"
    if is_implicit and mode.is_tested and not mode.is_named and origin.state is None:
        origin = origin._replace(x0=direct_start(problem, origin.x0, (tol > 0) & (max_steps > 0)))
    start = origin.first_state(problem, solver, prepared)
    test = None
    if mode.is_tested or mode.history:
        test = problem.informed_by(functools.partial(prepared.evidence, problem)).stopping_test(start)
    stepper = Stepper(problem, prepared, start, max_steps, test, mode.length if mode.history else None, mode.progress)
    if not mode.is_tested:
        return run_untested(stepper)
    # An unrolled derivative replays the updates alone.
    return run_tested(stepper, tol, may_restart=is_implicit, key=origin.key)


def _by_conditions(problem: Problem, analysis: Any, solver: Solver, found: Solution) -> dict[str, PyTree]:
    problem = problem.analysed(None, analysis)
    return _answer(problem, derivatives.implicit(problem, solver, found))


def _by_steps(
    mode: Mode, tol: Array, problem: Problem, analysis: Any, solver: Solver, found: Solution, origin: Origin
) -> dict[str, PyTree]:
    assert mode.length is not None
    problem = problem.analysed(None, analysis)
    prepared = solver.prepared_for(problem, tol)
    start = origin.first_state(problem, solver, prepared)
    replayed = derivatives.unrolled(problem, prepared, start, found, mode.length)
    return _answer(problem, replayed) | {"state": replayed.state}


def _answer(problem: Problem, solution: Solution) -> dict[str, PyTree]:
    """The fields of `solution` that have derivatives, as the user gets them."""
    as_solved = {name: getattr(solution, name) for name in failures.ANSWER}
    return as_solved | problem.solution_fields(solution.x, solution.dual)
