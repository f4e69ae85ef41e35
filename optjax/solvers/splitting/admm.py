"""The alternating direction method of multipliers for `q(x) + h(Kx)` with a quadratic q, in scaled form:

    x⁺ = argmin q(x) + ‖Kx - z + u‖²_R / 2
    s⁺ = α·Kx⁺ + (1 - α)·z + u
    z⁺ = prox_h(s⁺, 1/R),    u⁺ = s⁺ - z⁺

The multipliers are `Ru`. Every term that is not quadratic, g too, is a block of h.
"""

from typing import Any

import jax
import jax.numpy as jnp

import optjax.solvers.splitting.consensus_admm as consensus_admm
from optjax.core import Array, PyTree, Scalar, tree, when
from optjax.core.checks import as_scalar, ensure, have_same_shapes
from optjax.core.differences import linearised
from optjax.functions import Function, Sum, Zero, has_image, total
from optjax.optimality import smooth
from optjax.optimality.scaling import Scaling, equilibrate
from optjax.optimality.splitting import Splitting, Whole
from optjax.problems import Consensus, Problem
from optjax.solvers.base import Solver, State
from optjax.solvers.splitting.halpern import FIRST_DUE, Cycle, anchored, is_due, rebalanced, start_cycle
from optjax.solvers.splitting.normal_equations import LARGEST_FACTOR, NormalEquations
from optjax.solvers.traits import SPLITTING, Need, Traits

# Iterations in one update when rho adapts. Passing the factor from update to update costs several.
_BLOCK = 16
_EMPHASIS, _PINNED = 6.0, 0.1  # the weight of rows where z follows s by less than this share; more would oscillate
_EQUATION_WEIGHT = 30  # an equation is always active, and gains from a stiffer penalty
_RELAXATION, _CONSENSUS_RELAXATION = 1.7, 1.5  # over-relaxation saves steps; less is safe with inexact proxes


class ADMMState(State):
    multipliers: PyTree  # of the problem's coupled terms
    inner: PyTree  # the x of the linear solve; the answer x is the copy that g acts on
    s: PyTree
    z: PyTree
    rho: Array  # R = rho·rows·emphasis
    rows: PyTree
    emphasis: PyTree  # on the rows whose constraint or kink is active
    inverse: Array | None  # of the linear system, for this rho
    mark: tuple[PyTree, PyTree]  # z and the multipliers when rho last changed
    cycle: Cycle | None
    scaling: Scaling

    @property
    def weights(self) -> PyTree:
        return tree.scale(self.rho, tree.tmap(jnp.multiply, self.rows, self.emphasis))


def arrange(form: Splitting) -> Splitting | None:
    """The splitting with a quadratic smooth term and no g. None if some term has neither that form nor a prox."""
    terms = form.smooth.summands() + form.g.summands() * form.g.is_quadratic
    others = [term if term.outer_function().has_prox else Whole(term) for term in terms if not term.is_quadratic]
    if not all(term.outer_function().has_prox for term in others):
        return None
    blocks = *form.coupled.terms, *others, *[Whole(form.g)] * (not form.g.is_quadratic)
    return Splitting(total([term for term in terms if term.is_quadratic]), Zero(), Sum(blocks))


def _is_factorable(problem: Problem, x: PyTree) -> bool:
    """Whether the linear system has a small side."""
    form: Any = arrange(problem.analysis.splitting)
    if tree.size(x) <= LARGEST_FACTOR:
        return True
    terms = [*form.coupled.terms, *form.smooth.summands()]
    rows = [jax.eval_shape(term.linear_map, x) for term in terms if has_image(term)]
    return tree.size(rows) <= LARGEST_FACTOR and all(term.outer_function().separable for term in form.smooth.summands())


_TERMS = "every term to be quadratic or to have a prox, which a callable does not reveal"
_is_arranged = lambda problem: _is_consensus(problem) or arrange(problem.analysis.splitting)
_NEEDS = SPLITTING, Need(_TERMS, _is_arranged, "Use losses.Quadratic, or PrimalDual or AugmentedLagrangian")


