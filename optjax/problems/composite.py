"""Minimise `f(x) + g(x)`."""

import inspect
from collections.abc import Callable
from typing import Any

from optjax.core import Array, PyTree, tree
from optjax.functions import Function, Zero, as_function, has_image, total
from optjax.optimality import StoppingTest
from optjax.optimality.composite.bound import with_known_optimum
from optjax.optimality.composite.terms import Terms
from optjax.optimality.evidence import as_assessed
from optjax.optimality.least_squares.certificate import SquaresCertificate
from optjax.optimality.least_squares.form import Squares
from optjax.optimality.penalised import as_penalised
from optjax.optimality.program.form import Program
from optjax.optimality.saddle.certificate import SaddleCertificate
from optjax.optimality.splitting import Splitting, split
from optjax.problems.base import Analysis, Problem, call_abilities, multipliers_of, value_at_state


class Composite(Problem):
    """The problem of minimising a loss plus a penalty or a constraint.

        min_x f(x) + g(x)

    Args:
        f: the loss: any JAX function from `x` to a number, or one of `optjax.losses`.
        g: a penalty or a set; by default none.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, prox
        >>> f, g = losses.LeastSquares(jnp.eye(2), [3.0, 0.1]), prox.L1(0.5)
        >>> print(optjax.solve(optjax.Composite(f, g)).x.round(2))
        [2. 0.]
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
        return call_abilities(self.f, x), call_abilities(self.g, x)

    def _split(self) -> Splitting:
        return split(self.f, self.g)

    @property
    def iterates_are_feasible(self) -> bool:  # type: ignore[override]
        return self.g.has_prox and self.f.smooth

    def _analyse(self, x: PyTree) -> Analysis:
        """The terms are a smooth `f` and a `g` with a prox, if they can be sorted so, and otherwise as given."""
        f, g, form = self.f, self.g, super()._analyse(x).splitting
        if f.smooth and g.smooth and has_image(g):
            # The prox and the conjugate of such a g are linear solves, too coarse to judge by.
            f, g = total(sorted((f + g).summands(), key=lambda term: term.separable)), Zero()
        elif not (f.smooth and g.has_prox) and form and not form.coupled.terms:
            f, g = form.smooth, form.g
        terms = Terms(f, g, as_penalised(f, g, x), f is not self.f or g is not self.g, tree.shapes_of(x))
        return Analysis(form, terms, Program.of(self.f, self.g, (), x), Squares.of(self.f, self.g, x))

    def in_standard_form(self) -> Problem:
        analysis = self.analysis
        if not analysis.terms.rearranged:
            return self
        terms = analysis.terms._replace(rearranged=False)
        return Composite(terms.f, terms.g).analysed(None, analysis._replace(terms=terms))

    def stopping_test(self, start: Any) -> StoppingTest:
        analysis, evidence, first_value = self.analysis, self.evidence_at(start), value_at_state(self, start)
        if evidence.assessment is not None:
            return as_assessed(self.evidence_at)
        if evidence.fit is not None:
            return SquaresCertificate(analysis.squares, evidence.fit)
        test: StoppingTest
        if multipliers_of(start) is not None:
            test = SaddleCertificate(analysis.splitting, start)
        else:
            test = analysis.terms.stopping_test(start, first_value, self.evidence_at)
        return test if evidence.optimum is None else with_known_optimum(test, evidence.optimum, first_value)


def _needs_several_arguments(fn: Callable[..., Any]) -> bool:
    try:
        parameters = inspect.signature(fn).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters) > 1
