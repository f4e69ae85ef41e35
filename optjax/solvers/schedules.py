"""Step rules in the solvers that ask only for a size. One with a state runs around the solver's own update."""

from collections.abc import Callable
from typing import Any

from optjax.core import Array, Module, overrides, tree
from optjax.core.checks import as_scalar
from optjax.optimality import smooth
from optjax.problems import Composite
from optjax.solvers.steps import StepRule, as_rule, start_rule, step_size


class RuledState(Module):
    """A solver's state, whose attributes it has, beside that of its step rule."""

    solver_state: Any
    rule_state: Any

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "solver_state":
            raise AttributeError(name)
        return getattr(self.solver_state, name)


class Stateful(Module):
    """Marks a solver's `step` as such a rule."""

    rule: StepRule

    def _point(self, problem: Any, state: Any) -> smooth.Point:
        f = problem.f if isinstance(problem, Composite) else problem.analysis.splitting.smooth
        x = state.iterate if hasattr(state, "average") else state.x  # the answer may be a mean or the best so far
        return smooth.point_at(f, x)

    def start(self, problem: Any, state: Any) -> RuledState:
        return RuledState(state, start_rule(self.rule, problem, self._point(problem, state)))

    def advance(self, problem: Any, state: RuledState, update: Callable[[Array, Any], Any]) -> RuledState:
        old, start = state.solver_state, self._point(problem, state)
        size = self.rule.size_along(step_size(self.rule, state.rule_state, old.steps), problem, start)
        new = update(size, old)
        before = state.rule_state._replace(size=size)
        accepted, after = self.rule.update(problem, before, start, self._point(problem, new))
        return RuledState(tree.select(accepted, new, old._replace(steps=new.steps)), tree.cast_like(after, before))


def as_schedule(solver: object, step: Any) -> Any:
    """`step` in a form for `step_at`, or None."""
    rule = as_rule(step)
    if rule and rule.is_line_search:
        name = type(solver).__name__
        raise ValueError(f"{name} does not take {type(step).__name__}: leave step out, and it finds its own")
    return Stateful(rule) if rule and (rule.has_state or overrides(rule, StepRule, "size_along")) else rule


def as_number_or_rule(solver: object, step: Any) -> Any:
    is_rule = step is None or callable(step) or isinstance(step, Module)
    return as_schedule(solver, step) if is_rule else as_scalar("step", step, "positive")


def step_at(step: Any, count: Array) -> Any:
    return step.size_at(None, count) if isinstance(step, StepRule) else step
