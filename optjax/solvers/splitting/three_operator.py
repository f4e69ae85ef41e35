"""Splitting into two proxes and, for Davis and Yin's method, a gradient:

x = prox_g(s, γ),    z = prox_h(2x - s - γ∇f(x), γ),    s⁺ = s + z - x
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.checks import as_scalar
from optjax.core.tree import PyTree, Scalar
from optjax.functions.base import Function
from optjax.functions.penalty import Zero
from optjax.optimality import smooth
from optjax.optimality.splitting import Splitting, Whole
from optjax.problems.base import Problem
from optjax.solvers.base import Solver, State, refusal
from optjax.solvers.splitting.halpern import is_due, rebalanced


class DavisYinState(State):
    multipliers: PyTree
    normal: PyTree  # the subgradient of g at x, so that s = x + γ·normal
    size: Array  # γ
    mark: tuple[PyTree, PyTree]  # x and normal when γ was last adapted


class DouglasRachfordState(DavisYinState):
    pass


class DavisYin(Solver, resumes=DavisYinState):
    """For a smooth term and two terms that each have a prox, though their sum has none. `step` is below `2/L`."""

    step: Scalar | None

    _max_steps = 50_000
    _wanders = True
    _state = DavisYinState

    def __init__(self, step: Scalar | None = None) -> None:
        self.step = None if step is None else as_scalar("step", step, "positive")

    def _terms(self, form: Splitting) -> tuple[Function, Function]:
        """The term that gives its gradient, and h."""
        if len(form.coupled.terms) > 1 or not all(isinstance(term, Whole) for term in form.coupled.terms):
            raise refusal(
                self, "at most two terms with kinks, each with a prox and no matrix", "Use ADMM or PrimalDual"
            )
        return form.smooth, form.coupled.terms[0] if form.coupled.terms else Zero()

    def _check(self, problem: Problem) -> None:
        self._terms(problem._splitting())

    def init(self, problem: Any, x0: PyTree = None, *, key: Array | None = None) -> DavisYinState:
        form = problem._splitting()
        x, size = form.g.enter_domain(x0), self.step
        if size is None:
            size = 1 / tree.largest(smooth.positive(smooth.curvatures(form.smooth, x)))
        normal, multipliers = tree.zeros_like(x), tree.zeros_like(form.image(x))
        size, mark = jnp.asarray(size, tree.real_dtype(x)), tree.tmap(jnp.copy, (x, normal))
        return self._state(x, problem.value_inside(x), jnp.int32(0), multipliers, normal, size, mark)

    def update(self, problem: Any, state: DavisYinState) -> DavisYinState:
        form, size = problem._splitting(), state.size
        (f, h), eps = self._terms(form), tree.epsilon(state.x)
        start = smooth.evaluate(f, state.x)
        pushed = tree.axpy(-size, tree.add(state.normal, smooth.gradient(f, start)), state.x)
        z = h.prox(pushed, size)
        s = tree.axpy(size, state.normal, z)
        x, normal = form.g.prox(s, size), tree.divide(form.g.prox_residual(s, size), size)
        multipliers = (tree.divide(tree.sub(pushed, z), size),) * len(form.coupled.terms)
        moved = state._replace(
            x=x, value=problem.value_inside(x), steps=state.steps + 1, multipliers=multipliers, normal=normal
        )
        if self.step is not None:
            return moved
        if f.summands():  # halve a step that met more curvature than it allows
            end = smooth.evaluate(f, z)
            bend = size * tree.vdot(tree.sub(end.slope, start.slope), tree.sub(end.z, start.z))
            safe = (bend <= tree.square(tree.sub(z, state.x)) + (8 * eps) ** 2 * tree.square(z)) & jnp.isfinite(
                moved.value
            )
            return tree.select(safe, moved, state._replace(steps=moved.steps, size=size / 2))
        sizes = lambda x, normal: (tree.square(x), tree.square(normal))
        balance = rebalanced(1 / size, sizes(*tree.sub((x, normal), state.mark)), sizes(x, normal), eps)
        return tree.select(is_due(moved.steps), moved._replace(size=1 / balance, mark=(x, normal)), moved)


class DouglasRachford(DavisYin, resumes=DouglasRachfordState):
    """For two terms that each have a prox. It converges for any `step`."""

    _state = DouglasRachfordState

    def _terms(self, form: Splitting) -> tuple[Function, Function]:
        f, h = super()._terms(form)
        if f.summands() and (form.coupled.terms or not f.has_prox):
            raise refusal(self, f"two terms that each have a prox, but there is also {f!r}", "Use DavisYin")
        return Zero(), h if form.coupled.terms else f
