"""The stopping test and the derivative of a problem whose solution is the zero of a residual."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.core.autodiff import partial_jvp
from optjax.optimality.report import Report, StoppingTest


def _newton_step(residual: Callable[[PyTree], PyTree], x: PyTree, r: PyTree) -> PyTree:
    entries, unravel = tree.ravel_real(x)
    jacobian = jax.jacfwd(lambda v: tree.ravel_real(residual(unravel(v)))[0])(entries)
    return unravel(-jnp.linalg.solve(jacobian, tree.ravel_real(r)[0]))


def root_test(problem: Any, x0: PyTree) -> StoppingTest:
    """Newton's step beside the size of x: the error to first order, whatever the units of the residual."""
    at_origin = problem.optimality_residual(tree.zeros_like(x0))
    least_size = jnp.where(tree.norm(at_origin) == 0, tree.epsilon(x0) ** 0.5 * tree.norm(x0), 0)

    def test(state: Any, tol: Any, last: Any = False) -> Report:
        r, value = problem.optimality_residual(state.x), problem.value_inside(state.x)
        error = tree.norm(_newton_step(problem.optimality_residual, state.x, r)) / (tree.norm(state.x) + least_size)
        error = jnp.where(tree.norm(r) == 0, 0, jnp.fmin(error, 1) + 0 * tree.norm(r)).astype(value.dtype)
        return Report(value, error, jnp.full_like(value, jnp.inf), error, costly=True)

    return test


def root_tangents(problem: Any, change: Any, x: PyTree) -> tuple[PyTree, PyTree, Array]:
    push = partial_jvp(lambda problem: problem.optimality_residual(x), problem, change)
    move = _newton_step(problem.optimality_residual, x, push)
    return move, None, partial_jvp(lambda pair: pair[0].value_inside(pair[1]), (problem, x), (change, move))
