"""Holding a function against what it declares, and its optional methods against their definitions."""

import collections
import functools
from collections.abc import Iterator

import chex
import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array, PyTree, tree
from optjax.core.checks import as_point
from optjax.core.groups import Groups
from optjax.core.modes import lenient
from optjax.functions import Function, has_image, has_known_blocks, has_lmo, is_convex

_POINTS, _SIZES = 12, (0.1, 3.0)  # sizes relative to the example, so that points fall on both sides of a threshold
_STEPS = 0.7, 0.2  # neither is 1, which would hide a prox that ignores its step
_NEARBY = 0.05  # the relative distance of the rivals of a prox: near enough to show a small error in it
_MARGIN = 4  # times the root of eps: a sum of a few terms with half their digits


@lenient
def check_function(f: Function, x: PyTree, *, tol: float | None = None) -> None:
    """Hold a loss, a penalty or a set to its promises, and raise an `AssertionError` that names the first it breaks.

    It checks the value, and whichever of the gradient, prox, separability, conjugate, lmo and linear form `f` declares,
    under `jit` and `vmap`.

    Args:
        f: an `optjax.Function`.
        x: an example argument, whose largest entry sets the size of the points tried.
        tol: the relative error to allow; by default about half the digits of `x`.

    Returns:
        Nothing.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import prox, testing
        >>> testing.check_function(prox.L1(0.5), jnp.ones(3))
    """
    if not isinstance(f, Function):
        raise TypeError(f"f must be an optjax.Function, got {f!r}")
    x = as_point(x, finite=True)
    tol = _MARGIN * tree.epsilon(x) ** 0.5 if tol is None else tol
    size = float(tree.largest(tree.absolute(x))) or 1.0
    rng, (entries, unravel) = np.random.default_rng(0), tree.ravel_real(x)
    noise = rng.standard_normal((2, _POINTS, entries.size)) * size * np.geomspace(*_SIZES, _POINTS)[:, None]
    points, directions = (jax.vmap(unravel)(jnp.asarray(part, entries.dtype)) for part in noise)
    # One compilation for all checks, with f as an argument, as solvers take it.
    measure = functools.partial(_discrepancies, is_bounded=has_lmo(f))  # traced bounds would pass for finite
    found = jax.jit(jax.vmap(measure, (None, 0, 0)))(f, points, directions)
    for promise, (error, scale) in found.items():
        error, allowed = np.asarray(error), tol * np.asarray(scale)
        worst = np.max(np.where(error <= allowed, 0, np.abs(error)))
        if not np.all(error <= allowed):
            raise AssertionError(f"{f!r} breaks a promise, by {worst:.2g}: {promise}")


# An error, and the size of the numbers behind it.
_Discrepancy = tuple[Array, Array]
_Found = Iterator[tuple[str, _Discrepancy]]


def _discrepancies(f: Function, x: PyTree, direction: PyTree, is_bounded: bool) -> dict[str, _Discrepancy]:
    value = f(x)
    chex.assert_rank(jnp.asarray(value), 0, custom_message="the value must be a scalar")
    chex.assert_type(jnp.asarray(value), float, custom_message="the value must be real")
    found = [("the value is not NaN", (jnp.isnan(value) * 1.0, jnp.zeros(())))]
    found += _of_prox(f, x, direction, is_bounded) if f.has_prox else ()
    found += _of_gradient(f, f.prox(x, _STEPS[0]) if f.has_prox else x, direction) if f.smooth else ()
    found += _of_linear_form(f, x, direction) if has_image(f) else ()
    return collections.OrderedDict(found)


def _difference(a: PyTree, b: PyTree, *sizes: PyTree) -> _Discrepancy:
    apart = tree.tmap(lambda u, v: jnp.where(u == v, 0, u - v), a, b)
    return tree.norm(apart), jnp.nan_to_num(tree.norm((a, b, sizes)), posinf=0)


def _excess(low: Array, high: Array, *sizes: Array) -> _Discrepancy:
    return low - high, jnp.nan_to_num(tree.norm((low, high, sizes)), posinf=0)


def _of_prox(f: Function, x: PyTree, direction: PyTree, is_bounded: bool) -> _Found:
    step, squared = _STEPS[0], tree.square(x)
    others = [tree.axpy(share, direction, x) for share in (_NEARBY, 1)]
    others += [tree.scale(1 + sign * _NEARBY, x) for sign in (1, -1)]
    xs = tree.tmap(lambda *leaves: jnp.stack(leaves), x, *others)
    ps = jax.vmap(lambda x: f.prox(x, step))(xs)
    values, p = jax.vmap(f)(ps), tree.tmap(lambda leaf: leaf[0], ps)
    chex.assert_trees_all_equal_shapes_and_dtypes(p, x, custom_message="the prox must return a point like x")
    yield "the prox lies in the domain", (1.0 - jnp.all(jnp.isfinite(values)), jnp.zeros(()))
    costs = values + jax.vmap(lambda q: tree.square(tree.sub(q, x)))(ps) / (2 * step)
    yield "the prox minimises f(p) + ‖p - x‖² / (2 step)", _excess(costs[0], jnp.min(costs[1:]), values[0])
    if is_convex(f):
        moves, shifts = (tree.tmap(lambda leaf: leaf[1:] - leaf[0], part) for part in (ps, xs))
        firm = jnp.max(jax.vmap(lambda move, shift: tree.vdot(move, tree.sub(move, shift)))(moves, shifts))
        yield "the prox of a convex function is firmly non-expansive; else set convex = False", (firm, squared)
    yield "prox_residual is x - prox", _difference(f.prox_residual(x, step), tree.sub(x, p), x)
    yield "prox_and_value gives the prox and its value", _difference(f.prox_and_value(x, step), (p, values[0]), x)
    yield "value_inside is the value", _difference(f.value_inside(p), values[0], squared)
    if has_known_blocks(f):
        yield from _of_separability(f, x, direction, p)
    if f.has_conjugate:
        yield from _of_conjugate(f, x, p, ps, values)
    if is_bounded:
        vertex = f.lmo(direction)  # type: ignore[attr-defined]
        least = jnp.min(jax.vmap(tree.vdot, (None, 0))(direction, ps)), tree.norm(direction) * tree.norm(vertex)
        yield "the lmo minimises over the set", _excess(tree.vdot(direction, vertex) + f(vertex), *least)


