"""What a failed solve returns: NaN in place of an answer or a derivative that it does not have, in its own lane alone.

A lane that the user masks must add exactly 0 to a shared gradient, and 0·NaN is NaN. So the derivative of a failed lane
is taken at a sound lane's numbers, and thrown away. Its NaN takes a bypass, which a cotangent of 0 does not set off.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, lane_max, tree
from optjax.core.autodiff import is_zero
from optjax.core.control import by_lane, from_sound_lane
from optjax.core.modes import lenient
from optjax.driver.solution import Code, Solution, Status
from optjax.optimality.soft.claim import Claim
from optjax.optimality.soft.refutation import Search
from optjax.problems import Problem
from optjax.solvers import Solver

FAR = 1e-2  # a residual: with fewer than two digits of the solution, its derivative may have none
_NO_ANSWER = Code.DIVERGED, Code.NON_FINITE, Code.INFEASIBLE, Code.NO_ROOT
ANSWER: tuple[str, ...] = "x", "value", "dual", "z"


def has_answer(code: Any) -> Any:
    return functools.reduce(operator.and_, [code != failure for failure in _NO_ANSWER])


def has_derivative(solution: Solution, is_budgeted: Array) -> Array:
    """`is_budgeted` says that the user has chosen where the solve ends."""
    is_near = solution.converged | (solution.residual <= FAR)
    return has_answer(solution.status.code) & (is_near | is_budgeted)


def unless_refuted(problem: Problem, solver: Solver, solution: Solution, tol: Array) -> Solution:
    """`solution`, which has stalled and has no gap if a lower point lies where its test could not see."""
    conditions = solver.optimality_conditions(problem, solution.state)
    form, x = getattr(conditions, "unfolded", problem.analysis.unfolded)(problem, solution.x)
    is_near = jnp.isfinite(solution.gap) | ((tol > 0) & (solution.residual <= jnp.maximum(tol, FAR)))
    search = Search.of(problem, Claim(form, x, solution.dual, solution.value, tol), is_near)
    if search is None:
        return solution
    is_refuted = search.refutes()
    code = jnp.where(is_refuted & solution.converged, Code.STALLED, solution.status.code).astype(jnp.int32)
    return solution._replace(
        converged=code == Code.CONVERGED,
        status=Status(code),
        residual=jnp.where(is_refuted, jnp.maximum(solution.residual, 1), solution.residual),
        gap=jnp.where(is_refuted, jnp.inf, solution.gap),
    )


def without_false_answer(solution: Solution) -> Solution:
    exists = has_answer(solution.status.code)
    void = lambda leaf: jnp.where(exists, leaf, jnp.nan)
    answer = {name: tree.tmap(void, getattr(solution, name)) for name in ANSWER}
    return solution._replace(gap=jnp.where(exists, solution.gap, jnp.inf), **answer)


def with_finite_iterate(solution: Solution, x0: PyTree) -> Solution:
    """If the projection of the start was refused, the last finite iterate is the start itself."""
    state = solution.state
    if not hasattr(state, "cached_products"):  # the state of a user's solver is its own affair
        return solution
    is_lost = jnp.isnan(tree.total(state.x))
    return solution._replace(state=state._replace(x=tree.select(is_lost, tree.cast_like(x0, state.x), state.x)))


def with_derivatives(solution: Solution, derive: Callable[..., dict], inputs: Any, is_sound: Array) -> Solution:
    """With the derivatives of the fields that `derive(*inputs)` gives in sound lanes, and NaN in the others."""
    stand_ins, bypass = _shielded(inputs, is_sound)
    derived = derive(*stand_ins)

    def attach(value: Array, source: Array) -> Array:
        return _attached(value, source, bypass, is_sound) if _is_inexact(value) else value

    values = {name: getattr(solution, name) for name in derived}
    return solution._replace(**tree.tmap(attach, values, derived))


def _is_inexact(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _sum_of(leaves: Iterable[Array]) -> Array:
    return tree.total([jnp.real(leaf) for leaf in leaves]).astype(jnp.float32)


@jax.custom_jvp
def _shielded(inputs: Any, is_sound: Array) -> tuple[Any, Array]:
    """The inputs of a sound lane, and a number that depends on all of them, of which only the tangent is used."""
    return from_sound_lane(inputs, is_sound), _sum_of(filter(_is_inexact, jax.tree.leaves(inputs)))


@lenient
def _shielded_jvp(primals: tuple[Any, Array], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    # If no lane is sound there is none to stand in, and the NaN is stopped here.
    is_any_sound = lane_max(primals[1])
    gated = tree.tmap(lambda dot: dot if is_zero(dot) else jnp.where(is_any_sound, dot, 0), tangents[0])
    moving = [dot for dot in jax.tree.leaves(tangents[0]) if not is_zero(dot)]
    return _shielded(*primals), (gated, _sum_of(moving))


_shielded.defjvp(_shielded_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _attached(value: Array, source: Array, bypass: Array, is_sound: Array) -> Array:
    # Under vmap a value must differ by lane wherever its tangent does.
    return by_lane(value, is_sound | (bypass > 0))


@_attached.defjvp
@lenient
def _attached_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    value, is_sound = primals[0], primals[3]
    _, of_source, of_bypass, _ = tangents
    change = jnp.where(is_sound, of_source, of_bypass).astype(value.dtype)
    forward = lambda _, dot: jnp.where(is_sound, dot, jnp.nan)
    backward = lambda _, cotangent: jnp.where(is_sound | (cotangent == 0), cotangent, jnp.nan)
    # A linear solve is the one operation for which JAX takes a transpose on trust.
    return _attached(*primals), jax.lax.custom_linear_solve(lambda dot: dot, change, forward, backward)