class ADMM(Solver, resumes=(ADMMState, consensus_admm.ConsensusADMMState)):
    """Splitting with a linear solve, which makes it indifferent to how the matrices are conditioned.

        x⁺ = argmin q(x) + ρ‖Kx - z + u‖² / 2
        z⁺ = prox_h(Kx⁺ + u, 1 / ρ),    u⁺ = u + Kx⁺ - z⁺

    `q` holds the quadratic terms and `h` the others. The system is factorised once for each `rho`, on its smaller side;
    if both exceed 2000, warm-started conjugate gradients solve it. On a `Consensus` of smooth blocks, each takes its
    own prox, in parallel. At default settings, a problem with no curvature, such as a linear program, gets Halpern's
    iteration with restarts.

    Args:
        rho: the weight of the penalty. By default it is scaled row by row and adapted at ever longer intervals, and an
            update is 16 iterations.
        relaxation: between 0 and 2. By default 1.7, or 1 if `rho` is given; on a `Consensus` of smooth blocks, 1.5.

    Example:
        >>> import optjax
        >>> from optjax import prox, solvers
        >>> problem = optjax.Constrained(prox.SquaredL2(), eq=([[1.0, 2.0]], [5.0]))
        >>> print(optjax.solve(problem, solver=solvers.ADMM()).x.round(2))
        [1. 2.]

    References:
        - Boyd, Parikh, Chu, Peleato and Eckstein (2011). Distributed optimization and statistical learning via the
          alternating direction method of multipliers. Foundations and Trends in Machine Learning 3.
        - Halpern (1967). Fixed points of nonexpanding maps. Bulletin of the American Mathematical Society 73.
    """

    rho: Scalar | None
    relaxation: Scalar | None
    traits = Traits(_NEEDS, 10_000, costly_steps=True, wanders=True, solves_inside=True, suits=_is_factorable)

    def __init__(self, rho: Scalar | None = None, *, relaxation: Scalar | None = None) -> None:
        self.rho = None if rho is None else as_scalar("rho", rho, "positive")
        self.relaxation = None
        if relaxation is not None:
            relaxation = as_scalar("relaxation", relaxation, "positive")
            self.relaxation = ensure(relaxation, lambda a: a < 2, "relaxation must be below 2")

    def _system(self, form: Splitting, state: ADMMState) -> NormalEquations:
        weights = state.weights
        # A small pull towards the last x keeps the system regular.
        regular = any(not has_image(term) for term in form.coupled.terms)
        damping = tree.scale(0.0 if regular else tree.epsilon(state.x) ** 0.5, self._metric(state))
        return NormalEquations(form.smooth, list(zip(form.coupled.terms, weights, strict=True)), damping, state.inner)

    def _metric(self, state: ADMMState) -> PyTree:
        return smooth.positive(tree.axpy(state.rho, state.scaling.columns, state.scaling.curvatures))

    def init(self, problem: Any, x0: PyTree = None, *, key: Array | None = None) -> Any:
        if _is_consensus(problem):
            return consensus_admm.start(problem, x0, self.rho)
        given = problem.analysis.splitting
        form, x = arrange(given), given.g.enter_domain(x0)
        assert form is not None
        count, Kx = len(given.coupled.terms), form.forward(x)
        whole = equilibrate(form, x, safe=False, rounds=3)
        scaling = whole._replace(rows=whole.rows[:count], curvatures=smooth.curvatures(given.smooth, x))
        rows, rho = whole.rows, whole.first_balance(form, x, problem.value_inside(x))
        if self.rho is None:
            weights = [_EQUATION_WEIGHT if getattr(term, "equality", False) else 1 for term in form.coupled.terms]
            rows = tuple(map(tree.scale, weights, rows))
        else:
            rows, rho = tuple(jnp.ones_like(rho) for _ in rows), jnp.asarray(self.rho, rho.dtype)
        z, zero = form.h.enter_domain(Kx), tree.zeros_like(Kx)
        # Halpern's restarts pay where no quadratic damps the iterates, as in a linear program.
        undamped = smooth.is_linear(form.smooth)
        cycle = start_cycle(z, rho) if undamped and self.rho is None and self.relaxation is None else None
        common = x, problem.value_inside(x), jnp.int32(0), tree.zeros_like(Kx[:count])
        copies, emphasis = tree.copy((x, z, z)), tree.tmap(jnp.ones_like, rows)
        state = ADMMState(*common, *copies, rho, rows, emphasis, None, (z, zero), cycle, scaling)
        return state._replace(inverse=self._system(form, state).factorise())

    def update(self, problem: Any, state: Any) -> Any:
        if _is_consensus(problem):
            relaxation = _CONSENSUS_RELAXATION if self.relaxation is None else self.relaxation
            return consensus_admm.step(problem, state, self.rho is None, relaxation)
        given = problem.analysis.splitting
        form = arrange(given)
        assert form is not None
        state = self._iterate(form, state, _BLOCK if self.rho is None else 1)
        y, _ = form.dual_step(tree.zeros_like(state.s), state.s, state.weights)
        x = state.inner if given.g.is_quadratic else state.z[-1]
        multipliers = y[: len(state.multipliers)]
        state = state.moved_to(problem, x, multipliers=multipliers)
        if self.rho is not None:
            return state
        # All lanes of a sweep adapt at the same steps, so that they share the factorisation's cost.
        return when(is_due(FIRST_DUE * state.steps), lambda state: self._adapt(form, state, y), state)

    def _iterate(self, form: Splitting, state: ADMMState, count: int) -> ADMMState:
        weights, system, metric = state.weights, self._system(form, state), self._metric(state)
        relaxation = (_RELAXATION if self.rho is None else 1.0) if self.relaxation is None else self.relaxation
        # Solving for a step from a base point makes the fixed point exact however rough the solve is.
        base_at = lambda x: (x, form.forward(x), smooth.point_at(form.smooth, x).gradient)
        first_base = base_at(state.inner)

        def iterate(carry: Any, number: Array) -> Any:
            inner, s, z, cycle = carry
            base, Kx, gradient = first_base if system.factorable else base_at(inner)
            pull = form.adjoint(tree.scale(weights, tree.sub(tree.sub(tree.scale(2, z), s), Kx)), base)
            inner = tree.add(base, system.solve(state.inverse, tree.sub(pull, gradient), metric))
            slip = tree.sub(form.forward(inner), z)
            if cycle is None:
                s = tree.axpy(relaxation, slip, s)
            else:
                error = tree.vdot(slip, tree.scale(weights, slip))
                s, cycle, _ = anchored(cycle, s, tree.add(s, slip), error, number, 2.0)
            return (inner, s, form.h.prox(s, tree.reciprocal(weights)), cycle), None

        numbers = count * state.steps + jnp.arange(count, dtype=jnp.int32)
        inner, s, z, cycle = jax.lax.scan(iterate, (state.inner, state.s, state.z, state.cycle), numbers)[0]
        return state._replace(inner=inner, s=s, z=z, cycle=cycle)

    def _adapt(self, form: Splitting, state: ADMMState, y: PyTree) -> ADMMState:
        sizes = lambda z, y: (tree.vdot(z, tree.scale(state.rows, z)), tree.vdot(y, tree.divide(y, state.rows)))
        travelled = sizes(*tree.sub((state.z, y), state.mark))
        rho = rebalanced(state.rho, travelled, sizes(state.z, y), tree.epsilon(state.x))
        changed = state._replace(rho=rho, emphasis=self._emphasis(form, state), mark=(state.z, y))
        s = tree.add(state.z, tree.divide(y, changed.weights))
        changed = changed._replace(s=s, cycle=state.cycle and start_cycle(s, rho))
        return changed._replace(inverse=self._system(form, changed).factorise())

    def _emphasis(self, form: Splitting, state: ADMMState) -> PyTree:
        """Stiff where the prox pins z and soft where it follows s, which turns the step towards Newton's."""
        if state.cycle is not None:
            return state.emphasis
        prox = lambda s: form.h.prox(s, tree.reciprocal(state.weights))
        follows = linearised(prox, state.s, form.h, is_prox=True).times(tree.tmap(jnp.ones_like, state.s))
        follows = jax.lax.stop_gradient(follows)

        def choose(term: Function, old: PyTree, rate: PyTree) -> PyTree:
            if not term.outer_function().separable or not have_same_shapes(old, rate):
                return old
            return tree.cast_like(tree.tmap(lambda r: jnp.where(abs(r) < _PINNED, _EMPHASIS, 1 / _EMPHASIS), rate), old)

        return tuple(map(choose, form.coupled.terms, state.emphasis, follows))


def _is_consensus(problem: Problem) -> bool:
    return isinstance(problem, Consensus) and problem.f.smooth and problem.g.has_prox
