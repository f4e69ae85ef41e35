"""How a root moves with its problem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.core.autodiff import partial_jvp
from optjax.core.differences import linearised, value_and_jacobian
from optjax.linalg.krylov import LEAST_NOISE, linear_solve
from optjax.linalg.least_norm import solve_dense_singular, unless_singular
from optjax.linalg.square import solve_by_products
from optjax.optimality.accuracy import default_tol
from optjax.optimality.roots.certificate import MARGIN, MOST_DENSE, flat_residual

_DERIVATIVE_SLACK = 4  # times a fixed point's relative residual, which is some 8 times below tol


def root_tangents(problem: Any, change: Any, x: PyTree, of_map: bool = False) -> PyTree:
    """How the root moves. Of many roots, by the shortest move. `of_map` is as for `RootCertificate`."""
    entries, unravel = tree.ravel_real(x)
    residual = flat_residual(problem, x)
    push = lambda: -partial_jvp(lambda problem: flat_residual(problem, x)(entries), problem, change)
    if len(entries) <= MOST_DENSE:
        r, columns = value_and_jacobian(residual, entries, problem, by_rows=True)
        move = solve_dense_singular(columns.T, push())
        return unravel(move * jnp.where(_is_multiple(residual, entries, r, columns), jnp.nan, 1))
    r, times, _ = linearised(residual, entries, problem)
    accuracy: Any = max(rounding.PRODUCT * tree.epsilon(x), LEAST_NOISE)
    if of_map:  # a derivative need be no more accurate than the point at which it is taken was asked to be
        reached = jax.lax.stop_gradient(tree.ratio(tree.norm(r), tree.norm(entries)))
        accuracy = jnp.clip(_DERIVATIVE_SLACK * reached, accuracy, default_tol(x) / MARGIN)
    adjoint = lambda y: jax.linear_transpose(times, entries)(y)[0]

    def any_solution(product: Callable[[Array], Array], b: Array) -> Array:
        found, is_solved = solve_by_products(product, b, accuracy, may_contract=of_map)
        return jnp.where(is_solved, found, jnp.nan)

    def forward(b: Array) -> Array:
        found = any_solution(times, b)
        # The shortest solution is the one in the range of the adjoint.
        pulled = adjoint(any_solution(adjoint, found))
        is_shortest = tree.norm(pulled - found) <= accuracy**0.5 * tree.norm(found)
        return unless_singular(times, adjoint, b, found, ~is_shortest)

    def backward(c: Array) -> Array:
        # Any solution gives the same derivative along a change that leaves a root.
        return unless_singular(adjoint, times, c, any_solution(adjoint, c), jnp.asarray(False))

    return unravel(linear_solve(times, push(), forward, backward))


def _is_multiple(residual: Callable[[Array], Array], x: Array, r: Array, columns: Array) -> Array:
    """Whether an equation has no slope and yet is not constant, as `x³` at 0. Such a root moves infinitely fast."""
    nudge = tree.epsilon(x) ** 0.25 * tree.probe(x) * (jnp.abs(x) + 1)
    has_slope = jnp.any(columns != 0, axis=0)
    return jnp.any(~has_slope & (residual(x + nudge) != r))
