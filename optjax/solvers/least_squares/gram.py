"""A start at the minimiser of a small, badly conditioned quadratic within bounds, such as a Gram matrix gives.

With `Q = RᵀR` it is least squares in R. Iterating would settle the value, but neither x nor the active bounds.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.backends.lanes import in_batches
from optjax.core import Array, PyTree, rounding, tree, when
from optjax.core.rounding import power_of_two
from optjax.functions import total
from optjax.linalg.kkt.dense import cholesky
from optjax.linalg.least_squares.active_set import within_bounds
from optjax.linalg.least_squares.design import Design
from optjax.linops.base import dot
from optjax.optimality.bounds import is_box
from optjax.optimality.program.form import Program
from optjax.problems import Composite

_LARGEST = 512  # entries of x
_HARMLESS = 100  # up to this diagonal of the scaled inverse, iterating does as well
_INCIDENTAL = 1e-2  # a shift that gives more than this share of a move's curvature is what has stopped the move


def _as_program(problem: Any, x: PyTree) -> Program | None:
    if not isinstance(problem, Composite) or getattr(problem, "is_program", False) or tree.size(x) > _LARGEST:
        return None
    terms = problem.f.summands() + problem.g.summands()
    quadratics, others = ([term for term in terms if term.is_quadratic == kind] for kind in (True, False))
    hessians = [getattr(term, "constant_hessian", None) for term in quadratics if not term.separable]
    is_stored = hessians and all(Q is not None and Q.stored_matrix() is not None for Q in hessians)
    if not (is_stored and is_box(total(others))) or any(map(jnp.iscomplexobj, jax.tree.leaves((x, terms)))):
        return None
    return Program(total(quadratics), tuple(others), (), tree.shapes_of(x))


def direct_start(problem: Any, x0: PyTree, is_wanted: Array) -> PyTree:
    """`x0` itself for any other problem, and for a quadratic that is not convex or has no single minimiser in sight."""
    if (program := _as_program(problem, x0)) is None:
        return x0
    Q, (entries, unravel) = program.matrices()[0].full(), tree.ravel(x0)
    units, eye = (
        power_of_two(jax.lax.rsqrt(jnp.abs(Q.diagonal()) + (Q.diagonal() == 0))),
        jnp.eye(len(Q), dtype=Q.dtype),
    )
    Q, bounds = units[:, None] * Q * units, program.limits()[:, : len(Q)]
    half = jax.scipy.linalg.solve_triangular(cholesky(Q), eye, lower=True)
    flatness, near = jnp.max(jnp.sum(half**2, axis=0)), jnp.clip(entries, *bounds)
    # Bounds can single out a minimiser where Q is singular.
    shift = jnp.where(flatness * tree.epsilon(Q) < 1, 0, rounding.RANK * tree.epsilon(Q)).astype(Q.dtype)

    def solved(_: Array) -> Array:
        factor, pull = cholesky(Q + shift * eye), -units * program.value_and_gradient(near)[1]
        target = jax.scipy.linalg.solve_triangular(factor, pull, lower=True)
        room = (bounds - near) / units
        if program.sets:
            d = in_batches(_bounded, program.lanes(), factor.T, target, room)
        else:
            d = jax.scipy.linalg.solve_triangular(factor.T, target)
        x = jnp.where(d <= room[0], bounds[0], jnp.where(d >= room[1], bounds[1], near + units * d))
        is_held = (shift == 0) | bool(program.sets) & (shift * dot(d, d) <= _INCIDENTAL * dot(d, dot(Q, d)))
        return jnp.where(is_held & jnp.isfinite(dot(target, target) + dot(d, d)), jnp.clip(x, *bounds), entries)

    return unravel(when(is_wanted & ~(flatness <= _HARMLESS), solved, entries))


def _bounded(triangle: Array, target: Array, room: Array) -> Array:
    return within_bounds(Design.of(triangle, None), target, room[0], room[1], jnp.zeros_like(target))
