"""Find a point in all of several sets."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.core.checks import as_point
from optjax.functions import is_convex
from optjax.optimality import Report, StoppingTest
from optjax.optimality.accuracy import BEYOND_REACH
from optjax.optimality.limits import largest_stand_in
from optjax.problems.base import Problem, call_abilities
from optjax.sets import Set

_STEPS_A_SWEEP, _MOST_SWEEPS = 16, 100  # sweeps that settle the cycle, at a small share of the solver's cost


class Feasibility(Problem):
    """The problem of finding a point that lies in several sets.

    Its value is half the sum of the squared distances to them, and `tol` bounds the largest, relative to the size of
    `x`. Convex sets that are disjoint end as infeasible. Any common point is a solution, so derivatives are those of
    the steps taken.

    Args:
        sets: a list of sets from `optjax.sets`.

    Example:
        >>> import optjax
        >>> from optjax import sets
        >>> problem = optjax.Feasibility([sets.NonNegative(), sets.Hyperplane(1, 2)])
        >>> print(optjax.solve(problem, [3.0, 2.0]).x.round(2))
        [1.5 0.5]
    """

    sets: tuple[Set, ...]

    has_one_solution = False
    iterates_are_feasible = False

    def __init__(self, sets: Iterable[Set]) -> None:
        self.sets = (sets,) if isinstance(sets, Set) else tuple(sets)
        if not self.sets or not all(isinstance(member, Set) for member in self.sets):
            raise TypeError(f"sets must be a non-empty list of sets from optjax.sets, got {sets!r}")

    def _squared_distances(self, x: PyTree) -> Array:
        return jnp.stack([tree.square(tree.sub(x, member.project(x))) for member in self.sets])

    def value(self, x: PyTree) -> Array:
        return jnp.sum(self._squared_distances(as_point(x))) / 2

    def x_template(self) -> PyTree | None:
        return next((t for t in (member.x_template() for member in self.sets) if t is not None), None)

    def trace_callables(self, x: PyTree) -> Any:
        return [call_abilities(member, x) for member in self.sets]

    def project_in_turn(self, x: PyTree) -> tuple[PyTree, Array]:
        """Project onto each set in turn. The second result is the sum of the squared moves."""
        moves = []
        for member in self.sets:
            x, before = member.project(x), x
            moves.append(tree.square(tree.sub(x, before)))
        return x, tree.total(moves)

    def stopping_test(self, start: Any) -> StoppingTest:
        x0 = start.x
        from_start = jnp.minimum(tree.norm(x0), largest_stand_in([(member, x0, 1.0) for member in self.sets]))
        least_size = (tree.epsilon(x0) ** 0.5 * from_start).astype(tree.real_dtype(x0))

        def test(state: Any, tol: Any, last: Any = False) -> Report:
            squares = self._squared_distances(state.x)
            distance, size = jnp.sqrt(squares.max()), tree.norm(state.x) + least_size
            # A common point is the nearest only once the multipliers have stopped changing.
            residual = jnp.maximum(tree.ratio(distance, size, jnp.sign(distance)), self.evidence_at(state).drift)
            disjoint = tol is not None and all(map(is_convex, self.sets)) and self._disjoint(state, distance + size)
            return Report(squares.sum() / 2, residual, jnp.inf + residual, residual, infeasible=disjoint)

        return test

    def _disjoint(self, state: Any, size: Array) -> Array:
        """Whether any common point would have to lie very far away.

        A sweep comes nearer to it by the sum of its squared moves. If it ends almost where it began, that
        is possible only from a distance of at least that sum over twice the net move.
        """
        eps = tree.epsilon(state.x)
        sweeps = jnp.minimum(getattr(state, "steps", 0) // _STEPS_A_SWEEP, _MOST_SWEEPS)
        x = jax.lax.fori_loop(0, sweeps, lambda _, x: self.project_in_turn(x)[0], state.x)
        after, moves = self.project_in_turn(x)
        return moves > 2 * eps**BEYOND_REACH * size * (tree.norm(tree.sub(after, x)) + rounding.FORMULA * eps * size)
