"""`f + g` with the gradient of `f` and the prox of `g`: which terms to test it by, and its implicit derivative."""

from types import SimpleNamespace
from typing import Any, Self

import jax
import jax.numpy as jnp

from optjax.core import Array, Module, PyTree, static, tree
from optjax.core.autodiff import partial_jvp
from optjax.core.differences import LOOPS, difference, may_lack_rules, primitives_in
from optjax.functions import Function, Zero, descend, total
from optjax.optimality import smooth
from optjax.optimality.composite.bound import BoundCertificate
from optjax.optimality.composite.decrement import DecrementCertificate
from optjax.optimality.composite.gap import GapCertificate
from optjax.optimality.duality import has_dual
from optjax.optimality.evidence import EvidenceAt, no_evidence
from optjax.optimality.penalised import Penalised
from optjax.optimality.report import Report, StoppingTest
from optjax.optimality.splitting import envelope
from optjax.optimality.support import solve_on_support

_MOST_DISAGREEMENT = 0.05  # along a unit direction; a difference across a few kinks is off by less


def _certificate(f: Function, g: Function, x0: PyTree, first_value: Array, evidence_at: EvidenceAt) -> StoppingTest:
    return (GapCertificate if has_dual(f, g) else DecrementCertificate)(f, g, x0, first_value, evidence_at)


class Terms(Module):
    f: Function
    g: Function
    model: Penalised | None
    rearranged: bool = static()  # whether f is not the solver's own, so that the products in its state are of no use
    x_shapes: tuple[Any, ...] = static()

    @property
    def origin(self) -> PyTree:
        """The point 0, or None if nothing has said what x is like."""
        return tree.zeros_of(self.x_shapes)

    def stopping_test(self, start: Any, first_value: Array, evidence_at: EvidenceAt) -> StoppingTest:
        evidence, x0 = evidence_at(start), start.x
        if evidence.terms is not None:
            return _certificate(*evidence.terms, x0, first_value, evidence_at)
        if evidence.bound is None:
            return self._general_test(x0, first_value, evidence_at)
        # If a set has no projection, only a minimum of the loss itself can be judged without the bound.
        judged = self if self.g.has_prox else self._replace(g=Zero())
        return BoundCertificate(self.f, self.g, x0, evidence_at, judged._general_test(x0, first_value, no_evidence))

    def _general_test(self, x0: PyTree, first_value: Array, evidence_at: EvidenceAt) -> StoppingTest:
        f, g, terms = self.f, self.g, self.f.summands()
        ends_in_ridge = not g.summands() and len(terms) > 1 and terms[-1].separable
        if ends_in_ridge and has_dual(total(terms[:-1]), terms[-1]):
            f, g = total(terms[:-1]), terms[-1]  # as g, it gives a gap with no linear solve
        if f is self.f and not self.rearranged:
            return _certificate(f, g, x0, first_value, evidence_at)
        of_terms = _certificate(f, g, x0, first_value, lambda view: evidence_at(view.state))

        def test(state: Any, tol: Any, last: Any = False) -> Report:
            # The products that the state keeps are those of another loss, and so is the gradient at a restart.
            report = of_terms(SimpleNamespace(x=state.x, state=state), tol, last)
            return report._replace(restart=report.restart and report.restart._replace(gradient=None))

        return test

    def solution_tangents(self, x: PyTree, dual: PyTree, change: Self) -> tuple[PyTree, PyTree, Array]:
        terms, moves = (self, change) if self.model is None else (self.model, change.model)
        f, g, point = terms.f, terms.g, smooth.evaluate(terms.f, x)
        # Any steps give the same derivative, so they are constants.
        fixed_f, fixed_g, fixed = jax.lax.stop_gradient((f, g, smooth.with_gradient(f, point)))
        metric = smooth.local_metric(fixed_f, fixed, smooth.units(fixed_f, fixed.x))
        steps = smooth.telling_steps(fixed_g, fixed, metric)
        system = smooth.linearise(f, g, point, metric, steps)
        push = partial_jvp(lambda t: descend(t.g, x, smooth.point_at(t.f, x).gradient, steps), terms, moves)
        move = system.solve(push) if self.model is None else solve_on_support(self.model, system, point, push)
        if hasattr(f, "symmetric_move") and g.separable and g.is_homogeneous:  # which leave the choice open
            move = f.symmetric_move(x, move)
        move = _unless_rule_is_wrong(fixed_g, jax.lax.stop_gradient(system.pushed), steps, move)
        return move, None, partial_jvp(lambda t: t.f(x) + envelope(t.g, system.pushed, steps), terms, moves)


def _unless_rule_is_wrong(g: Function, pushed: PyTree, steps: PyTree, move: PyTree) -> PyTree:
    """`move`, or NaN if a user's prox has a loop, and autodiff through it disagrees with a difference."""
    prox = lambda w: g.prox(w, steps)
    if not may_lack_rules(g) or primitives_in(prox, pushed).isdisjoint(LOOPS):
        return move
    unit = lambda v: tree.scale(tree.ratio(1, tree.norm(v)), v)
    way = tree.add(unit(tree.probe(pushed)), tree.scale(1 / 2, unit(tree.sub(pushed, prox(pushed)))))
    value, by_rule = jax.jvp(prox, (pushed,), (way,))
    error = tree.norm(tree.sub(by_rule, difference(prox, pushed, value, way)))
    return tree.scale(jnp.where(error <= _MOST_DISAGREEMENT, 1, jnp.nan), move)
