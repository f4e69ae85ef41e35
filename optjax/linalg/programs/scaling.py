"""A program in units that make its matrices' entries, its solution and its multipliers about 1.

The logarithms of the entries are evened out by least squares (Curtis and Reid, 1972), which undoes any units of the
rows and columns. All factors are powers of two, so scaling rounds nothing.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array, Module, PyTree, rounding, tree, when
from optjax.linalg.kkt.dense import cholesky, cholesky_solve
from optjax.linalg.kkt.matrices import BothWays, Matrix
from optjax.linalg.krylov import krylov_start, krylov_step
from optjax.linalg.programs.limits import Inequalities
from optjax.linops.base import dot

_MOST_ROUNDS, _SETTLED = 12, 1 / 4  # the second is a change of an exponent
_FAR = 1e4  # a limit so many times beyond those that must be reached may only stand for infinity
_CURVATURE_STEPS = 1000  # enough to meet a negative curvature of 1e-5 of the largest
_INVERSE_STEPS, _MARGIN = 2, 8  # so few steps overstate the least eigenvalue, but seldom by this factor


def _bits(like: Array) -> tuple[Any, int, int]:
    limits = jnp.finfo(like.dtype)
    return jnp.dtype(f"int{limits.bits}"), limits.nmant, limits.maxexp - 1


def _exponent(values: Array) -> Array:
    """About `log2|values|`, and 0 for 0."""
    kind, digits, bias = _bits(values)
    exponents = jax.lax.shift_right_logical(jax.lax.bitcast_convert_type(jnp.abs(values), kind), kind.type(digits))
    return (exponents - bias).astype(values.dtype) * (values != 0)


def _power(exponents: Array) -> Array:
    """The nearest power of two, exactly."""
    kind, digits, bias = _bits(exponents)
    biased = jax.lax.clamp(kind.type(1), (exponents + (bias + 0.5)).astype(kind), kind.type(2 * bias - 1))
    return jax.lax.bitcast_convert_type(biased << digits, exponents.dtype)


class Units(NamedTuple):
    """x is `columns` times the scaled x. The rows are multiplied by `rows`, and the objective by `level`."""

    columns: Array
    rows: Array
    level: Array

    def scaled(self, Q: Matrix, K: Matrix) -> tuple[Matrix, Matrix]:
        return Q.scaled(self.level * self.columns, self.columns), K.scaled(self.rows, self.columns)

    @property
    def of_limits(self) -> Array:
        return jnp.concatenate([1 / self.columns, self.rows])


def _even_logarithms(curvatures: Array, c: Array, K: Matrix) -> tuple[Array, Array, Array]:
    """The exponents of the units. A column's curvature counts as two entries, and failing that its cost as one."""
    present, logs = K.mapped(lambda v: (v != 0).astype(v.dtype)), K.mapped(_exponent)
    down, across, is_curved = jnp.ones(K.shape[0], c.dtype), jnp.ones_like(c), curvatures > 0
    degree, of_rows, of_columns = jnp.where(is_curved, 2 * across, c != 0), logs.times(across), logs.adjoint(down)
    own = jnp.log2(jnp.where(is_curved, curvatures, jnp.abs(c) + (c == 0)))
    in_rows, in_columns = jnp.maximum(present.times(across), 1), jnp.maximum(present.adjoint(down) + degree, 1)
    weights = jnp.where(is_curved, across, (c != 0) * tree.epsilon(c))  # costs set the level only if nothing else does

    def even_out(carry: Any) -> Any:
        columns, _, _, before, _, rounds = carry
        total, count, change = tree.sums_and_peaks(
            [weights * (own + degree * columns), weights], [abs(columns - before)]
        )
        rows, level = -(of_rows + present.times(columns)) / in_rows, -total / (count + (count == 0))
        evened = -(of_columns + present.adjoint(rows) + (degree > 0) * (own + level)) / in_columns
        return evened, rows, level, columns, change, rounds + 1

    one = jnp.ones((), c.dtype)
    start = jnp.zeros_like(c), down, one, across, one, jnp.int32(0)
    go_on = lambda carry: (carry[4] > _SETTLED) & (carry[5] < _MOST_ROUNDS)
    columns, rows, level = jax.lax.while_loop(go_on, even_out, start)[:3]
    return columns, rows - jnp.log2(in_rows) / 2, level  # a row's length is then about 1


