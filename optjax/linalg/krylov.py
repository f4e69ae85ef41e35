"""Conjugate gradients on pytrees."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.backends.products import with_fast_products
from optjax.core import Array, PyTree, rounding, tree

LinearMap = Callable[[PyTree], PyTree]

NOISE_MARGIN = 32  # a projection that is itself an iterative solve can leave this many times the usual rounding
LEAST_NOISE = 1e-13  # in float64 the last digits cost many steps, and no caller needs them
EXTRA_STEPS, MOST_STEPS = 100, 100_000  # beyond a multiple of the size, since rounding spoils finite termination
_STEPS_AN_ENTRY, _SOLVED = 20, 0.6  # that multiple; and the power of eps that a solvable system's rho falls by
_SEARCH_STEPS_AN_ENTRY, _MOST_SEARCH_STEPS = 10, 10_000


class Krylov(NamedTuple):
    """The state of conjugate gradients for `A x = b`."""

    x: PyTree
    residual: PyTree  # b - A x
    direction: PyTree
    rho: Array  # the residual's squared norm in the preconditioner's metric
    decrease: Array  # how far x·Ax/2 - b·x has fallen
    curvature: Array  # along the last direction; not positive if A is not
    steps: Array


def krylov_start(x: PyTree, residual: PyTree, precondition: LinearMap) -> Krylov:
    direction = precondition(residual)
    rho = tree.vdot(residual, direction)
    return Krylov(x, residual, direction, rho, jnp.zeros_like(rho), jnp.ones_like(rho), jnp.int32(0))


def krylov_step(state: Krylov, matvec: LinearMap, precondition: LinearMap, is_whole: Any = False) -> Krylov:
    """A step that `is_whole` goes all the way along its direction, and the method starts afresh from there."""
    product = matvec(state.direction)
    curvature = tree.vdot(state.direction, product)
    length = jnp.where(is_whole, 1, tree.ratio(state.rho, curvature))
    residual = tree.axpy(-length, product, state.residual)
    preconditioned = precondition(residual)
    rho = tree.vdot(residual, preconditioned)
    x = tree.axpy(length, state.direction, state.x)
    direction = tree.axpy(jnp.where(is_whole, 0, tree.ratio(rho, state.rho)), state.direction, preconditioned)
    decrease = jnp.where(is_whole, 0, state.decrease + jnp.abs(length) * state.rho / 2)
    return Krylov(x, residual, direction, rho, decrease, curvature, state.steps + 1)


def krylov_until(start: Krylov, matvec: LinearMap, precondition: LinearMap, enough: Any, most: Any) -> PyTree:
    """The iterate at which `rho` is down to `enough`, the curvature fails, or `most` steps are spent."""
    go_on = lambda s: (s.rho > enough) & (s.curvature > 0) & (s.steps < most)
    return jax.lax.while_loop(go_on, lambda s: krylov_step(s, matvec, precondition), start).x


def step_limit(b: PyTree) -> int:
    """For a solve to rounding with this right side."""
    return min(_STEPS_AN_ENTRY * tree.size(b) + EXTRA_STEPS, MOST_STEPS)


def search_limit(entries: Array | int) -> Array:
    """For a solve that only judges a point, and looks for its soft directions on the way."""
    return jnp.minimum(_SEARCH_STEPS_AN_ENTRY * entries + EXTRA_STEPS, _MOST_SEARCH_STEPS)


def in_units(b: PyTree, unit: Array) -> PyTree:
    """`b / unit`. XLA would turn a further division into one by the product of the divisors, which can underflow."""
    return jax.lax.optimization_barrier(tree.divide(b, unit))


def noise_share(b: PyTree, source: PyTree, weigh: LinearMap) -> Array:
    """The size of `source` over that of `b`, which was projected out of it and so holds its rounding errors.

    Entries that the projection made exactly 0 hold none. `weigh` gives the entries like units.
    """
    exposed = tree.tmap(lambda entry, origin: jnp.where(entry == 0, 0, origin), b, source)
    part, whole, size = (tree.largest(tree.absolute(weigh(v))) for v in (exposed, source, b))
    # If those are all that there was, what is left of b has leaked from them.
    return jnp.maximum(tree.ratio(jnp.where(part > 0, part, whole), size), 1)


def solve_to_rounding(
    matvec: LinearMap, b: PyTree, precondition: LinearMap = lambda r: r, magnified: Any = 1.0
) -> PyTree:
    """A solution of a symmetric, possibly singular system; NaN if there is none.

    The rounding errors of `b` are `magnified` times those of its own digits. What is no larger counts as solved.
    """
    eps = tree.epsilon(b)
    # The size in the preconditioner's metric, taken so that no square leaves the dtype's range.
    length = tree.largest(tree.tmap(lambda r, p: jnp.sqrt(jnp.abs(r)) * jnp.sqrt(jnp.abs(p)), b, precondition(b)))
    start = krylov_start(tree.zeros_like(b), in_units(b, jnp.where(length > 0, length, 1)), precondition)
    noise = (max(rounding.PRODUCT * eps, LEAST_NOISE) * magnified) ** 2 * start.rho
    limit = step_limit(b)

    # On a singular system rounding makes the iterates blow up in the end, so the best one is kept.
    def step(carry: tuple[Krylov, PyTree, Array]) -> tuple[Krylov, PyTree, Array]:
        state, best, least = carry
        state = krylov_step(state, matvec, precondition)
        return state, tree.select(state.rho < least, state.x, best), jnp.fmin(state.rho, least)

    def go_on(carry: tuple[Krylov, PyTree, Array]) -> Array:
        state, _, least = carry
        return (least > noise) & (state.rho * eps**2 < least) & (state.curvature != 0) & (state.steps < limit)

    _, best, least = jax.lax.while_loop(go_on, step, (start, start.x, start.rho))
    solved = least <= jnp.maximum(eps**_SOLVED * start.rho, NOISE_MARGIN**2 * noise)
    return tree.scale(jnp.where(solved, length, jnp.nan), best)


def linear_solve(matvec: LinearMap, b: PyTree, inverse: LinearMap, inverse_adjoint: LinearMap) -> PyTree:
    """`inverse(b)`, with derivatives of every order taken from `matvec`, the map that it inverts."""
    # JAX cannot transpose the solve if only some leaves of b vary, so it is handed one vector.
    vector, unravel = tree.ravel(b)
    flat = lambda fn: lambda *args: tree.ravel(fn(unravel(args[-1])))[0]
    transposed = lambda c: tree.conj(inverse_adjoint(tree.conj(c)))  # JAX transposes without conjugating
    fast = lambda fn: flat(functools.partial(with_fast_products, fn))
    return unravel(jax.lax.custom_linear_solve(flat(matvec), vector, fast(inverse), fast(transposed)))


def solve_symmetric(matvec: LinearMap, b: PyTree, precondition: LinearMap = lambda r: r) -> PyTree:
    """`solve_to_rounding`, made differentiable."""
    inverse = lambda r: solve_to_rounding(matvec, r, precondition)
    return linear_solve(matvec, b, inverse, inverse)
