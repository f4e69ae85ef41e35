"""Splitting into two proxes and, for Davis and Yin's method, a gradient:

x = prox_g(s, γ),    z = prox_h(2x - s - γ∇f(x), γ),    s⁺ = s + z - x
"""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.functions import Function, Zero, has_image
from optjax.optimality import Splitting, smooth
from optjax.problems import Problem
from optjax.solvers.base import Solver, State
from optjax.solvers.schedules import as_number_or_rule, step_at
from optjax.solvers.search.curvature import curvature_between, curvature_ratio, squared_move
from optjax.solvers.splitting.halpern import is_due, rebalanced
from optjax.solvers.traits import SPLITTING, Need, Traits


def _has_two_kinks(problem: Problem) -> bool:
    terms = problem.analysis.splitting.coupled.terms
    return len(terms) <= 1 and all(term.has_prox and not has_image(term) for term in terms)


def _has_two_terms(problem: Problem) -> bool:
    form = problem.analysis.splitting
    return not form.smooth.summands() or (form.smooth.has_prox and not form.coupled.terms)


_TWO_KINKS = Need("at most two terms with kinks, each with a prox and no matrix", _has_two_kinks, "Use ADMM")
_TWO_TERMS = Need("two terms that each have a prox, and no other", _has_two_terms, "Use DavisYin")


class DavisYinState(State):
    multipliers: PyTree
    normal: PyTree  # the subgradient of g at x, so that s = x + γ·normal
    size: Array  # γ
    mark: tuple[PyTree, PyTree]  # x and normal when γ was last adapted


class DouglasRachfordState(DavisYinState):
    pass


class DavisYin(Solver, resumes=DavisYinState):
    """For a smooth term and two terms that each have a prox, though their sum has none.

        x = prox_g(s, γ),    s⁺ = s + prox_h(2x - s - γ∇f(x), γ) - x

    Args:
        step: `γ`, below `2/L`, as a number, a schedule or a rule. By default it starts from the curvature, and is
            halved where it meets more.

    Example:
        >>> import optjax
        >>> from optjax import losses, prox, sets, solvers
        >>> f = losses.Quadratic([[2.0, 1.0], [1.0, 2.0]], [-4.0, -5.0])
        >>> g = prox.L1(1.0) + sets.Halfspace([1.0, 1.0], 2.0)
        >>> print(optjax.minimize(f, None, g, solver=solvers.DavisYin()).x.round(2))
        [0.5 1.5]

    References:
        - Davis and Yin (2017). A three-operator splitting scheme and its optimization applications. Set-Valued and
          Variational Analysis 25.
    """

    step: Any

    _state = DavisYinState
    traits = Traits((SPLITTING, _TWO_KINKS), max_steps=50_000, wanders=True)

    def __init__(self, step: Any = None) -> None:
        self.step = as_number_or_rule(self, step)

    def _terms(self, form: Splitting) -> tuple[Function, Function]:
        """The term that gives its gradient, and h."""
        return form.smooth, form.coupled.terms[0] if form.coupled.terms else Zero()

    def init(self, problem: Any, x0: PyTree = None, *, key: Array | None = None) -> DavisYinState:
        form = problem.analysis.splitting
        x, size = form.g.enter_domain(x0), step_at(self.step, jnp.int32(0))
        if size is None:
            size = 1 / tree.largest(smooth.positive(smooth.curvatures(form.smooth, x)))
        normal, multipliers = tree.zeros_like(x), tree.zeros_like(form.forward(x))
        size, mark = jnp.asarray(size, tree.real_dtype(x)), tree.copy((x, normal))
        return self._state(x, problem.value_inside(x), jnp.int32(0), multipliers, normal, size, mark)

    def update(self, problem: Any, state: DavisYinState) -> DavisYinState:
        form = problem.analysis.splitting
        size = state.size if self.step is None else jnp.asarray(step_at(self.step, state.steps), state.size.dtype)
        (f, h), eps = self._terms(form), tree.epsilon(state.x)
        start = smooth.evaluate(f, state.x)
        pushed = tree.axpy(-size, tree.add(state.normal, smooth.gradient(f, start)), state.x)
        z = h.prox(pushed, size)
        s = tree.axpy(size, state.normal, z)
        x, normal = form.g.prox(s, size), tree.divide(form.g.prox_residual(s, size), size)
        multipliers = (tree.divide(tree.sub(pushed, z), size),) * len(form.coupled.terms)
        moved = state.moved_to(problem, x, multipliers=multipliers, normal=normal)
        if self.step is not None:
            return moved
        if f.summands():  # halve a step that met more curvature than it allows
            curvature = curvature_between(start, smooth.evaluate(f, z))
            safe = curvature_ratio(curvature, squared_move(z, state.x, size, rounding.PRODUCT), moved.value) <= 1
            return tree.select(safe, moved, state._replace(steps=moved.steps, size=size / 2))
        sizes = lambda x, normal: (tree.square(x), tree.square(normal))
        balance = rebalanced(1 / size, sizes(*tree.sub((x, normal), state.mark)), sizes(x, normal), eps)
        return tree.select(is_due(moved.steps), moved._replace(size=1 / balance, mark=(x, normal)), moved)


class DouglasRachford(DavisYin, resumes=DouglasRachfordState):
    """For two terms that each have a prox. It converges for any step.

        x = prox_g(s, γ),    s⁺ = s + prox_h(2x - s, γ) - x

    Args:
        step: `γ`, as a number, a schedule or a rule. By default it is adapted at ever longer intervals.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, prox, solvers
        >>> f, g = losses.LeastSquares(jnp.eye(2), [3.0, 0.1]), prox.L1(0.5)
        >>> print(optjax.minimize(f, None, g, solver=solvers.DouglasRachford()).x.round(2))
        [2. 0.]

    References:
        - Lions and Mercier (1979). Splitting algorithms for the sum of two nonlinear operators. SIAM Journal on
          Numerical Analysis 16.
    """

    traits = DavisYin.traits._replace(needs=(SPLITTING, _TWO_KINKS, _TWO_TERMS))
    _state = DouglasRachfordState

    def _terms(self, form: Splitting) -> tuple[Function, Function]:
        return Zero(), form.coupled.terms[0] if form.coupled.terms else form.smooth
