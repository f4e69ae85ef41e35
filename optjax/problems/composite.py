"""Minimise `f(x) + g(x)`."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from optjax.core import tree
from optjax.core.autodiff import partial_jvp
from optjax.core.closure import as_function
from optjax.core.function import Function, Zero
from optjax.core.tree import PyTree
from optjax.problems import smooth
from optjax.problems.base import Examiner, Problem, exercise
from optjax.problems.certificate import Certificate
from optjax.problems.newton import Linearisation, local_metric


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
        self.g = Zero() if g is None else as_function("g", g)

    def value(self, x: PyTree) -> Array:
        return self.f(x) + self.g(x)

    def _inside_value(self, x: PyTree) -> Array:
        return self.f(x) + self.g._inside_value(x)

    def _template(self) -> PyTree | None:
        template = self.f._template()
        return self.g._template() if template is None else template

    def _exercise(self, x: PyTree) -> Any:
        return exercise(self.f, x), exercise(self.g, x)

    def _examiner(self, x0: PyTree) -> Examiner:
        return Certificate(self.f, self.g, x0)

    def _tangents(self, x: PyTree, dual: PyTree, change: Problem) -> tuple[PyTree, PyTree, Array]:
        f, g = self.f, self.g
        point = smooth.evaluate(f, x)
        # Any steps give the same derivative, so they are constants.
        fixed_f, fixed_point = jax.lax.stop_gradient((f, point))
        metric = local_metric(fixed_f, fixed_point, smooth.units(fixed_f, fixed_point.x))
        system = Linearisation(f, g, point, smooth.gradient(f, point), metric)
        steps = system.steps

        def prox_step(problem: Composite) -> PyTree:
            gradient = smooth.gradient(problem.f, smooth.evaluate(problem.f, x))
            return problem.g.prox(tree.axpy(tree.neg(steps), gradient, x), steps)

        def envelope(problem: Composite) -> Array:
            # g enters through its Moreau envelope, which is smooth in a set's parameters too.
            target, penalty = problem.g._prox_and_value(system.pushed, steps)
            offset = tree.sub(target, system.pushed)
            return problem.f(x) + penalty + tree.vdot(offset, tree.divide(offset, steps)) / 2

        return system.solve(partial_jvp(prox_step, self, change)), None, partial_jvp(envelope, self, change)
