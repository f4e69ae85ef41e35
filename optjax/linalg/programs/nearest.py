"""The shortest d with `lower ≤ Kd ≤ upper`, by the central path and its finishing steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, tree
from optjax.linalg.kkt.dense import dense_method
from optjax.linalg.kkt.matrices import Diagonal, Matrix
from optjax.linalg.programs.path import MOST_STEPS, Path, advance, shortfall
from optjax.linalg.programs.scaling import Scaled
from optjax.linalg.programs.schedule import Schedule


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
    return scaled.units.rows * y / scaled.units.level