def units_for(Q: Matrix, c: Array, K: Matrix, limits: Array) -> Units:
    curvatures = jnp.abs(Q.diagonal())
    columns, rows, level = _even_logarithms(curvatures, c, K)
    unit, factors = jnp.exp2(columns), jnp.exp2(jnp.concatenate([-columns, rows]))
    curvatures, c, limits = (
        (level_ := jnp.exp2(level)) * unit * curvatures * unit,
        level_ * unit * abs(c),
        factors * limits,
    )
    is_sized, is_curved = jnp.isfinite(limits) & (limits != 0), curvatures > 0
    logs, counts = jnp.log2(jnp.where(is_sized, jnp.abs(limits), 1)), is_sized.astype(c.dtype)
    parts = [logs[0] + logs[1], counts[0] + counts[1], jnp.abs(jnp.clip(0, *limits)) / len(factors), c / len(c)]
    parts += curvatures / len(c), jnp.where(is_curved, c / curvatures, 0), is_curved.astype(c.dtype)
    logs, count, needed, cost, curvature, pull, curved = tree.sums_and_peaks(parts)
    # x must at least reach the limits that rule out the origin. A curvature keeps it from going as far as the others.
    usual = jnp.where(count > 0, jnp.exp2(logs / count), jnp.inf)
    usual = jnp.where(needed > 0, jnp.minimum(usual, _FAR * needed), usual)
    size = jnp.maximum(needed, jnp.where(pull > 0, jnp.minimum(usual, pull / curved), usual))
    size = jnp.where(size < jnp.inf, size, 1)
    force = jnp.maximum(cost, size * curvature)
    size, force = jnp.log2(jnp.stack([size, force + (force == 0)]))
    return Units(_power(columns + size), _power(rows - size), _power(level - size - force))


def _shows_no_negative_curvature(Q: Matrix) -> Array:
    """Conjugate gradients on a random right side cannot finish before they have met any that there is."""
    diagonal, eps = Q.diagonal(), tree.epsilon(Q.values)
    units = jax.lax.rsqrt(diagonal + (diagonal == 0))
    scaled = Q.scaled(units, units)
    shifted = lambda v: scaled.times(v) + rounding.RANK * eps * v
    start = krylov_start(jnp.zeros_like(units), scaled.times(tree.probe(units)), lambda r: r)
    enough = (rounding.RANK * eps) ** 2 * start.rho
    go_on = lambda state: (state.rho > enough) & (state.curvature > 0) & (state.steps < _CURVATURE_STEPS)
    return jax.lax.while_loop(go_on, lambda state: krylov_step(state, shifted, lambda r: r), start).curvature > 0


def _least_curvatures(Q: Matrix) -> tuple[Array, Array]:
    """A diagonal that Q is at least, and whether it is convex."""
    diagonal, eps = Q.diagonal(), tree.epsilon(Q.values)
    if Q.values.ndim == 1:
        excess = 2 * diagonal - Q.mapped(jnp.abs).times(jnp.ones_like(diagonal))
        is_dominant = jnp.all(excess >= 0)
        is_convex = jnp.all(diagonal >= 0)
        if not Q.is_diagonal:
            is_convex = when(is_convex & ~is_dominant, lambda _: _shows_no_negative_curvature(Q), is_convex)
        return jnp.where(is_dominant, excess, 0), is_convex
    units, shift = jax.lax.rsqrt(jnp.abs(diagonal) + (diagonal == 0)), rounding.RANK * eps
    factor = cholesky(Q.scaled(units, units).full() + shift * jnp.eye(len(units), dtype=units.dtype))

    def inverse_step(v: Array, _: None) -> tuple[Array, Array]:
        v = cholesky_solve(factor, v)
        inverse_length = jax.lax.rsqrt(dot(v, v))
        return inverse_length * v, inverse_length

    least = jax.lax.scan(inverse_step, tree.probe(diagonal), length=_INVERSE_STEPS)[1][-1] / _MARGIN - shift
    return jnp.where(least > 0, least * diagonal, 0), ~jnp.isnan(least)


