"""From a test's report to a status, and from the end of a run to a `Solution`."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.driver.loop.stepping import Run, Stepper
from optjax.driver.solution import Code, History, Solution, Status
from optjax.optimality import Report

_RESTLESS = 1e-2  # a solve has diverged if it ends well above its start, with steps still this long beside x


class Measures(NamedTuple):
    """The part of a `Report` that a `Solution` keeps."""

    value: Array
    residual: Array
    gap: Array
    dual: PyTree

    @classmethod
    def of(cls, report: Report) -> "Measures":
        return tree.tmap(jnp.asarray, cls(report.value, report.residual, report.gap, report.dual))


def verdict(stepper: Stepper, run: Run, report: Report, tol: Any, is_stuck: Any) -> Array:
    """The first outcome that applies, or RUNNING."""
    is_spent = run.steps >= stepper.max_steps
    may_move_on = report.local & (run.movement > tol)
    is_restless = stepper.has_risen(report.value) & (report.stationarity > _RESTLESS)
    outcomes = [
        (run.failure != Code.RUNNING, run.failure),
        (~jnp.isfinite(report.stationarity), Code.NON_FINITE),
        ((report.residual <= tol) & ~may_move_on, Code.CONVERGED),
        (report.infeasible, Code.INFEASIBLE),
        (report.unbounded, Code.DIVERGED),
        (is_stuck & report.no_root, Code.NO_ROOT),
        (is_stuck | (report.stalled & (tol > 0)), Code.STALLED),
        (is_spent & is_restless, Code.DIVERGED),
        (is_spent, Code.MAX_STEPS),
    ]
    code = jnp.int32(Code.RUNNING)
    for applies, outcome in reversed(outcomes):
        code = jnp.where(applies, jnp.int32(outcome), code)
    return code


def as_solution(stepper: Stepper, run: Run, measures: Measures, code: Array) -> Solution:
    if stepper.bar is not None:
        stepper.bar.finish(run.steps, stepper.max_steps, measures.value, measures.residual, code)
    return Solution(
        x=run.state.x,
        value=measures.value,
        converged=code == Code.CONVERGED,
        status=Status(code),
        steps=run.steps,
        residual=measures.residual,
        gap=jnp.where(jnp.isnan(measures.gap), jnp.inf, measures.gap),
        dual=measures.dual,
        z=None,
        history=None if run.history is None else _padded(run.history, run.steps, measures),
        state=run.state,
        method=type(stepper.solver).__name__,
    )


def _padded(history: History, steps: Array, measures: Measures) -> History:
    last = History(measures.value, measures.residual, measures.gap, jnp.max(history.passes, initial=0))
    is_earlier = jnp.arange(len(history.value)) < steps - 1
    return tree.tmap(lambda entries, end: jnp.where(is_earlier, entries, end), history, last)
