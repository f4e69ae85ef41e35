"""Newton's step along a face by conjugate gradients, and the decrease that it predicts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.backends.slabs import with_quick_adjoints
from optjax.core import Array, PyTree, rounding, tree
from optjax.linalg.krylov import Krylov, LinearMap, in_units, krylov_start, krylov_step, search_limit
from optjax.optimality.composite.face import Face

_MOST_FLAT = 5e-9  # float32 would otherwise call curvatures flat that real data have
_MOST_DAMPING = 3e-3
_UNSOLVED = 1 / 4  # the share of the allowed decrease that the solve may leave undecided
_SURE_TO_FAIL = 32  # times the allowed decrease


def damping_for(eps: float, tol: Any) -> Array:
    """No direction counts as softer than this, in the metric. A loose `tol` allows a rougher solve."""
    return jnp.clip(tol**2 * jnp.sqrt(jnp.abs(tol)), min(rounding.FORMULA * eps, _MOST_FLAT), _MOST_DAMPING)


class Effort(NamedTuple):
    """How far to solve for the step."""

    allowed: Array  # a decrease that would still pass
    damping: Any  # makes a singular Hessian harmless, and turns the residual into a bound on what is left
    resolution: Any  # a curvature down to which the residual must be too small to matter
    is_exact: Any = False  # go on to rounding level, as the dual point of a free entry needs
    least_steps: Any = 0  # before it may give up on a point that is sure to fail
    precondition: LinearMap | None = None  # a better one than the metric, if the solver has it


class NewtonStep(NamedTuple):
    move: PyTree
    decrease: Array  # that the model foresees along it
    unsolved: Array  # the most that the residual could add to that
    length: Array  # of the move, in the metric
    # From a start only:
    softest: PyTree  # a direction of negative curvature if one was met, and otherwise along the move
    curvature: Array  # along that, times its squared length
    first_product: PyTree  # of the Hessian with the start


class _Solve(NamedTuple):
    state: Krylov
    direction: PyTree  # the last one that was tried
    first_product: PyTree


def newton_step(face: Face, effort: Effort, start: PyTree = None) -> NewtonStep:
    """`start` is a move in units of the allowed decrease's root.

    From a random one, the solve cannot end before it has met any negative curvature.
    """
    metric, eps = face.metric, tree.epsilon(face.pull)
    unit = jnp.sqrt(effort.allowed)  # in which nothing underflows
    pull = in_units(face.pull, unit)
    by_metric = lambda v: tree.divide(v, metric)
    precondition = effort.precondition or by_metric

    def squared_residual(state: Krylov) -> Array:
        return state.rho if effort.precondition is None else tree.vdot(state.residual, by_metric(state.residual))

    def goes_on(solve: _Solve) -> Array:
        state = solve.state
        enough = effort.resolution * jnp.maximum(_UNSOLVED, state.decrease) * jnp.where(effort.is_exact, eps, 1)
        is_worthwhile = effort.is_exact | (state.decrease < _SURE_TO_FAIL) | (state.steps < effort.least_steps)
        has_steps = state.steps < search_limit(tree.size(pull))
        is_unsolved = (squared_residual(state) > enough) | (state.steps < 0)
        return is_unsolved & (state.curvature > 0) & is_worthwhile & has_steps

    def advance(solve: _Solve) -> _Solve:
        direction = solve.state.direction
        product = with_quick_adjoints(face.hessian, direction, face.f)
        damped = lambda u: tree.axpy(effort.damping, tree.scale(metric, u), product)
        if start is None:
            return _Solve(krylov_step(solve.state, damped, precondition), None, None)
        is_first = solve.state.steps < 0
        state = krylov_step(solve.state, damped, precondition, is_whole=is_first)
        return _Solve(state, direction, tree.select(is_first, product, solve.first_product))

    first = krylov_start(tree.zeros_like(pull), pull, precondition)
    if start is not None:  # the move to it is step -1, so that the Hessian's product is compiled once
        first = first._replace(direction=start, steps=jnp.int32(-1))
    last, direction, first_product = jax.lax.while_loop(goes_on, advance, _Solve(first, start, start))
    is_concave = last.curvature <= 0
    terms = lambda u, m, pull, residual: (tree.product(u, m * u), tree.product(u, pull - residual))
    squared, bend = tree.rough_totals(terms, last.x, metric, pull, last.residual)
    return NewtonStep(
        move=tree.scale(unit, last.x),
        decrease=effort.allowed * last.decrease,
        unsolved=jnp.where(is_concave, 0, effort.allowed * squared_residual(last) / (2 * effort.damping)),
        length=unit * jnp.sqrt(squared),
        softest=None if start is None else tree.select(is_concave, direction, last.x),
        curvature=jnp.where(is_concave, last.curvature, jnp.maximum(bend, 0)),
        first_product=first_product,
    )
