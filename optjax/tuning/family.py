"""A problem for each of many values, holding once whatever they share."""

from collections.abc import Callable, Hashable
from typing import Any, Self

import jax

from optjax.core import Array, Module, PyTree, static
from optjax.core.control import differs_by_lane
from optjax.core.tracing.capture import UserCallable
from optjax.problems import Problem
from optjax.problems.base import captured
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


class Family(Module):
    """The leaves of `(problem, solver, start)`. Those that depend on the value have a first axis over the values."""

    shared: list[Any]  # None in the places of the others
    own: list[Array]
    structure: Any = static()
    version: Hashable = static()

    @classmethod
    def of(cls, make_problem: Callable[[Any], Problem], values: PyTree, x0: PyTree, solver: Solver | None) -> Self:
        found: list[Any] = []

        def own_leaves(value: PyTree) -> list[Array]:
            problem = made_by(make_problem, value)
            parts, version = captured(problem, solver, problem.initial_point(x0))
            leaves, structure = jax.tree.flatten(parts)
            pairs = list(zip(leaves, differs_by_lane(leaves, value), strict=True))
            found.extend(([None if differs else leaf for leaf, differs in pairs], structure, version))
            return [leaf for leaf, differs in pairs if differs]

        own = jax.vmap(own_leaves)(values)
        if not own:
            raise ValueError("make_problem does not use its argument: it gives the same problem for every value")
        return cls(found[0], own, *found[1:])

    def member(self, own: list[Any]) -> tuple[Problem, Solver | None, PyTree]:
        """The problem, the solver and the start, given one value's entries of `own`."""
        remaining = iter(own)
        return self.structure.unflatten([next(remaining) if leaf is None else leaf for leaf in self.shared])

    @property
    def shares_loss(self) -> bool:
        marker = object()
        loss = getattr(self.member([marker] * len(self.own))[0], "f", marker)
        return all(leaf is not marker for leaf in jax.tree.leaves(loss))