def _without_unreachable(limits: Array) -> Array:
    """In units where x is about 1, a limit whose square overflows stands for infinity, as after `nan_to_num`."""
    outwards = jnp.asarray([[-1], [1]], limits.dtype)
    return jnp.where(outwards * limits > jnp.finfo(limits.dtype).max ** 0.5, outwards * jnp.inf, limits)


def signature_of(*arrays: Array) -> Array:
    """A number that tells whether the arrays have changed."""
    words = jax.lax.bitcast_convert_type(jnp.concatenate([array.ravel() for array in arrays]), jnp.uint32).ravel()
    salted = (words ^ (words >> 15)) * (2 * jnp.arange(words.size, dtype=jnp.uint32) + 1)
    return jax.lax.reduce(salted ^ (salted >> 13), np.uint32(0), jax.lax.add, [0])


class Explicit(Protocol):
    """A pytree that stands for: minimise x·Qx/2 + c·x, with lower ≤ (x, Kx) ≤ upper."""

    @property
    def origin(self) -> PyTree: ...

    @property
    def slack_shape(self) -> tuple[int, int]: ...

    @property
    def method(self) -> Any: ...

    def matrices(self) -> tuple[Matrix, Matrix]: ...

    def limits(self) -> Array: ...

    def value_and_gradient(self, entries: Array) -> tuple[Array, Array]: ...


class Scaled(Module):
    """A program in its units, with all that does not change from step to step."""

    program: Any  # an `Explicit` one
    units: Units
    Q: Matrix
    c: Array
    K: Matrix
    limits: Array
    is_fixed: Array  # whether the two limits are one, as those of an equation are
    inequalities: Inequalities
    sizes: tuple[Matrix, Matrix]  # the magnitudes of Q and K
    squares: Matrix  # of K
    least_curvatures: Array
    is_convex: Array
    is_valid: Array  # whether all data are numbers
    has_objective: Array
    leaves_no_room: Array  # whether the two limits of some entry or row exclude every number
    signature: Array

    @classmethod
    def of(cls, program: Explicit) -> "Scaled":
        (Q, K), limits = program.matrices(), program.limits()
        constant, c = program.value_and_gradient(tree.ravel(program.origin)[0])
        has_objective = sum(tree.sums_and_peaks([], [jnp.abs(c), jnp.abs(Q.diagonal())]), jnp.abs(constant)) > 0
        units, signature = units_for(Q, c, K, limits), signature_of(Q.values, K.values, c, limits)
        (Q, K), c, is_fixed = units.scaled(Q, K), units.level * units.columns * c, limits[0] == limits[1]
        K = BothWays(K.values, K.values.T) if K.values.ndim == 2 else K
        sizes, (least_curvatures, is_convex) = (Q.mapped(jnp.abs), K.mapped(jnp.abs)), _least_curvatures(Q)
        pulls, lengths = jnp.abs(c) + sizes[0].times(jnp.ones_like(c)), sizes[1].times(jnp.ones_like(c))
        is_void = (limits[0] > limits[1]) | (limits[0] == jnp.inf) | (limits[1] == -jnp.inf)
        flaws = [flags.ravel().astype(c.dtype) for flags in (jnp.isnan(limits), is_void)]
        pull, length, unknown, voids = tree.sums_and_peaks([pulls, lengths, *flaws])
        limits = _without_unreachable(units.of_limits * limits)
        numbers = program, units, Q, c, K, limits, is_fixed, Inequalities.of(limits, program.slack_shape[0])
        facts = is_convex, jnp.isfinite(pull + length) & (unknown == 0), has_objective, voids > 0, signature
        return cls(*numbers, sizes, K.mapped(jnp.square), least_curvatures, *facts)

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        value, gradient = self.program.value_and_gradient(self.units.columns * x)
        return self.units.level * value, self.units.level * self.units.columns * gradient


class Evaluation(NamedTuple):
    """The products at a point."""

    value: Array
    gradient: Array
    image: Array  # Kx
    reaction: Array  # Kᵀy
    forces: Array  # the sum of the magnitudes of all that acts on each entry

    @classmethod
    def at(cls, scaled: Scaled, x: Array, y: Array, image: Array) -> "Evaluation":
        forces = scaled.sizes[0].times(jnp.abs(x)) + jnp.abs(scaled.c) + scaled.sizes[1].adjoint(jnp.abs(y))
        return cls(*scaled.value_and_gradient(x), image, scaled.K.adjoint(y), forces)
