"""The loop: plain steps until the iterate settles, then a test by the problem, and again.

Testing costs a step or more, so it waits until the iterate moves little enough that it might pass.
The inner loop has no branches, and under `vmap` the lanes meet only at the few tests.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, Module, PyTree, static, tree
from optjax.core.control import by_lane, lane_max, while_sharing
from optjax.core.memory import require_room
from optjax.core.tracing.capture import is_users_class
from optjax.driver.progress import ProgressBar
from optjax.driver.solution import Code, History, Solution, Status
from optjax.functions import caveats_in, functions_in
from optjax.optimality import Report
from optjax.optimality.accuracy import DECISIVE, NOISE_FLOOR
from optjax.problems.base import Problem, multipliers_of, value_at_state
from optjax.solvers.base import Solver

_TRAVELLER_GRACE = 2  # a solver that still travels is given this many times as many steps before it counts as stalled
_RUNAWAY = 0.7  # an objective beyond this power of the dtype's range will overflow within a few steps
_MOST_REJECTIONS = 4  # steps in a row that leave x alone without showing that it has settled
_RISE, _RESTLESS = 1 / 4, 1e-2  # a solve has diverged if it ends so far above its start, with steps still this long
_SHORTFALL = 1e-3, 0.5  # the movement must fall by a factor in this range before the next test
_WAIT_COSTLY, _WAIT_WANDERING, _WAIT = 4, 8, 16  # one in so many of the steps so far pass between tests
_WANDERING_GAP, _LONGEST_GAP = 4, 256  # steps between early tests: the least for a wanderer, and the most for others
_PROGRESS = 0.9  # a residual must fall by this factor to count as better
_COSTLY_PATIENCE, _PATIENCE = 8, 100  # steps without progress, beyond a share of all, before a solve has stalled


class _Run(NamedTuple):
    """What changes at every step."""

    state: Any
    steps: Array
    movement: Array  # the last step's length relative to x
    rested: Array  # steps in a row that left x alone, as rejected trials do
    failure: Array  # RUNNING, or how a step left the finite numbers
    history: History | None
    best: tuple[PyTree, Array] | None  # the lowest point so far and its objective, if iterates are feasible


class _Plan(NamedTuple):
    """When to test next, and the best that tests have seen."""

    earliest: Array
    latest: Array
    threshold: Array  # on the movement
    least_residual: Array
    least_value: Array
    deadline: Array  # the step by which something must improve again
    escape: Array  # whether a test has found a way down that the solver did not
    ceiling: Array  # of the last test's leads


class Ending(Module):
    """What an eager call may have to do after the loop."""

    has_escaped: Array  # the solution is a lower point than the solver reached, from which to start again
    ceiling: Array  # if finite, the solution has converged only if its exact objective is below this
    budget: Array  # of steps
    is_feasible: Any  # whether every iterate was
    is_doubted: Any = False  # whether a lean solve has left out a search for soft directions that is needed
    was_lean: bool = static(default=False)  # if so, a stall only means that the ordinary loop must go on


def solution_of(
    solver: Solver, state: Any, x: PyTree, steps: Array, report: Report, code: Array, history: Any
) -> Solution:
    return Solution(
        x=x,
        value=report.value,
        converged=code == Code.CONVERGED,
        status=Status(code),
        steps=steps,
        residual=report.residual,
        gap=jnp.where(jnp.isnan(report.gap), jnp.inf, report.gap),
        dual=report.dual,
        z=None,
        history=history,
        state=state,
        method=type(solver).__name__,
    )


class Loop:
    """One solve, from the state of a solver that is `prepared_for` it to a `Solution`."""

    def __init__(
        self, problem: Problem, solver: Solver, state: Any, tol: Array, max_steps: Array, bar: ProgressBar | None
    ) -> None:
        self.problem, self.start, self.max_steps, self.bar = problem, state, max_steps, bar
        self.solver, self.traits = solver, solver.traits
        self.test = self.solver.stopping_test(problem, state)
        self.eps = tree.epsilon(state.x)
        self.floor = NOISE_FLOOR * self.eps * max(caveats_in(problem).prox_roundings, 1)  # of a step's relative length
        self.first_value = value_at_state(problem, state)
        self.first_size = tree.square(state.x)
        self.tol = jnp.asarray(tol, self.first_value.dtype)

    def run(self, history_length: int | None) -> tuple[Solution, Ending]:
        inf, zero = jnp.full((), jnp.inf, self.first_value.dtype), jnp.int32(0)
        if history_length is not None:
            size = 2 * 4 * history_length * inf.dtype.itemsize  # four fields, and their padded copies
            require_room(f"a history of {history_length:,} steps", size, "Lower max_steps")
        history = None if history_length is None else History(*[jnp.zeros(history_length, inf.dtype)] * 4)
        failure = jnp.where(jnp.isfinite(self.first_value), Code.RUNNING, Code.NON_FINITE)
        voids = [f.has_empty_domain() for f in functions_in(self.problem) if hasattr(f, "has_empty_domain")]
        failure = jnp.where(jnp.any(jnp.asarray(voids)), Code.INFEASIBLE, failure).astype(jnp.int32)
        comparable = self.problem.iterates_are_feasible and multipliers_of(self.start) is None
        comparable &= not caveats_in(self.problem).lacks_value
        best = (self.start.x, self.first_value) if comparable else None
        run = _Run(self.start, zero, inf, zero, failure, history, best)
        first = jnp.where(self.tol > 0, 0, self.max_steps)
        plan = _Plan(first, first, inf, inf, inf, self.max_steps, jnp.asarray(False), inf)
        report = Report(inf, inf, inf, inf, dual=multipliers_of(self.start))
        carry = run, plan, tree.tmap(jnp.asarray, report), jnp.int32(Code.RUNNING)
        carry = by_lane(carry, self.first_value < self.tol)
        # A test that differed by lane would have vmap select every leaf of the carry, at a kernel each.
        any_running = lambda pair: lane_max(pair[0][3] == Code.RUNNING)
        # A user's subclass may have an update of its own.
        workspace = None if is_users_class(self.solver) else self.solver._workspace(self.problem)
        (run, plan, report, code), _ = jax.lax.while_loop(any_running, lambda p: self._round(*p), (carry, workspace))

        x = run.state.x
        if run.best is not None:
            # Of two points that rounding cannot tell apart, the later is the nearer.
            last_value = jnp.minimum(report.value, value_at_state(self.problem, run.state))
            lower = ((code == Code.STALLED) | (code == Code.NO_ROOT)) & self._is_lower(run.best[1], last_value)
            # The gap covers the rounding of one value, and the choice has compared two.
            x, value, gap = tree.select(lower, (*run.best, 2 * report.gap), (x, report.value, report.gap))
            report = report._replace(value=value, gap=gap)
        if run.history is not None:
            last = History(report.value, report.residual, report.gap, jnp.max(run.history.passes, initial=0))
            pad = lambda entries, end: jnp.where(jnp.arange(len(entries)) < run.steps - 1, entries, end)
            history = tree.tmap(pad, run.history, last)
        if self.bar is not None:
            self.bar.finish(run.steps, self.max_steps, report.value, report.residual, code)
        solution = solution_of(self.solver, run.state, x, run.steps, report, code, history)
        ceiling = jnp.where(solution.converged, plan.ceiling, jnp.inf)
        has_escaped = plan.escape & (code == Code.STALLED)
        return solution, Ending(has_escaped, ceiling, self.max_steps, self.problem.iterates_are_feasible)

    def _round(self, carry: tuple[_Run, _Plan, Report, Array], workspace: Any) -> tuple[Any, Any]:
        run, plan, last, code = carry

        def go_on(run: _Run) -> Array:
            due = (run.steps >= plan.latest) | ((run.steps >= plan.earliest) & (run.movement <= plan.threshold))
            due &= self.solver.may_be_done(self.problem, run.state) | ((run.steps + 1) % self.traits.longest_wait == 0)
            # Under vmap a finished lane still runs this loop, so it must see that it has finished.
            return (code == Code.RUNNING) & (run.failure == Code.RUNNING) & (run.steps < self.max_steps) & ~due

        run, workspace = while_sharing(go_on, lambda run, workspace: self._step(run, workspace, last), run, workspace)
        stuck = self._is_overdue(run, plan) & self._is_at_floor(run, last) & (self.tol > 0)
        if run.best is not None:
            stuck &= ~self._is_lower(self._reached(run, plan), plan.least_value)
        # A negative tolerance spares a finished lane the costly part of the test.
        tol = jnp.where(code == Code.RUNNING, self.tol, -1)
        report = self.test(run.state, tol, (stuck | (run.steps >= self.traits.max_steps)) & (tol > 0))
        leads, report = report.leads, report._replace(leads=None)
        report = tree.tmap(lambda new, old: jnp.asarray(new, old.dtype), report, last)
        plan = self._replan(run, plan, report)
        if leads is not None and run.best is not None:
            escape, ceiling = self._is_lower(leads.value, run.best[1]), leads.ceiling.astype(plan.ceiling.dtype)
            plan = plan._replace(escape=escape | plan.escape & (run.best[1] < report.value), ceiling=ceiling)
            run = run._replace(best=tree.select(escape, tree.cast_like((leads.x, leads.value), run.best), run.best))
        verdict = self._verdict(run, report, stuck & self._is_overdue(run, plan))
        report, code = tree.select(code == Code.RUNNING, (report, verdict), (last, code))
        return (run, plan, report, code), workspace

    def _is_lower(self, value: Array, other: Array) -> Array:
        return value + NOISE_FLOOR * self.eps * jnp.abs(value) < other

    def _reached(self, run: _Run, plan: _Plan) -> Array:
        """The objective by which the solver's progress is judged. A lower one that a walk has found would hide it."""
        assert run.best is not None
        return jnp.where(plan.escape, value_at_state(self.problem, run.state), run.best[1])

    def _is_overdue(self, run: _Run, plan: _Plan) -> Array:
        # With bad scaling a plain step is lost in rounding while the solver still travels, and may yet get further.
        travels = (run.best is not None and not self.traits.wanders) & (run.movement > self.floor)
        return jnp.where(travels, run.steps // _TRAVELLER_GRACE, run.steps) >= plan.deadline

    def _is_at_floor(self, run: _Run, report: Report) -> Array:
        movement = jnp.inf if self.traits.wanders else run.movement
        return jnp.minimum(report.stationarity, movement) <= self.floor

    def _step(self, run: _Run, workspace: Any, last: Report) -> tuple[_Run, Any]:
        if workspace is None:
            state = self.solver.update(self.problem, run.state)
        else:
            state, workspace = self.solver._update_in(self.problem, run.state, workspace)
        value = value_at_state(self.problem, state)
        size, shift = tree.rough_totals(lambda new, old: (tree.abs2(new), tree.abs2(new - old)), state.x, run.state.x)
        finite = jnp.isfinite(value + size) & (value > -(jnp.finfo(value.dtype).max ** _RUNAWAY))
        overflowed = ~jnp.isnan(value + size) | self._has_risen(value_at_state(self.problem, run.state))
        overflowed &= self.first_size < jnp.inf
        failure = jnp.where(finite, Code.RUNNING, jnp.where(overflowed, Code.DIVERGED, Code.NON_FINITE))

        rested = jnp.where(shift == 0, run.rested + 1, 0)
        movement = jnp.sqrt(tree.ratio(shift, size + self.eps * self.first_size)).astype(run.movement.dtype)
        movement = jnp.where((shift == 0) & (rested < _MOST_REJECTIONS), run.movement, movement)

        state, steps, history = tree.select(finite, state, run.state), run.steps + finite, run.history
        if history is not None and len(history.value):
            report = self.test(state, None)
            passes = history.passes[jnp.maximum(run.steps - 1, 0)]
            passes += self.solver.passes_taken(self.problem, run.state, state)
            entry = History(report.value, report.residual, report.gap, passes.astype(history.passes.dtype))
            history = tree.tmap(lambda entries, new: entries.at[run.steps].set(new), history, entry)
        if self.bar is not None:
            self.bar.tick(steps, self.max_steps, value, last.residual)
        best = run.best and tree.select(finite & (value < run.best[1]), (state.x, value), run.best)
        return _Run(state, steps, movement, rested, failure.astype(jnp.int32), history, best), workspace

    def _has_risen(self, value: Array) -> Array:
        return self.problem.iterates_are_feasible & (value - self.first_value > _RISE * jnp.abs(self.first_value))

    def _replan(self, run: _Run, plan: _Plan, report: Report) -> _Plan:
        steps = run.steps
        # The residual falls roughly as the movement does, which says how much further that has to fall.
        shortfall = jnp.clip(jnp.nan_to_num(self.tol / report.residual), *_SHORTFALL)
        threshold = jnp.where(jnp.isfinite(run.movement), run.movement * shortfall, self.tol)
        threshold = jnp.where(run.movement > DECISIVE * self.tol, self.tol, threshold)
        earliest = steps + 1 + jnp.where(report.costly, steps // _WAIT_COSTLY, steps // _WAIT)
        latest = jnp.maximum(2 * steps, _LONGEST_GAP)
        if self.traits.wanders:
            earliest = latest = steps + _WANDERING_GAP + steps // _WAIT_WANDERING
        if self.traits.costly_steps:
            earliest = latest = steps + 1 + steps // _WAIT
        value = report.value if run.best is None else self._reached(run, plan)
        improved = (report.residual < _PROGRESS * plan.least_residual) | self._is_lower(value, plan.least_value)
        patience: Any = _COSTLY_PATIENCE if self.traits.costly_steps else _PATIENCE
        patience += steps if self.traits.wanders else steps // _WAIT_WANDERING
        deadline = jnp.where(improved, steps + patience, plan.deadline)
        next_deadline = jnp.where(steps < deadline, deadline, _TRAVELLER_GRACE * deadline)
        return plan._replace(
            earliest=earliest,
            latest=jnp.where(self._is_at_floor(run, report), jnp.clip(next_deadline, steps + 1, latest), latest),
            threshold=jnp.maximum(threshold, NOISE_FLOOR * self.eps),
            least_residual=jnp.where(improved, jnp.fmin(report.residual, plan.least_residual), plan.least_residual),
            least_value=jnp.where(improved, jnp.fmin(value, plan.least_value), plan.least_value),
            deadline=deadline,
        )

    def _verdict(self, run: _Run, report: Report, stalled: Array) -> Array:
        spent = run.steps >= self.max_steps
        outcomes = [
            (run.failure != Code.RUNNING, run.failure),
            (~jnp.isfinite(report.stationarity), Code.NON_FINITE),
            ((report.residual <= self.tol) & ~(report.local & (run.movement > self.tol)), Code.CONVERGED),
            (report.infeasible, Code.INFEASIBLE),
            (report.unbounded, Code.DIVERGED),
            (stalled & report.no_root, Code.NO_ROOT),
            (stalled | report.stalled & (self.tol > 0), Code.STALLED),
            (spent & self._has_risen(report.value) & (report.stationarity > _RESTLESS), Code.DIVERGED),
            (spent, Code.MAX_STEPS),
        ]
        code = jnp.int32(Code.RUNNING)
        for applies, outcome in reversed(outcomes):
            code = jnp.where(applies, jnp.int32(outcome), code)
        return code
