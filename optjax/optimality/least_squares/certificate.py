"""How good a point is, from its residuals and the factor of the columns that no bound holds."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from optjax.core import Array, lane_max, rounding, tree, when
from optjax.linalg.least_squares.basis import Basis
from optjax.linalg.least_squares.design import inverse_by_gram
from optjax.linops.base import dot
from optjax.optimality.accuracy import (
    PREDICTION_NOISE,
    Sensitivity,
    known_spread,
    relative_error,
    underflow,
    value_rounding,
    with_rounding,
)
from optjax.optimality.coefficients import stacked
from optjax.optimality.least_squares.form import Fit, Squares
from optjax.optimality.report import Report

T = TypeVar("T")

_ROUGH = -0.4  # a power of eps: up to this condition number the Gram matrix gives an error to two digits


class SquaresCertificate:
    """Newton's decrement on the free entries, which for least squares is the error itself."""

    def __init__(self, squares: Squares, fit: Fit) -> None:
        self.squares = squares
        self.fit = fit

    def __call__(self, state: Any, tol: Any, last: Any = False) -> Report:
        fit, design, value = self.fit, self.fit.design, state.value
        eps = tree.epsilon(state.x)
        rows = stacked(state.x)
        u = rows / tree.along_rows(fit.units, rows)
        misfit = design.times(u) - fit.target
        if fit.inverse is None:
            change, of_held = _within_bounds(fit, u, misfit)
        else:
            change = design.times(fit.inverse.times(design.adjoint(misfit)))
            of_held = jnp.zeros((), u.dtype)

        terms = tree.along_rows(design.lengths, u) * u
        whole, gain, energy = tree.sums_and_peaks([(v * v).ravel() for v in (misfit, change, terms)])
        size = jnp.minimum(jnp.abs(value), whole / 2 + eps * jnp.abs(value))
        decrease = jnp.minimum(gain / 2 + of_held, whole / 2)
        # Most of the predictions' errors are in directions that x cannot follow.
        noise = min(2 * u.size / misfit.size, 1) * PREDICTION_NOISE * eps**2 * energy
        may_underflow = jnp.any(u != 0) | fit.target.any()
        error = with_rounding(decrease, noise) + may_underflow * underflow(misfit, u)

        sensitivity = Sensitivity(energy, spread=known_spread(self.squares.loss.null_loss(state.x)))
        of_value = relative_error(size, error, sensitivity, eps, 0 if tol is None else tol, True)
        # As for any solver, x itself must be about as accurate as tol.
        of_x = jnp.sqrt(tree.ratio(gain, energy + whole))
        residual = jnp.maximum(jnp.minimum(of_value, 1), of_x)
        bound = jnp.where(of_held > 0, whole, gain) / 2
        gap = value_rounding(bound, value, size, energy, eps) + underflow(misfit, u)
        return Report(value, residual, gap, stationarity=0 * residual, stalled=last)


def _within_bounds(fit: Fit, u: Array, misfit: Array) -> tuple[Array, Array]:
    """What the free entries can remove from the misfit, and the sum of what each other would then gain by moving."""
    assert fit.bounds is not None
    lower, upper = fit.bounds
    design = fit.design
    eps = tree.epsilon(u)
    free = (u > lower) & (u < upper) & (design.lengths > 0)

    def pulls_and_room(rest: Array) -> tuple[Array, Array]:
        pulls = -design.adjoint(rest)
        room = jnp.where(free, 0, jnp.where(pulls > 0, upper - u, u - lower))
        return jnp.maximum(jnp.abs(pulls) - rounding.PRODUCT * eps * design.lengths * tree.norm(rest), 0), room

    def by_gram(_: Any) -> tuple[Array, Array]:
        inverse = inverse_by_gram(design, free)
        change = design.times(inverse.times(design.adjoint(misfit)))
        pulls, room = pulls_and_room(misfit - change)
        return change, (inverse.condition <= eps**_ROUGH) & ~jnp.any((pulls > 0) & (room > 0))

    def by_basis(_: Any) -> tuple[Array, Array]:
        def join(entry: Array, is_due: Array, basis: Basis) -> Basis:
            parts = basis.split(design.column(entry))
            length = jnp.sqrt(dot(parts[0], parts[0]))
            return basis.joined(entry, parts, length, is_due & design.is_new(entry, length))

        basis = _for_each(free, join, Basis.empty(len(misfit), len(u), u.dtype))
        rest = basis.split(misfit)[0]
        pulls, room = pulls_and_room(rest)

        def add_gain(entry: Array, is_due: Array, total: Array) -> Array:
            part = basis.split(design.column(entry))[0]
            noise = rounding.ITERATION * eps * design.lengths[entry]
            move = jnp.minimum(room[entry], pulls[entry] / (2 * (dot(part, part) + noise**2)))
            return total + jnp.where(is_due, pulls[entry] * move, 0)

        return misfit - rest, _for_each((pulls > 0) & (room > 0), add_gain, jnp.zeros((), u.dtype))

    change, is_settled = when(design.has_gram, by_gram, (misfit, jnp.asarray(False)))
    return when(~is_settled, by_basis, (change, jnp.zeros((), u.dtype)))


def _for_each(chosen: Array, visit: Callable[[Array, Array, T], T], start: T) -> T:
    """`visit(index, is_due, carry)` where `chosen` is true. A lane that has fewer is visited with `is_due` false."""

    def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
        left, so_far = carry
        index = jnp.argmax(left)
        return left & (jnp.arange(len(left)) != index), visit(index, left[index], so_far)

    return jax.lax.while_loop(lambda carry: lane_max(carry[0].any()), turn, (chosen, start))[1]
