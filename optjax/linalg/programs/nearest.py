"""The shortest d with `lower ≤ Kd ≤ upper`, by the central path and its finishing steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, tree
from optjax.linalg.kkt.dense import cholesky_solve, dense_method
from optjax.linalg.kkt.matrices import Diagonal, Matrix
from optjax.linalg.programs.limits import faced
from optjax.linalg.programs.path import MOST_STEPS, Path, advance, shortfall
from optjax.linalg.programs.scaling import Scaled
from optjax.linalg.programs.schedule import Schedule
from optjax.linops.base import dot

_REFINEMENTS = 2


class _Shortest(NamedTuple):
    """An `Explicit` program, in which no row has two different limits."""

    K: Array
    row_limits: Array

    @property
    def origin(self) -> Array:
        return jnp.zeros_like(self.K[0])

    @property
    def slack_shape(self) -> tuple[int, int]:
        return 1, sum(self.K.shape)

    @property
    def method(self) -> Any:
        return dense_method(len(self.K), len(self.origin), is_separable=True)

    def matrices(self) -> tuple[Matrix, Matrix]:
        return Diagonal(self.origin + 1), Matrix(self.K)

    def limits(self) -> Array:
        return jnp.concatenate([jnp.stack([self.origin - jnp.inf, self.origin + jnp.inf]), self.row_limits], axis=1)

    def value_and_gradient(self, entries: Array) -> tuple[Array, Array]:
        return tree.square(entries) / 2, entries


def shortest_move_multipliers(K: Array, limits: Array) -> Array:
    """The y for which d is `-Kᵀy`. If no guess at the active rows holds, it is that of the last interior point."""
    scaled = Scaled.of(_Shortest(K, limits))
    tol = jnp.asarray(tree.epsilon(K), K.dtype)

    def follow(carry: tuple[Path, Schedule, Array, Array, Array]) -> Any:
        path, schedule, y, _, steps = carry
        finishes = schedule.finishes > 0
        step = advance(scaled, path, finishes, schedule.guess)
        is_exact = finishes & step.is_finite & jnp.all(step.guess == schedule.guess)
        schedule = schedule.after(step, *shortfall(scaled, step.path), step.path.starts > path.starts, tol)
        y = jnp.where(is_exact | step.is_finite & ~finishes, step.y, y)
        return step.path, schedule, y, is_exact | schedule.has_stalled, steps + 1

    path = Path.unstarted(scaled.c, scaled.program.slack_shape)
    schedule = Schedule.first(jnp.zeros(sum(K.shape), jnp.int8), 0, tol + jnp.inf)
    start = path, schedule, jnp.zeros_like(K[:, 0]), jnp.asarray(False), jnp.int32(0)
    y = jax.lax.while_loop(lambda carry: ~carry[3] & (carry[4] < MOST_STEPS), follow, start)[2]
    return _sharpened(K, limits, scaled.units.rows * y / scaled.units.level)


def _sharpened(K: Array, limits: Array, y: Array) -> Array:
    """By a QR factor of the active rows, which unlike the path's does not square their condition number."""
    count = min(K.shape)
    strength, rows = jax.lax.top_k(jnp.abs(y).astype(jnp.float32), count)
    is_active = strength > 0
    # The other rows get directions of their own.
    stacked = jnp.concatenate([K[rows].T * is_active, jnp.diag(1.0 - is_active.astype(K.dtype))])
    factor = jnp.linalg.qr(stacked, mode="r")
    miss = lambda y: jnp.where(is_active, (-dot(K, dot(y, K)) - faced(y, limits))[rows], 0)
    sharp = jax.lax.fori_loop(0, _REFINEMENTS, lambda _, y: y.at[rows].add(cholesky_solve(factor.T, miss(y))), y)
    keeps_signs = jnp.all((sharp * y >= 0) | (limits[0] == limits[1]))
    return jnp.where(keeps_signs & (tree.norm(miss(sharp)) < tree.norm(miss(y))), sharp, y)
