"""Square systems that need not be symmetric, on real vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, rounding, tree, when
from optjax.core.control import lane_count
from optjax.linops.base import dot

Product = Callable[[Array], Array]

_KEPT = 16  # directions; each new one is made orthogonal to so many
_STAGNANT = 0.9  # a residual that keeps more than this share of its length gives no new direction
_MOST_DENSE = 2**22  # entries of the matrices, over all lanes, that may be formed where the iteration is slow
_PATIENCE, _STEPS_AN_ENTRY, _MOST_STEPS = 100, 10, 20_000  # before that; and where they may not
_SCALING_ROUNDS = 8
_SLOW, _ALIGNED = 0.9, 0.5  # the share of its square that a residual keeps over two steps, and the cosine between them


class Balanced(NamedTuple):
    """A matrix as `matrix / (rows[:, None] * columns)`, with the rows and columns of `matrix` of like size."""

    matrix: Array
    rows: Array
    columns: Array

    @classmethod
    def of(cls, matrix: Array) -> "Balanced":
        sizes = jnp.abs(jax.lax.stop_gradient(matrix))

        def refine(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
            scaled = factors[0][:, None] * sizes * factors[1]
            return tuple(f * tree.ratio(1, jnp.sqrt(jnp.max(scaled, axis=1 - k)), 1) for k, f in enumerate(factors))  # type: ignore

        rows, columns = jax.lax.fori_loop(0, _SCALING_ROUNDS, refine, (jnp.ones_like(sizes[0]),) * 2)
        return cls(rows[:, None] * matrix * columns, rows, columns)

    def inverse(self) -> Product:
        """By LU. It gives NaN if the matrix is singular to within rounding."""
        factors = jax.scipy.linalg.lu_factor(self.matrix)
        is_regular = jnp.min(jnp.abs(jnp.diagonal(factors[0]))) > rounding.FORMULA * tree.epsilon(self.matrix)
        columns = jnp.where(is_regular, self.columns, jnp.nan)
        return lambda b: columns * jax.scipy.linalg.lu_solve(factors, self.rows * b)

    def pseudo_inverse(self) -> Product:
        """By SVD, leaving out the directions in which the matrix is singular to within rounding."""
        left, values, right = jnp.linalg.svd(self.matrix)
        inverted = jnp.where(values > rounding.FORMULA * tree.epsilon(values) * values[0], 1 / values, 0)
        return lambda b: self.columns * dot(inverted * dot(self.rows * b, left), right)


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


class _Residuals(NamedTuple):
    x: Array
    residual: Array
    squared: Array  # its squared length
    direction: Array  # the next to try
    directions: Array  # the last few, as rows
    images: Array  # their products, which are orthonormal
    steps: Array


def _conjugate_residuals(times: Product, x: Array, b: Array, enough: Any, too_long: Any, most: Any) -> _Residuals:
    """Generalised conjugate residuals: GMRES's iterates for `_KEPT` steps, and MINRES's for a symmetric matrix.

    They start at `x`, whose residual is `b`.
    """

    def step(s: _Residuals) -> _Residuals:
        image = times(s.direction)
        weights = dot(s.images, image)
        image, direction = image - dot(weights, s.images), s.direction - dot(weights, s.directions)
        length = jnp.sqrt(dot(image, image))
        image, direction = image / length, direction / length
        share, slot = dot(image, s.residual), s.steps % _KEPT
        is_sound = length > rounding.FORMULA * tree.epsilon(b) * jnp.sqrt(dot(weights, weights))
        x, residual = tree.select(is_sound, (s.x + share * direction, s.residual - share * image), s[:2])
        squared = dot(residual, residual)
        kept = s.directions.at[slot].set(direction), s.images.at[slot].set(image)
        following = jnp.where(squared < _STAGNANT**2 * s.squared, residual, image)
        return _Residuals(x, residual, squared, following, *kept, jnp.where(is_sound, s.steps + 1, _MOST_STEPS))

    go_on = lambda s: (s.squared > enough**2) & (s.steps < most) & ~(dot(s.x, s.x) > too_long**2)
    blank = jnp.zeros((_KEPT, len(b)), b.dtype)
    return jax.lax.while_loop(go_on, step, _Residuals(x, b, tree.square(b), b, blank, blank, jnp.int32(0)))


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
    end = _conjugate_residuals(times, *start, accuracy, too_long, most)
    found = end.x, end.squared <= accuracy**2

    def factorised(_: Any) -> tuple[Array, Array]:
        x = Balanced.of(jax.lax.map(times, jnp.eye(len(b), dtype=b.dtype)).T).inverse()(unit)
        return tree.select(jnp.isfinite(jnp.sum(x)), (x, True), found)

    if may_form:
        is_slow = ~found[1] & (tree.square(end.x) <= too_long**2)
        found = jax.lax.cond(is_affordable, lambda: when(is_slow, factorised, found), lambda: found)
    return length * found[0], found[1]
