"""L-BFGS within bounds, where B is the Hessian that the last few moves and gradients imply:

    d = argmin ⟨∇f, d⟩ + d·Bd/2    over the entries that no bound holds

Entries that meet a bound on the way stay there, and a Wolfe search follows.
"""

import jax.numpy as jnp

from optjax.core import Array, PyTree, static, tree
from optjax.core.checks import as_size
from optjax.linalg.bounded import step_within
from optjax.optimality import Restart, smooth
from optjax.optimality.bounds import Inside, bounds_of, moved
from optjax.problems import Composite
from optjax.solvers.base import Solver, State, gradient_at
from optjax.solvers.search.line_search import wolfe_step
from optjax.solvers.search.metric import first_measures, is_review_due, over_real_entries, reviewed
from optjax.solvers.second_order.memory import CompactModel, Memory
from optjax.solvers.traits import BOUNDED, Traits, is_opaque_in_a_box

_MOST_FACES = 8  # in one step; the next goes on from there


class LBFGSBState(State):
    gradient: PyTree
    memory: Memory  # over x as one real vector
    metric: PyTree  # B₀ = metric/size
    size: Array

    @property
    def cached_products(self) -> tuple[PyTree, ...]:
        return None, self.gradient


class LBFGSB(Solver, resumes=LBFGSBState):
    """L-BFGS for a smooth `f` within a box, which is evaluated only inside it.

        d = argmin ⟨∇f, d⟩ + d·Bd / 2    over the free entries

    `g` is a `Box`, `NonNegative`, any other set that bounds each entry, or absent. The units of the entries are
    measured from the curvature, so they need no scaling.

    Args:
        memory: how many pairs of moves and changes of the gradient to keep.

    Example:
        >>> import optjax
        >>> from optjax import losses, sets, solvers
        >>> f = losses.Quadratic([[2.0, 1.0], [1.0, 2.0]], [-4.0, -5.0])
        >>> print(optjax.minimize(f, None, sets.Box(0, 1), solver=solvers.LBFGSB()).x.round(2))
        [1. 1.]

    References:
        - Byrd, Lu, Nocedal and Zhu (1995). A limited memory algorithm for bound constrained optimization. SIAM Journal
          on Scientific Computing 16.
    """

    memory: int = static()
    traits = Traits(BOUNDED, suits=is_opaque_in_a_box)

    def __init__(self, *, memory: int = 10) -> None:
        self.memory = as_size("memory", memory)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> LBFGSBState:
        point, metric = first_measures(problem.f, problem.g.enter_domain(x0))
        entries = tree.ravel_real(point.x)[0]
        memory, size = Memory.empty(self.memory, entries), jnp.ones((), entries.dtype)
        return LBFGSBState(point.x, point.loss, jnp.int32(0), point.gradient, memory, metric, size)

    def restarted(self, problem: Composite, state: LBFGSBState, restart: Restart, key: Array | None) -> LBFGSBState:
        gradient = gradient_at(restart, problem.f)
        if gradient is None:
            return super().restarted(problem, state, restart, key)
        fresh = state._replace(memory=state.memory.emptied(), size=1)
        there = fresh._replace(x=restart.x, value=restart.value, gradient=gradient)
        return tree.select(restart.is_needed, tree.cast_like(there, state), state)

    def update(self, problem: Composite, state: LBFGSBState) -> LBFGSBState:
        (entries, unravel), gradient = tree.ravel_real(state.x), tree.ravel_real(state.gradient)[0]
        bounds = bounds_of(self, problem.g, state.x)
        room = bounds and bounds.room(entries)
        metric = reviewed(problem.f, state.x, state.metric, (state.steps == 0) | is_review_due(state.steps))
        shape = 1 / over_real_entries(metric, entries)
        is_same = tree.every(tree.tmap(jnp.equal, metric, state.metric))
        size = jnp.where(is_same, state.size, 1)
        unit = jnp.sqrt(size * shape)
        model = CompactModel.of(gradient, state.memory, unit)
        direction = unit * step_within(model, room and room.scaled(1 / unit), gradient, _MOST_FACES)

        start = smooth.Point(state.x, None, state.value, state.gradient)
        longest = jnp.inf if room is None else jnp.maximum(jnp.min(room.reach(0, direction)), 1)
        point, length = wolfe_step(Inside(problem.f, bounds), start, unravel(direction), longest)
        x = moved(point.x, 0, bounds)
        move, change = tree.ravel_real(x)[0] - entries, tree.ravel_real(point.dual)[0] - gradient
        # The gradient of a held entry says nothing about the face, and would make B₀ too stiff.
        change = jnp.where(move == 0, 0, change)
        memory, size = state.memory.after_search(move, change, lambda v: shape * v, size, length)
        return LBFGSBState(x, point.loss, state.steps + 1, point.dual, memory, metric, size)
