"""Methods that find a point in several sets from the projections onto each."""

import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.optimality import Evidence
from optjax.problems import Feasibility
from optjax.solvers.base import Solver, State
from optjax.solvers.traits import Need, Traits


class ProjectionState(State):
    """Its `value` is the squared length of the last update's moves, which spares projecting again."""


class _Projections(Solver):
    def init(self, problem: Feasibility, x0: PyTree = None, *, key: Array | None = None) -> ProjectionState:
        return ProjectionState(x0, jnp.zeros((), tree.real_dtype(x0)), jnp.int32(0))

    traits = Traits((Need("a Feasibility problem", lambda p: isinstance(p, Feasibility), "Use FISTA"),), wanders=True)


class AlternatingProjections(_Projections, resumes=ProjectionState):
    """Projects onto each set of a `Feasibility` problem in turn, and is its default solver.

        x⁺ = P_m(⋯ P₁(x))

    For convex sets no step moves away from any common point.

    Example:
        >>> import optjax
        >>> from optjax import sets, solvers
        >>> problem = optjax.Feasibility([sets.Box(0, 1), sets.Halfspace([1.0, 1.0], 1.0)])
        >>> print(optjax.solve(problem, [3.0, 2.0], solver=solvers.AlternatingProjections()).x.round(2))
        [0.5 0.5]

    References:
        - Bauschke and Borwein (1996). On projection algorithms for solving convex feasibility problems. SIAM Review 38.
    """

    def update(self, problem: Feasibility, state: ProjectionState) -> ProjectionState:
        return ProjectionState(*problem.project_in_turn(state.x), state.steps + 1)


class GreedyProjections(_Projections):
    """Projects onto the farthest set of a `Feasibility` problem.

        x⁺ = P_j(x),    j = argmax_i ‖x - P_i(x)‖

    For convex sets no step moves away from any common point.

    Example:
        >>> import optjax
        >>> from optjax import sets, solvers
        >>> problem = optjax.Feasibility([sets.Box(0, 1), sets.Halfspace([1.0, 1.0], 1.0)])
        >>> print(optjax.solve(problem, [3.0, 2.0], solver=solvers.GreedyProjections()).x.round(2))
        [1. 0.]

    References:
        - Bauschke and Borwein (1996). On projection algorithms for solving convex feasibility problems. SIAM Review 38.
    """

    def update(self, problem: Feasibility, state: ProjectionState) -> ProjectionState:
        points = [member.project(state.x) for member in problem.sets]
        squares = jnp.stack([tree.square(tree.sub(point, state.x)) for point in points])
        x = tree.tmap(lambda *leaves: jnp.stack(leaves)[jnp.argmax(squares)], *points)
        return ProjectionState(x, squares.max(), state.steps + 1)


class DykstraState(ProjectionState):
    corrections: tuple[PyTree, ...]  # what the last projection onto each set took off


class Dykstra(_Projections, resumes=DykstraState):
    """Alternating projections that first add back what each took off, and so reach the point nearest to `x0`.

        x⁺ = P_i(x + p_i),    p_i⁺ = x + p_i - x⁺

    Example:
        >>> import optjax
        >>> from optjax import sets, solvers
        >>> problem = optjax.Feasibility([sets.Box(0, 1), sets.Halfspace([1.0, 1.0], 1.0)])
        >>> print(optjax.solve(problem, [2.5, 2.0], solver=solvers.Dykstra()).x.round(2))
        [0.75 0.25]

    References:
        - Boyle and Dykstra (1986). A method for finding projections onto the intersection of convex sets in Hilbert
          spaces. Lecture Notes in Statistics 37.
    """

    def init(self, problem: Feasibility, x0: PyTree = None, *, key: Array | None = None) -> DykstraState:
        corrections = tuple(tree.zeros_like(x0) for _ in problem.sets)
        return DykstraState(x0, jnp.zeros((), tree.real_dtype(x0)), jnp.int32(0), corrections)

    def update(self, problem: Feasibility, state: DykstraState) -> DykstraState:
        x, corrections, moves = state.x, [], []
        for member, correction in zip(problem.sets, state.corrections, strict=True):
            restored = tree.add(x, correction)
            x, before = member.project(restored), x
            corrections.append(tree.sub(restored, x))
            moves.append(tree.square(tree.sub(x, before)))
        return DykstraState(x, tree.total(moves), state.steps + 1, tuple(corrections))

    def evidence(self, problem: Feasibility, state: DykstraState) -> Evidence:
        size = tree.square(state.x) + tree.epsilon(state.x) * tree.square(state.corrections)
        return Evidence(drift=jnp.sqrt(tree.ratio(state.value, size)))
