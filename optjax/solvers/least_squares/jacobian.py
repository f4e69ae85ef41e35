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
from optjax.solvers.traits import COMPOSITE, PROX_OF_G, Need

_MOST_COLUMNS, _MOST_ENTRIES, _ALWAYS_DENSE = 512, 2**24, 16  # of a Jacobian that is formed
_PROBES = 8  # for the lengths of the columns of one that is not


_is_squares = lambda problem: {hasattr(term, "weighed") for term in problem.f.summands()} == {True}
SQUARES = COMPOSITE, Need("f to be losses.Residuals", _is_squares, "Write it so, or use LBFGS or PANOC"), PROX_OF_G


class Expansion(NamedTuple):
    """Near x the loss is about `loss + (‖Rd - c‖² - ‖c‖²)/2`, for a step `d` over the real entries."""

    loss: Array
    gradient: Array
    lengths: Array  # of the Jacobian's columns
    R: Any  # None for a large Jacobian
    c: Any


class _Weights(NamedTuple):
    loss: Array
    slopes: Array  # of the loss in each residual
    curvatures: Array  # that the model gives each


def _residuals(f: Any, x: PyTree) -> Callable[[Array], list[Array]]:
    """Those of each term, as a function of the real entries of a point like `x`."""
    unravel = tree.ravel_real(x)[1]
    return lambda entries: [term.residuals(unravel(entries)) for term in f.summands()]


def _joined(f: Any, x: PyTree) -> Callable[[Array], Array]:
    return lambda entries: jnp.concatenate(_residuals(f, x)(entries))


def _weights(f: Any, x: PyTree, r: Array) -> _Weights:
    entries = tree.ravel_real(x)[0]
    parts = tree.ravel(tree.zeros_like(jax.eval_shape(_residuals(f, x), entries)))[1](r)
    weighed = [term.weighed(part, x) for term, part in zip(f.summands(), parts, strict=True)]
    losses, slopes, curvatures = zip(*weighed, strict=True)
    return _Weights(tree.total(losses), jnp.concatenate(slopes) * r, jnp.concatenate(curvatures).astype(r.dtype))


def expand(f: Function, x: PyTree) -> Expansion:
    residuals, entries = _joined(f, x), tree.ravel_real(x)[0]
    count = jax.eval_shape(residuals, entries).size
    if len(entries) <= max(_ALWAYS_DENSE, min(_MOST_COLUMNS, _MOST_ENTRIES // count)):
        r, columns = value_and_jacobian(residuals, entries, f, by_rows=True)
        loss, slopes, curvatures = _weights(f, x, r)
        roots = tree.safe_sqrt(curvatures)
        R, c = triangular_form(*tree.cast_like((roots * columns, -tree.ratio(slopes, roots)), (entries, entries)))
        return Expansion(loss, -dot(c, R), jnp.sqrt(dot(jnp.ones_like(c), R**2)), R, c)
    r, pullback = jax.vjp(residuals, entries)
    loss, slopes, curvatures = _weights(f, x, r)
    sample = lambda seed: pullback(tree.safe_sqrt(curvatures) * jnp.sign(tree.probe(r, seed)))[0] ** 2
    lengths = jnp.sqrt(jnp.mean(jax.lax.map(sample, jnp.arange(_PROBES)), axis=0))
    return Expansion(loss, pullback(slopes.astype(r.dtype))[0], lengths, None, None)


def normal_product(f: Function, x: PyTree) -> tuple[Callable[[Array], Array], bool]:
    """`v ↦ JᵀJv` with the model's weights, and whether that is exact and not a difference."""
    residuals, entries = _joined(f, x), tree.ravel_real(x)[0]
    r, times, is_exact = linearised(residuals, entries, f)
    pullback = jax.linear_transpose(times, entries) if is_exact else jax.vjp(residuals, entries)[1]
    curvatures = _weights(f, x, r).curvatures
    return lambda v: pullback(curvatures * times(v))[0], is_exact
