"""Newton's conditions for a quadratic program whose limits on `Ax = (x, Kx)` act as springs of stiffness W:

    Q·dx + Aᵀdw = force,    tightness·A·dx - give·dw = stretch

With a `metric` m for each limit, the tightness is `W / (W + m)` and the give `1 / (W + m)`, so W may be 0 or infinite.
What is factorised is regularised: each row gives `eps**softness / m` more, and each entry has `eps**damping * m` more
curvature. Iterative refinement, with conjugate residuals, removes the effect.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, lane_max, rounding, tree
from optjax.linalg.conjugate_residuals import Residuals
from optjax.linalg.kkt.matrices import Matrix
from optjax.linops.base import dot

_SHIFT = 2  # roundings of a dense factor's diagonal
_BOUND_SOFTNESS = 1.5  # a bound only adds to the diagonal, so it can be all but rigid


class Springs(NamedTuple):
    tightness: Array
    give: Array
    metric: Array

    @classmethod
    def of(cls, stiffness: Array, is_rigid: Array, metric: Array) -> "Springs":
        give = jnp.where(is_rigid, 0, 1 / (stiffness + metric))
        return cls(jnp.where(is_rigid, 1, stiffness * give), give, metric)


def with_rows(metric: Array, squares: Matrix) -> Array:
    """A metric for the entries of x, followed by the one that it implies for the rows whose `squares` are given."""
    return jnp.concatenate([metric, tree.ratio(1, squares.times(1 / metric), 1)])


class Progress(NamedTuple):
    """The unknowns `(dx, dw)` and the residual, each as one vector in units that make a norm an energy."""

    unknowns: Array
    residual: Array


class System:
    def __init__(self, method: Any, Q: Matrix, K: Matrix, springs: Springs, caution: Any) -> None:
        """A `caution` above 1 regularises more, for where the factorisation has broken down."""
        self.Q, self.K, self.springs, self.size = Q, K, springs, K.shape[1]
        (tightness, give, metric), size, eps = springs, self.size, tree.epsilon(springs)
        softness = jnp.where(jnp.arange(len(metric)) < size, eps**_BOUND_SOFTNESS, eps**method.softness)
        self.eased = 1 / (give + softness.astype(give.dtype) * tightness / metric)
        self.W = tightness * self.eased
        D = self.W[:size] + caution * eps**method.damping * metric[:size]
        self.solve = method.factorise(Q, K, D, self.W[size:], caution * _SHIFT * eps)
        self.weights = jnp.concatenate([jax.lax.rsqrt(metric[:size]), jnp.sqrt(metric)])

    def weighed(self, force: Array, stretch: Array) -> Array:
        return self.weights * jnp.concatenate([force, stretch])

    def moves(self, unknowns: Array) -> tuple[Array, Array]:
        plain = self.weights * unknowns
        return plain[: self.size], plain[self.size :]

    def _correction(self, residual: Array) -> tuple[Array, Array]:
        """The regularised solution, and its product with the true matrix."""
        (tightness, give, _), size, plain = self.springs, self.size, residual / self.weights
        force, pull = plain[:size], plain[size:] * self.eased
        dx, dy = self.solve(force + pull[:size], pull[size:])
        inner = self.Q.times(dx) + self.K.adjoint(dy)
        # The stiffness of a tight bound would magnify the rounding of dx.
        of_bounds = jnp.where(tightness[:size] > 1 / 2, force - inner, self.W[:size] * dx - pull[:size])
        dw, stretched = jnp.concatenate([of_bounds, dy]), jnp.concatenate([dx, self.K.times(dx)])
        product = self.weighed(inner + of_bounds, tightness * stretched - give * dw)
        return jnp.concatenate([dx, dw]) / self.weights, product

    def refined(self, start: Progress, goal: Any, most_passes: Any, memory: int) -> Progress:
        """At least one pass, and more until the residual's norm is at the `goal`, or the rest has no solution."""
        is_short = lambda residual: dot(residual, residual) > goal**2

        def one_pass(before: Residuals) -> Residuals:
            state = before.after(*self._correction(before.residual), rounding.RANK * tree.epsilon(before.residual))
            return state._replace(is_open=state.is_open & is_short(state.residual) & (state.steps < most_passes))

        def further(progress: Progress) -> Progress:
            first = Residuals.start(*progress, memory)._replace(steps=jnp.int32(1), is_open=is_due)
            last = jax.lax.while_loop(lambda state: lane_max(state.is_open), one_pass, first)
            return Progress(last.x, last.residual)

        # The first step is taken whole: where there is no solution, it shows the ray along which one is missing.
        direction, image = self._correction(start.residual)
        progress = Progress(start.unknowns + direction, start.residual - image)
        is_due = is_short(progress.residual) & (most_passes > 1)
        return jax.lax.cond(lane_max(is_due), further, lambda progress: progress, progress)
