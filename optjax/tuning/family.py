"""A problem for each of many values, holding once whatever they share."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self

import jax

from optjax.core import Array, Module, PyTree, static
from optjax.core.control import differs_by_lane, is_eager
from optjax.core.data.frames import Axis, axes_of, with_column_names
from optjax.core.tracing.capture import UserCallable
from optjax.driver.centred import centred, centred_start, exactly_back, rounded_back
from optjax.driver.own_classes import steps_summary
from optjax.driver.solution import Solution
from optjax.losses.centring import Centring
from optjax.problems import Problem
from optjax.problems.base import captured, feature_names_of
from optjax.solvers.base import Solver


def made_by(make_problem: Callable[[Any], Problem], value: PyTree) -> Problem:
    if not callable(make_problem):
        raise TypeError("make_problem must be a function of one value, such as lambda lam: models.lasso(A, y, lam)")
    problem = UserCallable("make_problem", make_problem)(value)
    if not isinstance(problem, Problem):
        raise TypeError(
            f"make_problem must return a problem, such as models.lasso(A, y, lam), got {type(problem).__name__}"
        )
    return problem


class Labels(NamedTuple):
    """Those of the problems' data frames, which no pytree can hold."""

    axes: tuple[Axis, ...]
    names: tuple[Any, ...] | None


class Family(Module):
    """The leaves of `(problem, solver, start)`. Those that depend on the value have a first axis over the values."""

    shared: list[Any]  # None in the places of the others
    own: list[Array]
    centring: Centring | None  # which the problems and the start have been through
    structure: Any = static()
    version: Hashable = static()
    rounds_back: bool = static()  # whether a traced solve has to leave the centred coordinates

    @classmethod
    def of(
        cls, make_problem: Callable[[Any], Problem], values: PyTree, x0: PyTree, solver: Solver | None
    ) -> tuple[Self, Labels]:
        found: dict[str, Any] = {}

        def own_leaves(value: PyTree) -> list[Array]:
            given = made_by(make_problem, value)
            problem, centring = centred(given)
            start = x0 if centring is None else centred_start(problem, centring, x0)
            parts, outside = captured(problem, solver, problem.initial_point(start))
            version = outside, steps_summary(*parts)
            leaves, structure = jax.tree.flatten(parts)
            pairs = list(zip(leaves, differs_by_lane(leaves, value), strict=True))
            shared = [None if differs else leaf for leaf, differs in pairs]
            found.update(shared=shared, centring=centring, structure=structure, version=version)
            found.update(axes=tuple(axes_of("the problem", given)), names=feature_names_of(given))
            return [leaf for leaf, differs in pairs if differs]

        own = jax.vmap(own_leaves)(values)
        if not own:
            raise ValueError("make_problem does not use its argument: it gives the same problem for every value")
        labels = Labels(found.pop("axes"), found.pop("names"))
        return cls(own=own, rounds_back=found["centring"] is not None and not is_eager(), **found), labels

    def outwards(self, problem: Problem, solution: Solution, tol: Any) -> Solution:
        """What a sweep keeps of a solution."""
        solution = solution._replace(state=None)
        return rounded_back(self.centring, problem, solution, tol) if self.rounds_back else solution  # type: ignore

    def finished(self, solutions: Solution, labels: Labels) -> Solution:
        """A path of what `outwards` gave, as the user gets it."""
        if self.centring is not None and not self.rounds_back:
            solutions = exactly_back(self.centring, solutions)
        return with_column_names(solutions, labels.names)

    def member(self, own: list[Any]) -> tuple[Problem, Solver | None, PyTree]:
        """The problem, the solver and the start, given one value's entries of `own`."""
        remaining = iter(own)
        return self.structure.unflatten([next(remaining) if leaf is None else leaf for leaf in self.shared])

    @property
    def shares_loss(self) -> bool:
        marker = object()
        loss = getattr(self.member([marker] * len(self.own))[0], "f", marker)
        return all(leaf is not marker for leaf in jax.tree.leaves(loss))
