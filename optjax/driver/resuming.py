"""The state in which a solve begins."""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.core.checks import have_same_shapes
from optjax.problems import Problem
from optjax.solvers.base import Solver, key_of

_DRIFT = 256  # roundings: running sums in a state drift by fewer, and other data by more


def resume(problem: Problem, solver: Solver, prepared: Solver, state: Any, key: Array | None) -> Any:
    """`state`, or a fresh one at the same point if it was made for other data or parameters."""
    key = key_of(state, key)
    fresh = solver.init(problem, state.x, key=key)
    if not have_same_shapes(fresh, state):
        raise ValueError(
            f"state is a {type(state).__name__} that does not fit {type(solver).__name__} on this problem: "
            "pass the solver that made it, or start from x0=state.x"
        )
    if (adapted := prepared.resumed(problem, state)) is not None:
        return adapted
    if not hasattr(state, "cached_products") or not problem.has_one_solution:
        return state
    is_current = _is_current(problem, solver, state, key)
    return tree.tmap(lambda old, new: jnp.where(is_current, old, new).astype(new.dtype), state, fresh)


def _is_current(problem: Problem, solver: Solver, state: Any, key: Array | None) -> Array:
    """Whether the value and the products that `state` keeps match the problem, to within rounding."""
    slack = _DRIFT * tree.epsilon(state.x)

    def kept_at(x: PyTree) -> list[Array]:
        products = solver.init(problem, x, key=key).cached_products if state.cached_products else ()
        return jax.tree.leaves((problem.value_inside(x), products))

    def matches(stored: Array, actual: Array, nearby: Array) -> Array:
        distance = lambda other: jnp.nan_to_num(tree.norm(other - actual))
        return distance(stored) <= slack * tree.norm(actual) + distance(nearby)

    stored = jax.tree.leaves((state.value, state.cached_products))
    return tree.every(tree.tmap(matches, stored, kept_at(state.x), kept_at(tree.scale(1 + slack, state.x))))
