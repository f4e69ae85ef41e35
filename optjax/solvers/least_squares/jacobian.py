"""A sum of squares at a point. A small Jacobian is reduced to a triangle by QR, and a large one only multiplied by."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.core.differences import linearised, value_and_jacobian
from optjax.functions import Function
from optjax.linalg.qr import triangular_form
from optjax.linops.base import dot
from optjax.optimality import smooth
from optjax.solvers.traits import COMPOSITE, PROX_OF_G, Need

_MOST_COLUMNS, _MOST_ENTRIES, _ALWAYS_DENSE = 512, 2**24, 16  # of a Jacobian that is formed
_PROBES = 8  # for the lengths of the columns of one that is not


_is_squares = lambda problem: {hasattr(term, "residual_weights") for term in problem.f.summands()} == {True}
SQUARES = COMPOSITE, Need("f to be losses.Residuals", _is_squares, "Write it so, or use LBFGS or PANOC"), PROX_OF_G


class Expansion(NamedTuple):
    """Near x the loss is about `loss + (‖Rd - c‖² - ‖c‖²)/2`, for a step `d` over the real entries."""

    loss: Array
    gradient: Array
    lengths: Array  # of the Jacobian's columns
    R: Any  # None for a large Jacobian
    c: Any


def _weighted(f: Function, x: PyTree) -> tuple[Callable[[Array], Array], Array]:
    """The residuals over the real entries, times the roots of their curvatures at x; and slopes over curvatures."""
    terms, (entries, unravel) = f.summands(), tree.ravel_real(x)
    weights = [term.residual_weights(x) for term in terms]  # type: ignore[attr-defined]
    slopes, curvatures = (jnp.concatenate(parts).astype(entries.dtype) for parts in zip(*weights, strict=True))
    residuals = lambda v: jnp.concatenate([term.residuals(unravel(v)) for term in terms])  # type: ignore[attr-defined]
    return lambda v: tree.safe_sqrt(curvatures) * residuals(v).astype(v.dtype), tree.ratio(slopes, curvatures)


def expand(f: Function, x: PyTree) -> Expansion:
    (residuals, stretch), entries = _weighted(f, x), tree.ravel_real(x)[0]
    if len(entries) <= _ALWAYS_DENSE or len(entries) <= min(_MOST_COLUMNS, _MOST_ENTRIES // len(stretch)):
        r, columns = value_and_jacobian(residuals, entries, f, by_rows=True)
        R, c = triangular_form(columns, -stretch * r)
        is_plain = all(getattr(term, "is_sum_of_squares", False) for term in f.summands())
        loss = (tree.square(r) / 2).astype(jax.eval_shape(f, x).dtype) if is_plain else f(x)
        return Expansion(loss, -dot(c, R), jnp.sqrt(dot(jnp.ones_like(c), R**2)), R, c)
    point, pullback = smooth.point_at(f, x), jax.vjp(residuals, entries)[1]
    squares = jax.lax.map(lambda seed: pullback(jnp.sign(tree.probe(stretch, seed)))[0] ** 2, jnp.arange(_PROBES))
    return Expansion(point.loss, tree.ravel_real(point.gradient)[0], jnp.sqrt(jnp.mean(squares, axis=0)), None, None)


def normal_product(f: Function, x: PyTree) -> tuple[Callable[[Array], Array], bool]:
    """`v ↦ JᵀJv`, and whether that is exact and not a difference."""
    residuals, entries = _weighted(f, x)[0], tree.ravel_real(x)[0]
    (_, times, is_exact), pullback = linearised(residuals, entries, f), jax.vjp(residuals, entries)[1]
    return lambda v: pullback(times(v))[0], is_exact
