"""When to test, and when to give up.

A test costs a step or more, so it waits until the iterate moves little enough that it might pass.
"""

from typing import NamedTuple

import jax.numpy as jnp

from optjax.core import Array
from optjax.driver.loop.stepping import Run, Stepper
from optjax.functions import caveats_in
from optjax.optimality import Report
from optjax.optimality.accuracy import DECISIVE, NOISE_FLOOR, is_lower
from optjax.problems.base import multipliers_of, value_at_state

_SHORTFALL = 1e-3, 0.5  # the movement must fall by a factor in this range before the next test
_WAIT_COSTLY, _WAIT_WANDERING, _WAIT = 4, 8, 16  # one in so many of the steps so far pass between tests
_WANDERING_GAP = 4  # steps between the early tests of a solver whose movement says nothing
_PROGRESS = 0.9  # a residual must fall by this factor to count as better
_COSTLY_PATIENCE, _PATIENCE = 8, 100  # steps without progress, beyond a share of all, before a solve has stalled
_GRACE = 2  # a solver that still moves is given this many times as many steps


class Schedule(NamedTuple):
    earliest: Array  # the step of the next test, if the movement is down to the threshold
    latest: Array  # and if it is not
    threshold: Array
    least_residual: Array
    least_value: Array
    deadline: Array  # the step by which one of those two must improve again
    stationarity: Array  # at the last test


class Scheduler:
    def __init__(self, stepper: Stepper, tol: Array) -> None:
        self.stepper = stepper
        self.tol = tol
        self.traits = stepper.solver.traits
        problem, caveats = stepper.problem, caveats_in(stepper.problem)
        # A step that is this short beside x is only rounding.
        self.floor = NOISE_FLOOR * stepper.eps * max(caveats.prox_roundings, 1)
        # Whether a lower objective means a better point.
        self.descends = problem.iterates_are_feasible and multipliers_of(stepper.start) is None
        self.descends &= not caveats.lacks_value

    def first(self) -> Schedule:
        unknown = jnp.full_like(self.tol, jnp.inf)
        step = jnp.where(self.tol > 0, 0, self.stepper.max_steps)
        return Schedule(
            earliest=step,
            latest=step,
            threshold=unknown,
            least_residual=unknown,
            least_value=unknown,
            deadline=self.stepper.max_steps,
            stationarity=unknown,
        )

    def is_due(self, schedule: Schedule, run: Run) -> Array:
        has_settled = (run.steps >= schedule.earliest) & (run.movement <= schedule.threshold)
        may_pass = self.stepper.solver.may_be_done(self.stepper.problem, run.state)
        is_overruled = (run.steps + 1) % self.traits.longest_wait == 0
        return (has_settled | (run.steps >= schedule.latest)) & (may_pass | is_overruled)

    def is_overdue(self, schedule: Schedule, run: Run) -> Array:
        if self.traits.wanders or not self.descends:
            return run.steps >= schedule.deadline
        # With bad scaling a plain step is lost in rounding while the solver still moves, and may yet get further.
        return jnp.where(run.movement > self.floor, run.steps // _GRACE, run.steps) >= schedule.deadline

    def is_stuck(self, schedule: Schedule, run: Run) -> Array:
        """Whether the steps are down to rounding, and nothing has improved for long."""
        is_stuck = (self.tol > 0) & self.is_overdue(schedule, run) & self._is_at_floor(run, schedule.stationarity)
        if not self.descends:
            return is_stuck
        value = value_at_state(self.stepper.problem, run.state)
        return is_stuck & ~is_lower(value, schedule.least_value, self.stepper.eps)

    def after_test(self, schedule: Schedule, run: Run, report: Report) -> Schedule:
        value, residual, stationarity = (
            jnp.asarray(number, self.tol.dtype) for number in (report.value, report.residual, report.stationarity)
        )
        has_improved = residual < _PROGRESS * schedule.least_residual
        has_improved |= is_lower(value, schedule.least_value, self.stepper.eps)
        deadline = jnp.where(has_improved, run.steps + self._patience(run.steps), schedule.deadline)

        earliest, latest = self._window(run.steps, report.costly)
        next_deadline = jnp.where(run.steps < deadline, deadline, _GRACE * deadline)
        by_deadline = jnp.clip(next_deadline, run.steps + 1, latest)
        return Schedule(
            earliest=earliest,
            latest=jnp.where(self._is_at_floor(run, stationarity), by_deadline, latest),
            threshold=self._threshold(run.movement, residual),
            least_residual=jnp.where(
                has_improved, jnp.fmin(residual, schedule.least_residual), schedule.least_residual
            ),
            least_value=jnp.where(has_improved, jnp.fmin(value, schedule.least_value), schedule.least_value),
            deadline=deadline,
            stationarity=stationarity,
        )

    def _is_at_floor(self, run: Run, stationarity: Array) -> Array:
        return (stationarity if self.traits.wanders else jnp.minimum(stationarity, run.movement)) <= self.floor

    def _patience(self, steps: Array) -> Array:
        least = _COSTLY_PATIENCE if self.traits.costly_steps else _PATIENCE
        return least + (steps if self.traits.wanders else steps // _WAIT_WANDERING)

    def _window(self, steps: Array, was_costly: Array) -> tuple[Array, Array]:
        """The earliest and the latest step of the next test."""
        if self.traits.costly_steps:
            return (steps + 1 + steps // _WAIT,) * 2
        if self.traits.wanders:
            return (steps + _WANDERING_GAP + steps // _WAIT_WANDERING,) * 2
        earliest = steps + 1 + steps // jnp.where(was_costly, _WAIT_COSTLY, _WAIT)
        return earliest, jnp.maximum(2 * steps, self.traits.first_test)

    def _threshold(self, movement: Array, residual: Array) -> Array:
        # The residual falls roughly as the movement does, which says how much further that has to fall.
        shortfall = jnp.clip(jnp.nan_to_num(self.tol / residual), *_SHORTFALL)
        threshold = jnp.where(movement <= DECISIVE * self.tol, movement * shortfall, self.tol)
        return jnp.maximum(threshold, NOISE_FLOOR * self.stepper.eps)
