"""The alternating direction method of multipliers for `q(x) + h(Kx)` with a quadratic q, in scaled form:

    x⁺ = argmin q(x) + ‖Kx - z + u‖²_R / 2
    s⁺ = α·Kx⁺ + (1 - α)·z + u
    z⁺ = prox_h(s⁺, 1/R),    u⁺ = s⁺ - z⁺

The multipliers are `Ru`. Every term that is not quadratic, g too, is a block of h.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

import optjax.solvers.consensus_admm as consensus_admm
from optjax.core import tree
from optjax.core.checks import as_scalar, ensure
from optjax.core.control import when
from optjax.core.function import Zero
from optjax.core.sums import Sum
from optjax.core.tree import PyTree, Scalar
from optjax.problems import smooth
from optjax.problems.base import Problem
from optjax.problems.consensus import Consensus
from optjax.problems.splitting import Scaling, Splitting, Whole, equilibrate, total
from optjax.solvers.base import Solver, State, refusal
from optjax.solvers.halpern import Cycle, anchored, is_due, rebalanced, start_cycle
from optjax.solvers.normal_equations import NormalEquations


class ADMMState(State):
    multipliers: PyTree  # of the problem's coupled terms
    inner: PyTree  # the x of the linear solve; the answer x is the copy that g acts on
    s: PyTree
    z: PyTree
    rho: Array  # R = rho·rows
    rows: PyTree
    inverse: Array | None  # of the linear system, for this rho
    mark: tuple[PyTree, PyTree]  # z and the multipliers when rho last changed
    cycle: Cycle | None
    scaling: Scaling


def arrange(form: Splitting) -> Splitting | None:
    """The splitting with a quadratic smooth term and no g. None if some term has neither that form nor a prox."""
    terms = form.smooth._summands() + form.g._summands() * form.g._is_quadratic
    others = [term if term._outer()._has_prox else Whole(term) for term in terms if not term._is_quadratic]
    if not all(term._outer()._has_prox for term in others):
        return None
    blocks = *form.coupled.terms, *others, *[Whole(form.g)] * (not form.g._is_quadratic)
    return Splitting(total([term for term in terms if term._is_quadratic]), Zero(), Sum(blocks))


class ADMM(Solver):
    """Splitting with a linear solve, which makes it indifferent to how the matrices are conditioned.

    Left out, `rho` is scaled row by row and adapted at ever longer intervals. The system is factorised once
    for each `rho`, on its smaller side; if both exceed 2000, warm-started conjugate gradients solve it.
    `relaxation` is between 0 and 2. On a `Consensus` of smooth blocks, each takes its own prox in parallel.
    """

    rho: Scalar | None
    relaxation: Scalar | None

    _max_steps = 50_000

    def __init__(self, rho: Scalar | None = None, *, relaxation: Scalar | None = None) -> None:
        self.rho = None if rho is None else as_scalar("rho", rho, "positive")
        self.relaxation = None
        if relaxation is not None:
            self.relaxation = ensure(
                as_scalar("relaxation", relaxation, "positive"), lambda a: a < 2, "relaxation must be below 2"
            )

    def _check(self, problem: Problem) -> None:
        if not _is_consensus(problem) and arrange(problem._splitting()) is None:
            needs = "every term to be quadratic or to have a prox, which a callable does not reveal"
            raise refusal(self, needs, "Use losses.Quadratic, or PrimalDual or AugmentedLagrangian")

    def _system(self, form: Splitting, state: ADMMState) -> NormalEquations:
        weights = tree.scale(state.rho, state.rows)
        # A small pull towards the last x keeps the system regular.
        regular = any(term._outer() is term for term in form.coupled.terms)
        damping = tree.scale(0.0 if regular else tree.epsilon(state.x) ** 0.5, self._metric(state))
        return NormalEquations(form.smooth, list(zip(form.coupled.terms, weights, strict=True)), damping, state.inner)

    def _metric(self, state: ADMMState) -> PyTree:
        return smooth.positive(tree.axpy(state.rho, state.scaling.columns, state.scaling.curvatures))

    def init(self, problem: Any, x0: PyTree = None, *, key: Array | None = None) -> Any:
        if _is_consensus(problem):
            return consensus_admm.start(problem, x0, self.rho)
        given = problem._splitting()
        form, x = arrange(given), given.g._enter_domain(x0)
        assert form is not None
        count, image = len(given.coupled.terms), form.image(x)
        whole = equilibrate(form, x, safe=False)
        scaling = whole._replace(rows=whole.rows[:count], curvatures=smooth.curvatures(given.smooth, x))
        rows, rho = whole.rows, whole.first_balance(form, x, problem._inside_value(x))
        if self.rho is None:  # an equation is always active, and gains from a stiffer penalty
            rows = tuple(
                tree.scale(30 if getattr(t, "equality", False) else 1, r)
                for t, r in zip(form.coupled.terms, rows, strict=True)
            )
        else:
            rows, rho = tuple(jnp.ones_like(rho) for _ in rows), jnp.asarray(self.rho, rho.dtype)
        z, zero = form.h._enter_domain(image), tree.zeros_like(image)
        cycle = start_cycle(z, rho) if self.rho is None and self.relaxation is None else None
        copies = tree.tmap(jnp.copy, (x, z, z))
        state = ADMMState(
            x,
            problem._inside_value(x),
            jnp.int32(0),
            tree.zeros_like(image[:count]),
            *copies,
            rho,
            rows,
            None,
            (z, zero),
            cycle,
            scaling,
        )
        return state._replace(inverse=self._system(form, state).factorise())

    def update(self, problem: Any, state: Any) -> Any:
        if _is_consensus(problem):
            return consensus_admm.step(
                problem, state, self.rho is None, 1.5 if self.relaxation is None else self.relaxation
            )
        given = problem._splitting()
        form, weights = arrange(given), tree.scale(state.rho, state.rows)
        assert form is not None
        # Solving for the step, not for x, makes the fixed point exact however rough the solve is.
        aim = tree.sub(tree.scale(2, state.z), state.s)
        pull = form.adjoint(tree.scale(weights, tree.sub(aim, form.image(state.inner))), state.inner)
        pull = tree.sub(pull, smooth.gradient(form.smooth, smooth.evaluate(form.smooth, state.inner)))
        inner = tree.add(state.inner, self._system(form, state).solve(state.inverse, pull, self._metric(state)))
        slip, cycle = tree.sub(form.image(inner), state.z), state.cycle
        if cycle is None:
            s = tree.axpy(1.0 if self.relaxation is None else self.relaxation, slip, state.s)
        else:
            error = tree.vdot(slip, tree.scale(weights, slip))
            s, cycle, _ = anchored(cycle, state.s, tree.add(state.s, slip), error, state.steps, 2.0)
        y, z = form.dual_step(tree.zeros_like(s), s, weights)
        x = inner if given.g._is_quadratic else z[-1]
        multipliers = y[: len(state.multipliers)]
        state = state._replace(
            x=x,
            value=problem._inside_value(x),
            steps=state.steps + 1,
            multipliers=multipliers,
            inner=inner,
            s=s,
            z=z,
            cycle=cycle,
        )
        # All lanes of a sweep adapt at the same steps, so that they share the factorisation's cost.
        return (
            state
            if self.rho is not None
            else when(is_due(state.steps), lambda state: self._adapt(form, state, y), state)
        )

    def _adapt(self, form: Splitting, state: ADMMState, y: PyTree) -> ADMMState:
        sizes = lambda z, y: (tree.vdot(z, tree.scale(state.rows, z)), tree.vdot(y, tree.divide(y, state.rows)))
        travelled = sizes(*tree.sub((state.z, y), state.mark))
        rho = rebalanced(state.rho, travelled, sizes(state.z, y), tree.epsilon(state.x))
        s = tree.add(state.z, tree.divide(y, tree.scale(rho, state.rows)))
        changed = state._replace(rho=rho, s=s, cycle=state.cycle and start_cycle(s, rho))
        refactor = lambda _: changed._replace(inverse=self._system(form, changed).factorise())
        return when((rho > 1.5 * state.rho) | (rho < state.rho / 1.5), refactor, state)._replace(mark=(state.z, y))


def _is_consensus(problem: Problem) -> bool:
    return isinstance(problem, Consensus) and problem.f.smooth and problem.g._has_prox
