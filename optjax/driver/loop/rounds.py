"""The loop of every solve:

    while not certified and steps remain:
        while no test is due: state = update(state)
        report = test(state)    # a failure may give a point to restart from

The inner loop has no branches, and under `vmap` the lanes meet only at the few tests.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.core.control import by_lane, lane_count, lane_max
from optjax.driver.loop.schedule import Schedule, Scheduler
from optjax.driver.loop.stepping import Run, Stepper
from optjax.driver.loop.verdict import Measures, as_solution, verdict
from optjax.driver.solution import Code, Solution
from optjax.optimality import Report
from optjax.optimality.accuracy import is_lower
from optjax.problems.base import multipliers_of, value_at_state


class _Lowest(NamedTuple):
    """The lowest point that a test has seen."""

    x: PyTree
    value: Array


class _Round(NamedTuple):
    run: Run
    schedule: Schedule
    measures: Measures  # of the last test
    lowest: _Lowest | None  # None where the objectives of two iterates cannot be compared
    code: Array


def run_untested(stepper: Stepper) -> Solution:
    """All of the steps, with no certificate."""
    run, _ = stepper.advance(stepper.first_run(), stepper.first_workspace(), lambda _: True)
    report = stepper.cheap_report(run)
    return as_solution(stepper, run, Measures.of(report), verdict(stepper, run, report, tol=0, is_stuck=False))


def run_tested(stepper: Stepper, tol: Array, may_restart: bool, key: Array | None) -> Solution:
    """Steps and tests, until there is a verdict."""
    problem, solver, start = stepper.problem, stepper.solver, stepper.start
    tol = jnp.asarray(tol, stepper.first_value.dtype)
    scheduler = Scheduler(stepper, tol)

    def one_round(before: _Round, workspace: PyTree) -> tuple[_Round, PyTree]:
        # Under vmap a finished lane still runs this, so it must take no step and keep its result.
        # For a lone solve the condition is a constant, and the compiler drops all that depends on it.
        is_running = (before.code == Code.RUNNING) | (lane_count(before.code) == 1)
        goes_on = lambda run: is_running & ~scheduler.is_due(before.schedule, run)
        run, workspace = stepper.advance(before.run, workspace, goes_on, before.measures.residual)

        is_stuck = scheduler.is_stuck(before.schedule, run)
        is_last = is_running & (tol > 0) & (is_stuck | (run.steps >= solver.traits.max_steps))
        # A negative tolerance spares a finished lane the costly part of the test.
        report = stepper.test(run.state, jnp.where(is_running, tol, -1), is_last)
        measures = tree.cast_like(Measures.of(report), before.measures)
        schedule = scheduler.after_test(before.schedule, run, report)
        is_stuck &= scheduler.is_overdue(schedule, run)

        lowest, restart = before.lowest, report.restart if may_restart else None
        if lowest is not None:
            lowest = tree.select(measures.value < lowest.value, _Lowest(run.state.x, measures.value), lowest)
        if restart is not None:
            is_stuck &= jnp.logical_not(restart.has_fallen)
        code = jnp.where(is_running, verdict(stepper, run, report, tol, is_stuck), before.code)
        if restart is not None:
            # Going uphill off a plateau is tried once: a return to it sets no record.
            is_record = is_lower(measures.value, before.schedule.least_value, stepper.eps)
            is_wanted = (code == Code.RUNNING) & restart.is_wanted & (is_record | jnp.logical_not(restart.is_uphill))
            is_on_its_way = (run.movement > tol) & ~is_last
            restart = restart._replace(is_wanted=is_wanted, is_optional=restart.is_optional | is_on_its_way)
            restarted = solver.restarted(problem, run.state, restart, key)
            run = run._replace(state=tree.select(code == Code.RUNNING, restarted, run.state))
        measures = tree.select(is_running, measures, before.measures)
        return _Round(run, schedule, measures, lowest, code), workspace

    lowest = _Lowest(start.x, stepper.first_value) if scheduler.descends else None
    unknown = jnp.full_like(tol, jnp.inf)
    measures = Measures.of(Report(unknown, unknown, unknown, unknown, dual=multipliers_of(start)))
    first = _Round(stepper.first_run(), scheduler.first(), measures, lowest, jnp.int32(Code.RUNNING))
    first = by_lane(first, stepper.first_value < tol)

    # A condition that differed by lane would have vmap select every leaf of the carry, at a kernel each.
    is_any_running = lambda carry: lane_max(carry[0].code == Code.RUNNING)
    last, _ = jax.lax.while_loop(is_any_running, lambda carry: one_round(*carry), (first, stepper.first_workspace()))
    solution = as_solution(stepper, last.run, last.measures, last.code)
    return solution if last.lowest is None else _at_lowest_if_stuck(stepper, solution, last.lowest)


def _at_lowest_if_stuck(stepper: Stepper, solution: Solution, lowest: _Lowest) -> Solution:
    code = solution.status.code
    is_stuck = (code == Code.STALLED) | (code == Code.NO_ROOT)
    # Of two points that rounding cannot tell apart, the later is the nearer.
    last_value = jnp.minimum(solution.value, value_at_state(stepper.problem, solution.state))
    goes_back = is_stuck & is_lower(lowest.value, last_value, stepper.eps)
    # The gap covers the rounding of one value, and the choice has compared two.
    earlier = {"x": lowest.x, "value": lowest.value, "gap": 2 * solution.gap}
    later = {"x": solution.x, "value": solution.value, "gap": solution.gap}
    return solution._replace(**tree.select(goes_back, earlier, later))
