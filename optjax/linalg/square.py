"""Square systems that need not be symmetric, on real vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, rounding, tree, when
from optjax.core.control import lane_count
from optjax.core.slices import entry
from optjax.linalg.conjugate_residuals import Residuals
from optjax.linops.base import dot

Product = Callable[[Array], Array]

_KEPT = 16  # directions; each new one is made orthogonal to so many
_STAGNANT = 0.9  # a residual that keeps more than this share of its length gives no new direction
_MOST_DENSE = 2**22  # entries of the matrices, over all lanes, that may be formed where the iteration is slow
_PATIENCE, _STEPS_AN_ENTRY, _MOST_STEPS = 100, 10, 20_000  # before that; and where they may not
_SCALING_ROUNDS, _EVEN = 8, 1.5  # or until no factor changes by more than the second
_SLOW, _ALIGNED = 0.9, 0.5  # the share of its square that a residual keeps over two steps, and the cosine between them


class Balanced(NamedTuple):
    """A matrix as `matrix / (rows[:, None] * columns)`, with the rows and columns of `matrix` of like size."""

    matrix: Array
    rows: Array
    columns: Array

    @classmethod
    def of(cls, matrix: Array) -> "Balanced":
        sizes = jnp.abs(jax.lax.stop_gradient(matrix))

        def refine(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            rows, columns, _, rounds = carry
            scaled = rows[:, None] * sizes * columns
            peaks = jnp.max(jnp.stack([scaled, scaled.T]), axis=2)
            factors = jnp.where(peaks > 0, jax.lax.rsqrt(peaks), 1)
            is_even = jnp.all((factors < _EVEN) & (_EVEN * factors > 1))
            return rows * factors[0], columns * factors[1], is_even, rounds + 1

        ones = jnp.ones_like(sizes[0])
        goes_on = lambda carry: ~carry[2] & (carry[3] < _SCALING_ROUNDS)
        rows, columns, _, _ = jax.lax.while_loop(goes_on, refine, (ones, ones, jnp.asarray(False), jnp.int32(0)))
        return cls(rows[:, None] * matrix * columns, rows, columns)

    def inverse(self) -> Product:
        """By LU. It gives NaN if the matrix is singular to within rounding."""
        factors = jax.scipy.linalg.lu_factor(self.matrix)
        is_regular = jnp.min(jnp.abs(jnp.diagonal(factors[0]))) > rounding.FORMULA * tree.epsilon(self.matrix)
        columns = jnp.where(is_regular, self.columns, jnp.nan)
        return lambda b: columns * jax.scipy.linalg.lu_solve(factors, self.rows * b)

    def basic_inverse(self) -> Product:
        """By LU, leaving at 0 the unknowns in which the matrix is singular to within rounding."""
        factors, pivots = jax.scipy.linalg.lu_factor(self.matrix)
        is_null = jnp.abs(jnp.diagonal(factors)) <= rounding.SUM * tree.epsilon(factors)
        factors = jnp.where(jnp.diag(is_null), jnp.inf, factors)
        return lambda b: self.columns * jax.scipy.linalg.lu_solve((factors, pivots), self.rows * b)


def is_best_iterated(earlier: Array, residual: Array) -> tuple[Array, Array]:
    """From an iteration's residuals two steps apart: whether extrapolation has nothing to gain, and `‖residual‖²`.

    That is so where they shrink and point in unrelated directions, as under a map whose eigenvalues fill a disc.
    """
    before, after, product = tree.rough_totals(lambda old, new: (old * old, new * new, old * new), earlier, residual)
    return (after < _SLOW * before) & (jnp.abs(product) < _ALIGNED * jnp.sqrt(before) * jnp.sqrt(after)), after


def _iterated(times: Product, b: Array, enough: Any) -> tuple[Array, Array]:
    """Neumann's series for `times = J - I`, for as long as that is the best; and the residual that it leaves."""

    def step(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, residual, earlier, _ = carry
        is_best, squared = is_best_iterated(earlier, following := residual + times(residual))
        return x - residual, following, residual, is_best & (squared > enough**2)

    return jax.lax.while_loop(lambda carry: carry[3], step, (jnp.zeros_like(b), b, b, jnp.any(b != 0)))[:2]


def _least_residual(times: Product, x: Array, b: Array, enough: Any, too_long: Any, most: Any) -> tuple[Array, Array]:
    """Conjugate residuals from `x`, whose residual is `b`: the last iterate, and its residual's squared length."""

    def step(carry: tuple[Residuals, Array, Array]) -> tuple[Residuals, Array, Array]:
        before, direction, squared_before = carry
        state = before.after(direction, times(direction))
        squared = dot(state.residual, state.residual)
        has_gained = squared < _STAGNANT**2 * squared_before
        return state, jnp.where(has_gained, state.residual, entry(state.images, before.steps % _KEPT)), squared

    def goes_on(carry: tuple[Residuals, Array, Array]) -> Array:
        state, _, squared = carry
        return state.is_open & (squared > enough**2) & (state.steps < most) & ~(dot(state.x, state.x) > too_long**2)

    last, _, squared = jax.lax.while_loop(goes_on, step, (Residuals.start(x, b, _KEPT), b, tree.square(b)))
    return last.x, squared


def solve_by_products(
    times: Product, b: Array, accuracy: Any, too_long: Any = jnp.inf, may_contract: bool = False
) -> tuple[Array, Array]:
    """`x` with `‖times(x) - b‖ ≤ accuracy·‖b‖`, and whether it is that. The solve gives up once `‖x‖ > too_long`.

    Where the iteration is slow and the matrix small enough, it is formed and factorised. `may_contract` says that
    it is `J - I` for the Jacobian of a fixed point's map.
    """
    length = tree.norm(b)
    unit, may_form = tree.ratio(b, length), len(b) ** 2 <= _MOST_DENSE
    is_affordable = may_form and lane_count(length) <= _MOST_DENSE // len(b) ** 2
    most = jnp.where(is_affordable, max(_PATIENCE, len(b) // 2), min(_STEPS_AN_ENTRY * len(b) + _PATIENCE, _MOST_STEPS))
    too_long = tree.ratio(too_long, length)
    start = _iterated(times, unit, accuracy) if may_contract else (0 * unit, unit)
    iterate, squared = _least_residual(times, *start, accuracy, too_long, most)
    found = iterate, squared <= accuracy**2

    def factorised(_: Any) -> tuple[Array, Array]:
        x = Balanced.of(jax.lax.map(times, jnp.eye(len(b), dtype=b.dtype)).T).inverse()(unit)
        return tree.select(jnp.isfinite(jnp.sum(x)), (x, True), found)

    if may_form:
        is_slow = ~found[1] & (tree.square(iterate) <= too_long**2)
        found = jax.lax.cond(is_affordable, lambda: when(is_slow, factorised, found), lambda: found)
    return length * found[0], found[1]
