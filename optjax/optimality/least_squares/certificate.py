"""How good a point is, from its residuals and the factor of the columns that no bound holds."""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree, when
from optjax.linalg.least_squares.design import Inverse, inverse_on
from optjax.optimality.accuracy import (
    PREDICTION_NOISE,
    Sensitivity,
    known_spread,
    relative_error,
    underflow,
    value_rounding,
    with_rounding,
)
from optjax.optimality.least_squares.form import Fit, Squares

_ROUGH = -0.4  # a power of eps: up to this condition number the Gram matrix gives an error to two digits


def assess(fit: Fit, squares: Squares, x: PyTree, value: Array, tol: Any) -> tuple[Array, Array]:
    """The relative error that `tol` bounds, and the gap: what Newton's step on the free entries would gain."""
    rows, design, eps = squares.stacked(x), fit.design, tree.epsilon(x)
    u, lengths = rows / tree.along_rows(fit.units, rows), tree.along_rows(design.lengths, rows)
    misfit, inverse = design.times(u) - fit.target, fit.inverse
    if inverse is None:
        assert fit.bounds is not None
        inverse = inverse_on(design, (u > fit.bounds[0]) & (u < fit.bounds[1]), _ROUGH)
    change = design.times(inverse.times(design.adjoint(misfit)))
    whole, gain, energy = tree.sums_and_peaks([(v * v).ravel() for v in (misfit, change, lengths * u)])
    error = bound = gain / 2
    if fit.bounds is not None:
        of_held = _gain_of_held(fit, u, misfit - change, inverse)
        error, bound = error + of_held, jnp.where(of_held > 0, whole / 2, bound)
    error, size = jnp.minimum(error, whole / 2), jnp.minimum(jnp.abs(value), whole / 2 + eps * jnp.abs(value))
    # Most of the predictions' errors are in directions that x cannot follow.
    noise = min(2 * u.size / misfit.size, 1) * PREDICTION_NOISE * eps**2 * energy
    error = with_rounding(error, noise) + jnp.any((u != 0) | fit.target.any()) * underflow(misfit, u)
    spread = known_spread(squares.loss.null_loss(x))
    residual = relative_error(size, error, Sensitivity(energy, spread=spread), eps, tol, True)
    # As for any solver, x itself must be about as accurate as tol.
    residual = jnp.maximum(jnp.minimum(residual, 1), jnp.sqrt(tree.ratio(gain, energy + whole)))
    return residual, value_rounding(bound, value, size, energy, eps) + underflow(misfit, u)


def _gain_of_held(fit: Fit, u: Array, misfit: Array, inverse: Inverse) -> Array:
    """What the entries on a bound would each gain by leaving it, once the free ones have made up for them."""
    assert fit.bounds is not None
    (lower, upper), design, eps = fit.bounds, fit.design, tree.epsilon(u)
    pulls, lengths = -design.adjoint(misfit), design.lengths
    room = jnp.where((u > lower) & (u < upper), 0, jnp.where(pulls > 0, upper - u, u - lower))
    pulls = jnp.maximum(jnp.abs(pulls) - rounding.PRODUCT * eps * lengths * tree.norm(misfit), 0) * (room > 0)

    def gain(_: Array) -> Array:
        unexplained = design.matrix - design.times(inverse.times(design.hessian))
        squares = jnp.sum(unexplained**2, axis=0) + (rounding.ITERATION * eps * lengths) ** 2
        return jnp.sum(jnp.where(pulls > 0, pulls * jnp.minimum(room, pulls / (2 * squares)), 0))

    return when(jnp.any(pulls > 0), gain, jnp.zeros((), u.dtype))
