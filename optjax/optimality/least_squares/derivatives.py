"""Differentiating least squares by two conditions that keep the residual r, and so never square the conditioning:

r = data·x - target,    dataᵀr + ∇ridge(x) = 0 on the entries that no bound holds
"""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, Module, PyTree, tree
from optjax.core.autodiff import partial_jvp, second_derivatives
from optjax.linalg.least_squares.design import REFINEMENTS, inverse_on
from optjax.linops.base import dot
from optjax.optimality.coefficients import stacked
from optjax.optimality.least_squares.form import Fit, Squares


class Conditions(Module):
    squares: Squares

    def solution_tangents(self, x: PyTree, dual: None, change: Any) -> tuple[PyTree, None, Array]:
        squares = self.squares
        rows = stacked(x)
        data, _, target = squares.system()
        is_below, is_above = _sides(squares, x)
        free = ~(is_below | is_above)
        fit = Fit.of(jax.lax.stop_gradient(squares))
        fit = fit._replace(inverse=fit.inverse or inverse_on(fit.design, free))
        misfit = dot(data, rows) - target[: len(data)]
        misfit -= _rounding_of(*jax.lax.stop_gradient((squares, fit, x, misfit)))
        predictions = squares.loss.linear_map(x)
        is_unweighted = second_derivatives(squares.loss.outer_function(), predictions) == 0

        def on_bounds(moved: Squares) -> Array:
            if (bounds := moved.bounds()) is None:
                return rows
            lower, upper = bounds
            return jnp.where(free, rows, jnp.where(is_above, upper, lower))

        def conditions(moved: Squares) -> tuple[Array, Array]:
            data, _, target = moved.system()
            at = on_bounds(moved)
            # The root of a weight has no slope at 0, so the ridge and samples of no weight enter by their gradients.
            slopes = is_unweighted * jax.grad(moved.loss.outer_function())(predictions)
            others = tree.add(moved.loss.linear_adjoint(slopes, x), jax.grad(moved.ridge)(moved.unstacked(at)))
            return dot(data, at) - target[: len(data)], dot(misfit.T, data).T + stacked(others)

        stretch, force = tree.neg(partial_jvp(conditions, squares, change.squares))
        move = _solve(squares, fit, free, stretch, force)
        move += partial_jvp(on_bounds, squares, change.squares)
        value = lambda moved: (moved.loss + moved.ridge)(moved.unstacked(on_bounds(moved)))
        return squares.unstacked(move), None, partial_jvp(value, squares, change.squares)


def _sides(squares: Squares, x: PyTree) -> tuple[Array, Array]:
    """Which entries their lower bound holds, and which their upper one."""
    rows = stacked(x)
    if (bounds := squares.bounds()) is None:
        return jnp.zeros(rows.shape, bool), jnp.zeros(rows.shape, bool)
    lower, upper = bounds
    is_below = rows <= lower
    # Of two bounds that are one, the one that the gradient presses against decides.
    is_pressed_up = stacked(jax.grad(squares.loss + squares.ridge)(x)) < 0
    return is_below, (rows >= upper) & (~is_below | is_pressed_up)


def _rounding_of(squares: Squares, fit: Fit, x: PyTree, misfit: Array) -> Array:
    """The part of the misfit that the free columns could explain. The square of the conditioning would magnify it."""
    inverse: Any = fit.inverse
    of_ridge = stacked(jax.grad(squares.ridge)(x))
    gradient = dot(misfit.T, fit.design.data).T + tree.along_rows(fit.units, of_ridge) * of_ridge
    return dot(fit.design.data, inverse.times(gradient))


def _solve(squares: Squares, fit: Fit, free: Array, stretch: Array, force: Array) -> Array:
    """The shortest move of the free entries.

    The unknowns are one array, since JAX cannot transpose a solve in some leaves.
    """
    inverse: Any = fit.inverse
    count = len(stretch)
    units = tree.along_rows(fit.units, force)
    data = squares.system()[0] * fit.units
    curvature = stacked(second_derivatives(squares.ridge, squares.origin)) * units * units
    forces = lambda r, d: free * (dot(r.T, data).T + curvature * d)

    def product(v: Array) -> Array:
        r, d = v[:count], v[count:]
        return jnp.concatenate([dot(data, free * d) - r, jnp.where(free, forces(r, d), d)])

    def solve(_: Any, b: Array) -> Array:
        def refine(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            """A long d cancels in its image, so r takes the last short step by itself."""
            d = pair[1]
            r = dot(data, d) - b[:count]
            step = inverse.times(free * b[count:] - forces(r, d))
            return r + dot(data, step), d + step

        r, d = jax.lax.fori_loop(0, REFINEMENTS, refine, (b[:count], jnp.zeros_like(force)))
        return jnp.concatenate([r, jnp.where(free, d, b[count:])])

    pushes = jnp.concatenate([stretch, free * units * force])
    return units * jax.lax.custom_linear_solve(product, pushes, solve, symmetric=True)[count:]
