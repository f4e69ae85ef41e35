"""MINRES, for symmetric systems that are indefinite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.tree import PyTree
from optjax.linalg.krylov import NOISE_MARGIN, LinearMap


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
    noise = jnp.maximum(max(16 * eps, 1e-12), max(8 * eps, 1e-13) * magnified)
    first, zero = tree.ratio(rhs, length), jnp.zeros_like(rhs)

    def step(s: _Minres) -> _Minres:
        image = product(s.basis[1]) - s.coupling * s.basis[0]
        diagonal = tree.vdot(s.basis[1], image)
        image -= diagonal * s.basis[1]
        coupling = jnp.sqrt(tree.square(image))
        # The new column of the tridiagonal matrix, through the last two rotations and a new one.
        (old_cos, old_sin), (cos, sin) = s.rotations
        far, near = old_sin * s.coupling, cos * old_cos * s.coupling + sin * diagonal
        pivot = cos * diagonal - sin * old_cos * s.coupling
        radius = jnp.hypot(pivot, coupling)
        rotation = jnp.stack([pivot, coupling]) / radius
        direction = (s.basis[1] - near * s.directions[1] - far * s.directions[0]) / radius
        return _Minres(
            x=s.x + rotation[0] * s.residual * direction,
            basis=(s.basis[1], tree.ratio(image, coupling)),
            coupling=coupling,
            directions=(s.directions[1], direction),
            rotations=(s.rotations[1], rotation),
            residual=-rotation[1] * s.residual,
            steps=s.steps + 1,
        )

    def go_on(s: _Minres) -> Array:
        return (jnp.abs(s.residual) > noise) & (s.steps < min(30 * rhs.size + 100, 100_000))

    unrotated = jnp.array([1, 0], length.dtype)
    start = _Minres(
        zero, (zero, first), 0 * length, (zero, zero), (unrotated, unrotated), jnp.sign(length), jnp.int32(0)
    )
    x = jax.lax.while_loop(go_on, step, start).x
    solved = tree.norm(product(x) - first) <= jnp.maximum(eps**0.3, NOISE_MARGIN * noise)
    return tree.scale(root, unravel(jnp.where(solved, length * x, jnp.nan)))
