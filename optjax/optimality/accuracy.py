"""The one rule by which every stopping test turns a bound on the objective's error into what `tol` bounds.

The error counts relative to the optimum. Rounding adds to the error, and never to what is allowed. The one
exception is an objective that is zero as far as the digits of `x` can tell.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.functions import Function, caveats_in

NOISE_FLOOR = 16  # a stationarity within this many roundings is as small as the dtype allows
# An objective is zero if so many roundings of x account for it: at once, and when the solver can do no better.
_ZERO_ROUNDINGS, _LAST_ZERO_ROUNDINGS = 4, 64
_OVERSTATEMENT = 16  # bounds on the error overstate it by up to this factor
_FEWEST_TERMS = 256  # a callable does not say how many terms it adds up
DECISIVE = 1e3  # a measure this many times below or above tol decides the matter without a closer look
# The objective that rounding Ax adds, in eps² times the energy of x: near the 1/24 of uniform errors.
PREDICTION_NOISE = 1 / 32
# Iterates that would have to travel eps to this power times their size, or springs that stiff, stand for infinity.
BEYOND_REACH = -0.4
LEAST_SIZE = 1e-8  # no row counts as smaller than this share of the size that typical entries of x would give it
EXCUSED = 0.25  # a power of eps: the same share, for a row or a column that has lost all of its terms
MEAN_ROUNDING = 1 / 4  # of eps: the typical error of one rounded number


def to_optimum(size: Array, error: Array) -> Array:
    """`error` relative to the least that an optimum so near to an objective of this `size` can be."""
    return jnp.where(size > error, error / (size - error), jnp.inf)


def is_lower(value: Array, other: Array, eps: float) -> Array:
    """Whether an objective is below another by more than its rounding."""
    return value + NOISE_FLOOR * eps * jnp.abs(value) < other


def with_rounding(error: Array, noise: Array) -> Array:
    """The sum of two errors that are each quadratic in a distance."""
    return (jnp.sqrt(jnp.maximum(error, 0)) + jnp.sqrt(noise)) ** 2


class Sensitivity(NamedTuple):
    """Changing each entry of x by a share δ of itself changes the objective by about `δ·linear + δ²·quadratic`."""

    quadratic: Any = 0.0
    linear: Any = 0.0
    spread: Any = jnp.inf  # the objective of a model that explains nothing, beside which a zero must be small

    def zero(self, share: Any) -> Array:
        return share * self.linear + share * (share * self.quadratic)


def known_spread(null_loss: Array | None) -> Any:
    """The `spread` of a sensitivity, from a loss that may have none to give."""
    return jnp.inf if null_loss is None else jnp.where(null_loss > 0, null_loss, jnp.inf)


def largest_zero(sensitivity: Sensitivity, eps: float, tol: Any, last: Any) -> Array:
    """The largest objective that `relative_error` accepts as zero."""
    wide = jnp.maximum(_LAST_ZERO_ROUNDINGS * eps, tol * jnp.sqrt(jnp.abs(tol)))
    share = jnp.where(last, wide, jnp.maximum(_ZERO_ROUNDINGS * eps, tol**2))
    share = jnp.minimum(share, 1)
    zero = jnp.nan_to_num(sensitivity.zero(share), posinf=0)  # one that has overflowed would excuse anything
    return jnp.minimum(zero, jnp.clip(tol, 0, 1) * sensitivity.spread)


def may_vanish(size: Array, error: Array, sensitivity: Sensitivity, eps: float, tol: Any) -> Array:
    """Whether an objective of this `size` is zero once it has fallen by `error`."""
    return size - error <= largest_zero(sensitivity, eps, tol, False)


def relative_error(size: Array, error: Array, sensitivity: Sensitivity, eps: float, tol: Any, last: Any) -> Array:
    """What `tol` bounds. `last` says that the solver can come no nearer."""
    level = jnp.maximum(size, error / _OVERSTATEMENT)
    zero = largest_zero(sensitivity, eps, tol, last & may_vanish(size, error, sensitivity, eps, tol))
    to_zero = jnp.where(level <= zero, jnp.clip(tol, 0, 1) * tree.ratio(level, zero), jnp.inf)
    return jnp.fmin(to_optimum(size, error), to_zero).astype(size.dtype)


def underflow(*vectors: PyTree) -> float:
    """The most that sums over these vectors lose by terms too small for the dtype."""
    return max(tree.size(vectors), _FEWEST_TERMS) * float(jnp.finfo(tree.real_dtype(vectors)).tiny)


def value_rounding(gap: Array, value: Array, size: Array, energy: Array, eps: float) -> Array:
    """`gap`, widened to hold for the exact objective at x and for the rounded `value` alike."""
    first_order = eps * (rounding.FORMULA * jnp.abs(value) + NOISE_FLOOR * gap + jnp.sqrt(size) * jnp.sqrt(energy))
    return (with_rounding(gap, eps**2 * energy) + first_order).astype(value.dtype)


def variable_part(outer: Function, z: PyTree, loss: Array, rest: Any) -> Array:
    """The size of the objective `loss + rest`, less any constant that `outer` is known to hold."""
    size = jnp.abs(loss + rest)
    if not (outer.has_conjugate and caveats_in(outer).has_constant):
        return size
    return jnp.fmin(size, outer.fenchel_gap(z, tree.zeros_like(z)) + jnp.abs(rest)).astype(size.dtype)


def default_tol(x: PyTree) -> float:
    """What `converged` promises."""
    return 1e-6 if tree.is_double(x) else 1e-4
