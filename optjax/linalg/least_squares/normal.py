"""The shortest least-squares solution from products alone, by conjugate gradients on the normal equations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, rounding, tree
from optjax.linalg.krylov import LinearMap, step_limit


class Shortest(NamedTuple):
    x: Array
    multipliers: Array  # x is the adjoint's product with them
    is_solved: Array


class _Normal(NamedTuple):
    x: Array
    multipliers: Array
    residual: Array
    direction: Array
    combination: Array  # the direction is the adjoint's product with it
    slope: Array  # the squared length of the adjoint's product with the residual
    steps: Array


def shortest_solution(times: LinearMap, adjoint: LinearMap, b: Array, stiffness: Array | float) -> Shortest:
    """For a matrix whose rows have lengths of about `stiffness`. They may be redundant, and `b` may contradict them."""
    size, noise = tree.norm(b), (rounding.FORMULA * tree.epsilon(b)) ** 2

    def step(state: _Normal) -> _Normal:
        image = times(state.direction) / stiffness
        stride = state.slope / tree.square(image)
        residual = state.residual - stride * image
        descent = adjoint(residual) / stiffness
        slope = tree.square(descent)
        return _Normal(
            x=state.x + stride * state.direction,
            multipliers=state.multipliers + stride * state.combination,
            residual=residual,
            direction=descent + slope / state.slope * state.direction,
            combination=residual + slope / state.slope * state.combination,
            slope=slope,
            steps=state.steps + 1,
        )

    def is_solved(state: _Normal) -> Array:
        left = tree.square(state.residual)
        return (left <= noise) | (state.slope <= noise * left)

    unit = tree.ratio(b, size)
    descent = adjoint(unit) / stiffness
    start = _Normal(0 * descent, 0 * unit, unit, descent, unit, tree.square(descent), jnp.int32(0))
    go_on = lambda state: ~is_solved(state) & (state.steps < step_limit(b)) & jnp.isfinite(state.slope)
    end = jax.lax.while_loop(go_on, step, start)
    return Shortest(size / stiffness * end.x, size / stiffness**2 * end.multipliers, is_solved(end))
