"""MINRES, for symmetric systems that are indefinite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.linalg.krylov import EXTRA_STEPS, LEAST_NOISE, MOST_STEPS, NOISE_MARGIN, LinearMap

_STEPS_AN_ENTRY, _SOLVED, _FLOOR = 30, 0.3, 1e-12  # as in `krylov`, for a slower method and an unsquared residual


class _Minres(NamedTuple):
    x: Array
    basis: tuple[Array, Array]  # the last two Lanczos vectors
    coupling: Array  # between them
    directions: tuple[Array, Array]  # the last two
    rotations: tuple[Array, Array]  # (cosine, sine) of the last two
    residual: Array  # its norm, with a sign
    steps: Array


def minres(matvec: LinearMap, b: PyTree, root: PyTree, magnified: Array) -> PyTree:
    """A solution of `A x = b`, which may be singular; NaN if there is none. `root·A·root` should be well scaled.

    `magnified` is as for `solve_to_rounding`.
    """
    rhs, unravel = tree.ravel(tree.scale(root, b))
    product = lambda v: tree.ravel(tree.scale(root, matvec(tree.scale(root, unravel(v)))))[0]
    eps, length = tree.epsilon(b), tree.norm(rhs)
    noise = jnp.maximum(max(rounding.SUM * eps, _FLOOR), max(rounding.PRODUCT * eps, LEAST_NOISE) * magnified)
    first, zero = tree.ratio(rhs, length), jnp.zeros_like(rhs)

    def step(s: _Minres) -> _Minres:
        mapped = product(s.basis[1]) - s.coupling * s.basis[0]
        diagonal = tree.vdot(s.basis[1], mapped)
        mapped -= diagonal * s.basis[1]
        coupling = jnp.sqrt(tree.square(mapped))
        # The new column of the tridiagonal matrix, through the last two rotations and a new one.
        (old_cos, old_sin), (cos, sin) = s.rotations
        far, near = old_sin * s.coupling, cos * old_cos * s.coupling + sin * diagonal
        pivot = cos * diagonal - sin * old_cos * s.coupling
        radius = jnp.hypot(pivot, coupling)
        rotation = jnp.stack([pivot, coupling]) / radius
        direction = (s.basis[1] - near * s.directions[1] - far * s.directions[0]) / radius
        x, basis = s.x + rotation[0] * s.residual * direction, (s.basis[1], tree.ratio(mapped, coupling))
        directions, rotations = (s.directions[1], direction), (s.rotations[1], rotation)
        return _Minres(x, basis, coupling, directions, rotations, -rotation[1] * s.residual, s.steps + 1)

    def go_on(s: _Minres) -> Array:
        return (jnp.abs(s.residual) > noise) & (s.steps < min(_STEPS_AN_ENTRY * rhs.size + EXTRA_STEPS, MOST_STEPS))

    unrotated = jnp.array([1, 0], length.dtype)
    start = _Minres(zero, (zero, first), 0 * length, (zero, zero), (unrotated,) * 2, jnp.sign(length), jnp.int32(0))
    x = jax.lax.while_loop(go_on, step, start).x
    solved = tree.norm(product(x) - first) <= jnp.maximum(eps**_SOLVED, NOISE_MARGIN * noise)
    return tree.scale(root, unravel(jnp.where(solved, length * x, jnp.nan)))
