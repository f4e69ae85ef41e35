"""Minimise `f(x) + g(x)`."""

import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
from jax import Array

from optjax.core import tree
from optjax.core.autodiff import partial_jvp
from optjax.core.tree import PyTree
from optjax.functions.base import Function
from optjax.functions.closure import as_function
from optjax.functions.penalty import Zero
from optjax.optimality import smooth
from optjax.optimality.composite.certificate import Certificate
from optjax.optimality.penalised import as_penalised
from optjax.optimality.report import StoppingTest
from optjax.optimality.saddle.certificate import SaddleCertificate
from optjax.optimality.saddle.derivatives import saddle_tangents
from optjax.optimality.splitting import Splitting, envelope, split, total
from optjax.optimality.support import solve_on_support
from optjax.problems.base import Problem, exercise


class Composite(Problem):
    """Minimise `f(x) + g(x)`, for a loss `f`, which may be any callable, and a penalty or set `g`.

    Left out, `g` is the zero function.
    """

    f: Function
    g: Function

    def __init__(self, f: Function | Callable[[PyTree], Any], g: Function | None = None) -> None:
        self.f = as_function("f", f)
        if not (g is None or callable(g)):
            raise TypeError(f"g must be a penalty or a set, such as prox.L1(0.1), got {type(g).__name__}")
        if not isinstance(g, Function | type | None) and _needs_several_arguments(g):
            raise TypeError("g takes several arguments. If it is a prox, write prox.Custom(lambda x, step: ...)")
        self.g = Zero() if g is None else as_function("g", g)

    def value(self, x: PyTree) -> Array:
        return self.f(x) + self.g(x)

    def value_inside(self, x: PyTree) -> Array:
        return self.f.value_inside(x) + self.g.value_inside(x)

    def x_template(self) -> PyTree | None:
        template = self.f.x_template()
        return self.g.x_template() if template is None else template

    def trace_callables(self, x: PyTree) -> Any:
        return exercise(self.f, x), exercise(self.g, x)

    def _splitting(self) -> Splitting:
        return split(self.f, self.g)

    @property
    def iterates_are_feasible(self) -> bool:  # type: ignore[override]
        return self.g.has_prox and self.f.smooth

    def _sorted(self) -> "Composite":
        """The same problem with a smooth `f` and a `g` that has a prox, if its terms allow that."""
        if self.f.smooth and self.g.smooth and self.g.outer_function() is not self.g:
            # The prox and the conjugate of such a g are linear solves, too coarse to judge by.
            return Composite(total(sorted((self.f + self.g).summands(), key=lambda term: term.separable)))
        if self.f.smooth and self.g.has_prox:
            return self
        form = self._splitting()
        return self if form.coupled.terms else Composite(form.smooth, form.g)

    def stopping_test(self, start: Any) -> StoppingTest:
        if self.multipliers_of(start) is not None:
            return SaddleCertificate(self._splitting(), start)
        problem = self._sorted()
        terms = problem.f.summands()
        if not problem.g.summands() and len(terms) > 1 and terms[-1].separable and terms[-1].has_conjugate:
            problem = Composite(total(terms[:-1]), terms[-1])  # as g, a ridge term gives a gap with no linear solve
        # What a state keeps of the loss is for the terms as they were given.
        examine = Certificate(problem.f, problem.g, start.x, self.value_at_state(start))
        return examine if problem is self else lambda state, *args: examine(SimpleNamespace(x=state.x), *args)

    def solution_tangents(self, x: PyTree, dual: PyTree, change: Problem) -> tuple[PyTree, PyTree, Array]:
        if dual is not None:
            return saddle_tangents(type(self)._splitting, self, change, x, dual)
        f, g = self._sorted().f, self._sorted().g
        point = smooth.evaluate(f, x)
        # Any steps give the same derivative, so they are constants.
        fixed_f, fixed_g, fixed = jax.lax.stop_gradient((f, g, point._replace(gradient=smooth.gradient(f, point))))
        metric = smooth.local_metric(fixed_f, fixed, smooth.units(fixed_f, fixed.x))
        steps = smooth.telling_steps(fixed_g, fixed, metric)
        system = smooth.linearise(f, g, point, metric, steps)

        def prox_step(problem: Composite) -> PyTree:
            problem = problem._sorted()
            gradient = smooth.gradient(problem.f, smooth.evaluate(problem.f, x))
            return problem.g.prox(tree.axpy(tree.neg(steps), gradient, x), steps)

        value = lambda problem: problem._sorted().f(x) + envelope(problem._sorted().g, system.pushed, steps)
        model, push = as_penalised(f, g, x), partial_jvp(prox_step, self, change)
        move = system.solve(push) if model is None else solve_on_support(model, system, point, push)
        return move, None, partial_jvp(value, self, change)


def _needs_several_arguments(fn: Callable[..., Any]) -> bool:
    try:
        parameters = inspect.signature(fn).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters) > 1
