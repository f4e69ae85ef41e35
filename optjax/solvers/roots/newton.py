"""Newton's method for a root: x⁺ = x - tJ⁻¹r, for the first t of 1, 1/2, 1/4, ... that makes progress.

At first that may be a shorter next step, which no scaling of the equations affects (Deuflhard, 2004). Once a search has
failed, the residual's norm must fall, and Levenberg-Marquardt steps take over where J is all but singular.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree, when
from optjax.core.differences import linearised, value_and_jacobian
from optjax.linalg.qr import least_squares
from optjax.linalg.square import Balanced, solve_by_products
from optjax.optimality.roots.certificate import MOST_DENSE, flat_residual
from optjax.problems import Root
from optjax.solvers.roots.base import RootState
from optjax.solvers.search.line_search import SUFFICIENT_DECREASE

_HALVINGS, _BOLD_HALVINGS, _MOST_HALVINGS = 5, 12, 60  # of a step as long as x: once careful, and before; of any step
_BOLD_STEPS, _FORCING = 64, 1e-2
_FIRST_DAMPING, _DAMPINGS = 1e-3, 30  # each trial has 4 times the last
_NUDGES = 16  # then tried from a stationary point, which may be a maximum: to both sides, ever shorter


class RootNewtonState(RootState):
    damping: Array  # of the next Levenberg-Marquardt step; 0 until a search has failed


def start(problem: Root, x0: PyTree) -> RootNewtonState:
    return RootNewtonState.at(problem, x0, jnp.zeros((), tree.ravel_real(x0)[0].dtype))


def _first_that(passes: Callable[[Array], Array], most: Array | int) -> Array:
    """The least count below `most` that passes, or `most`."""
    return jax.lax.while_loop(lambda count: (count < most) & ~passes(count), lambda count: count + 1, jnp.int32(0))


def _power(base: float, count: Array, like: Array) -> Array:
    return jnp.asarray(base, like.dtype) ** count


def advance(problem: Root, state: RootNewtonState) -> RootNewtonState:
    entries, r = tree.ravel_real(state.x)[0], state.residual
    if len(r) > MOST_DENSE:
        return state.after(problem, _searched(problem, state, _by_products(problem, state), _MOST_HALVINGS)[0])
    columns = value_and_jacobian(flat_residual(problem, state.x), entries, problem, by_rows=True)[1]
    balanced, is_bold = Balanced.of(columns.T), (state.damping == 0) & (state.steps < _BOLD_STEPS)
    inverse, length = balanced.inverse(), lambda step: tree.norm(step / balanced.columns)
    d = -inverse(r)
    excess = jnp.clip(jnp.log2(length(d) / length(entries)), 0, _MOST_HALVINGS - _BOLD_HALVINGS)
    most = jnp.where(jnp.isnan(excess), 0, jnp.where(is_bold, _BOLD_HALVINGS, _HALVINGS) + excess).astype(jnp.int32)
    is_nearer = lambda residual, t: is_bold & (length(inverse(residual)) < (1 - t / 4) * length(d))
    step, is_found = _searched(problem, state, d, most, is_nearer)
    damped = lambda _: _damped(problem, state, columns)
    step, damping = when(~is_found & (state.value > 0), damped, (step, state.damping))
    return state.after(problem, step)._replace(damping=damping)


def _searched(problem: Root, state: RootState, d: Array, most: Any, is_nearer: Any = None) -> tuple[Array, Array]:
    """The first of `most` halvings of `d` that makes progress, and whether there is one."""

    def passes(count: Array) -> Array:
        trial = state.after(problem, (t := _power(0.5, count, d)) * d)
        falls = trial.value < (1 - SUFFICIENT_DECREASE * t) * state.value
        return falls if is_nearer is None else falls | is_nearer(trial.residual, t)

    count = _first_that(passes, most)
    return jnp.where(count < most, _power(0.5, count, d) * d, 0), count < most


def _damped(problem: Root, state: RootNewtonState, columns: Array) -> tuple[Array, Array]:
    """The first ever more damped step that lowers the residual, and the damping to start with next time."""
    r, (fixed, entries) = state.residual, jax.lax.stop_gradient((columns, tree.ravel_real(state.x)[0]))
    sizes = jnp.where(entries == 0, jnp.where(jnp.any(entries != 0), jnp.max(jnp.abs(entries)), 1), jnp.abs(entries))
    # An entry with a short column must not run off.
    units = jnp.maximum(
        jnp.sqrt(jnp.sum(fixed**2, axis=1)), jax.lax.stop_gradient(state.value) / (sizes + jnp.max(sizes))
    )
    least = jnp.where(state.damping > 0, state.damping, _FIRST_DAMPING)

    def step_at(count: Array) -> Array:
        springs = jnp.diag(jnp.sqrt(least * _power(4, count, r)) * units)
        step = least_squares(jnp.concatenate([columns, springs], axis=1), jnp.concatenate([-r, 0 * r]))
        nudge = _power(-0.5, count - _DAMPINGS, r) * tree.probe(r) * sizes / 2
        return jnp.where(count < _DAMPINGS, step, nudge)

    count = _first_that(lambda count: state.after(problem, step_at(count)).value < state.value, _DAMPINGS + _NUDGES)
    damping = jnp.clip(least * _power(4, jnp.where(count < _DAMPINGS, count - 1, 0), r), tree.epsilon(r) ** 2, 1e6)
    return jnp.where(count < _DAMPINGS + _NUDGES, step_at(count), 0), damping


def _by_products(problem: Root, state: RootNewtonState) -> Array:
    _, times, is_exact = linearised(flat_residual(problem, state.x), tree.ravel_real(state.x)[0], problem)
    solve = lambda product, b: solve_by_products(product, b, _FORCING)[0]
    return (
        jax.lax.custom_linear_solve(times, -state.residual, solve, solve) if is_exact else solve(times, -state.residual)
    )
