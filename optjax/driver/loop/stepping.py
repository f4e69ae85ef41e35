"""A solver's updates, with what the driver notes of each: how far it moved, and whether it stayed finite."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import Array, tree
from optjax.core.control import while_sharing
from optjax.core.memory import require_room
from optjax.core.tracing.capture import is_users_class
from optjax.driver.loop.progress import ProgressBar
from optjax.driver.solution import Code, History
from optjax.functions import functions_in
from optjax.optimality import Report
from optjax.problems.base import Problem, multipliers_of, value_at_state
from optjax.solvers.base import Solver

_RUNAWAY = 0.7  # an objective beyond this power of the dtype's range will overflow within a few steps
_MOST_REJECTIONS = 4  # steps in a row that leave x alone without showing that it has settled
_RISE = 1 / 4  # of the first objective: a solve that ends so far above it may have diverged


class Run(NamedTuple):
    """What changes at every step."""

    state: Any
    steps: Array
    movement: Array  # the last step's length relative to x
    rejections: Array  # steps in a row that left x alone
    failure: Array  # RUNNING, or how a step left the finite numbers
    history: History | None


class Stepper:
    """Takes the steps of a solver that is `prepared_for` the problem, from the state `start`."""

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        start: Any,
        max_steps: Array,
        test: Any,
        history: int | None,
        progress: bool,
    ) -> None:
        """`test` is the stopping test, or None if nothing calls it. `history` is the length of the one to record."""
        self.problem = problem
        self.solver = solver
        self.start = start
        self.max_steps = max_steps
        self.test = test
        self.history_length = history
        self.bar = ProgressBar(type(solver).__name__) if progress else None
        self.eps = tree.epsilon(start.x)
        self.first_value = value_at_state(problem, start)
        self.first_size = tree.square(start.x)

    def first_run(self) -> Run:
        failure = jnp.where(jnp.isfinite(self.first_value), Code.RUNNING, Code.NON_FINITE)
        is_empty = [f.has_empty_domain() for f in functions_in(self.problem) if hasattr(f, "has_empty_domain")]
        failure = jnp.where(jnp.any(jnp.asarray(is_empty)), Code.INFEASIBLE, failure)
        return Run(
            state=self.start,
            steps=jnp.int32(0),
            movement=jnp.full((), jnp.inf, self.first_value.dtype),
            rejections=jnp.int32(0),
            failure=failure.astype(jnp.int32),
            history=self._blank_history(),
        )

    def first_workspace(self) -> Any:
        # A user's subclass may have an update of its own.
        return None if is_users_class(self.solver) else self.solver._workspace(self.problem)

    def advance(
        self, run: Run, workspace: Any, goes_on: Callable[[Run], Any], residual: Any = jnp.inf
    ) -> tuple[Run, Any]:
        """Steps for as long as `goes_on`, none fails and some remain. `residual` is for the progress bar."""
        may_step = lambda run: (run.failure == Code.RUNNING) & (run.steps < self.max_steps) & goes_on(run)
        return while_sharing(may_step, lambda run, workspace: self._step(run, workspace, residual), run, workspace)

    def has_risen(self, value: Array) -> Array:
        return self.problem.iterates_are_feasible & (value - self.first_value > _RISE * jnp.abs(self.first_value))

    def cheap_report(self, run: Run) -> Report:
        """What a history records, if there is one. Otherwise only what the state knows."""
        if self.history_length is not None:
            return self.test(run.state, None)
        value = value_at_state(self.problem, run.state)
        unknown = jnp.full_like(value, jnp.inf)
        return Report(value, unknown, unknown, jnp.minimum(run.movement, 1), dual=multipliers_of(run.state))

    def _step(self, run: Run, workspace: Any, residual: Any) -> tuple[Run, Any]:
        if workspace is None:
            state = self.solver.update(self.problem, run.state)
        else:
            state, workspace = self.solver._update_in(self.problem, run.state, workspace)
        value = value_at_state(self.problem, state)
        size, shift = tree.rough_totals(lambda new, old: (tree.abs2(new), tree.abs2(new - old)), state.x, run.state.x)
        is_finite = jnp.isfinite(value + size) & (value > -(jnp.finfo(value.dtype).max ** _RUNAWAY))

        has_overflowed = ~jnp.isnan(value + size) | self.has_risen(value_at_state(self.problem, run.state))
        has_diverged = has_overflowed & (self.first_size < jnp.inf)
        failure = jnp.where(is_finite, Code.RUNNING, jnp.where(has_diverged, Code.DIVERGED, Code.NON_FINITE))

        rejections = jnp.where(shift == 0, run.rejections + 1, 0)
        is_rejected = (shift == 0) & (rejections < _MOST_REJECTIONS)
        # The start's size sets a floor, or a solution at 0 could never be near.
        movement = jnp.sqrt(tree.ratio(shift, size + self.eps * self.first_size)).astype(run.movement.dtype)

        after = Run(
            state=tree.select(is_finite, state, run.state),
            steps=run.steps + is_finite,
            movement=jnp.where(is_rejected, run.movement, movement),
            rejections=rejections,
            failure=failure.astype(jnp.int32),
            history=None,
        )
        if self.bar is not None:
            self.bar.tick(after.steps, self.max_steps, value, residual)
        return after._replace(history=self._recorded(run, after.state)), workspace

    def _blank_history(self) -> History | None:
        if self.history_length is None:
            return None
        dtype = self.first_value.dtype
        size = 2 * 4 * self.history_length * dtype.itemsize  # four fields, and their padded copies
        require_room(f"a history of {self.history_length:,} steps", size, "Lower max_steps")
        return History(*[jnp.zeros(self.history_length, dtype)] * 4)

    def _recorded(self, before: Run, state: Any) -> History | None:
        history = before.history
        if history is None or not self.history_length:
            return history
        report = self.test(state, None)
        passes = history.passes[jnp.maximum(before.steps - 1, 0)]
        passes += self.solver.passes_taken(self.problem, before.state, state)
        entry = History(report.value, report.residual, report.gap, passes.astype(history.passes.dtype))
        return tree.tmap(lambda entries, new: entries.at[before.steps].set(new), history, entry)