def _of_separability(f: Function, x: PyTree, direction: PyTree, p: PyTree) -> _Found:
    """Moving some entries or blocks, and changing their steps, must leave the prox of the others alone."""
    entries, unravel = tree.ravel(direction)
    signs = entries.real
    if not f.separable:
        blocks = Groups(f.block_labels(x)).over(x)
        signs = blocks.expand(blocks.sum(signs))
        yield "block_labels are numbered from 0", (jnp.sum(jnp.isnan(signs)) * 1.0, jnp.zeros(()))
    changed = tree.tmap(lambda leaf: leaf.real > 0, unravel(signs.astype(entries.dtype)))
    mixed = functools.partial(tree.tmap, jnp.where, changed)
    steps = tree.cast_like(mixed(*(tree.spread(step, x) for step in _STEPS[::-1])), tree.tmap(jnp.real, x))
    together, apart = f.prox(mixed(direction, x), steps), mixed(f.prox(direction, _STEPS[1]), p)
    yield "a separable prox treats each entry or block by itself, with its own step", _difference(together, apart, x)


def _of_conjugate(f: Function, x: PyTree, p: PyTree, ps: PyTree, values: Array) -> _Found:
    step, conjugate = _STEPS[0], f.conjugate()
    v = tree.divide(tree.sub(x, p), step)
    if conjugate.has_prox:
        dual = conjugate.prox(tree.divide(x, step), 1 / step)
        yield "the proxes of f and of its conjugate meet Moreau's identity", _difference(dual, v, x)
        v = dual
    yield "a subgradient lies in the conjugate's domain", (f.conjugate_gauge(v) - 1, jnp.ones(()))
    value, pairs = f.conjugate_value(v), jax.vmap(tree.vdot, (None, 0))(v, ps)
    sizes = values[0], value, tree.square(x)
    yield "f(p) + f*(v) = ⟨p, v⟩ for a subgradient v at p", _difference(values[0] + value, pairs[0], *sizes)
    yield "f(p) + f*(v) ≥ ⟨p, v⟩ for every p", _excess(jnp.max(pairs - values), value, *sizes)
    yield "fenchel_gap vanishes for a subgradient", _difference(f.fenchel_gap(p, v), 0 * value, *sizes)


def _of_gradient(f: Function, x: PyTree, direction: PyTree) -> _Found:
    """Central differences, over a share of each entry so that they stay within the domain."""
    width = tree.epsilon(x) ** (1 / 3)
    move = tree.tmap(lambda u, d: width * jnp.abs(u) * tree.phase(d), x, direction)
    line = lambda t: jax.jvp(lambda t: f(tree.axpy(t, move, x)), (t,), (jnp.ones_like(t),))
    values, rates = jax.vmap(line)(jnp.array([-1, 0, 1], tree.real_dtype(x)))
    # Where the curvature jumps, the difference is only sure to lie among the derivatives.
    difference = (values[2] - values[0]) / 2
    error = jnp.abs(difference - jnp.clip(difference, jnp.min(rates), jnp.max(rates)))
    error = jnp.where(jnp.isfinite(difference), error, 0)
    yield "the gradient matches finite differences", (error, jnp.abs(rates[1]) + width * jnp.abs(values[1]))
    if f.is_quadratic:
        values = jax.vmap(lambda t: f(tree.axpy(t, direction, x)))(jnp.arange(4, dtype=tree.real_dtype(x)))
        yield "a quadratic has a constant Hessian", (jnp.abs(jnp.diff(values, 3)[0]), jnp.sum(jnp.abs(values)))


def _of_linear_form(f: Function, x: PyTree, direction: PyTree) -> _Found:
    Ax, y = f.linear_map(x), f.linear_map(direction)
    yield (
        "the value is outer_function of linear_map",
        _difference(f.outer_function().value_inside(Ax), f.value_inside(x)),
    )
    yield "linear_map is linear", _difference(f.linear_map(tree.add(x, direction)), tree.add(Ax, y), Ax)
    pairs = tree.vdot(Ax, y), tree.vdot(x, f.linear_adjoint(y, x))
    yield "linear_adjoint is the adjoint of linear_map", _difference(*pairs, tree.norm(Ax) * tree.norm(y))
    last = jnp.int32(tree.size(x) - 1)
    yield "linear_column is a column", _difference(f.linear_column(last, x), Function.linear_column(f, last, x))
