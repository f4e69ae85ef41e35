"""A loss near a point: its value, gradient and curvature, at the fewest passes over the data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.backends.copies import apart, over_rows
from optjax.core import Array, PyTree, tree
from optjax.core.differences import expanded, linearised
from optjax.functions import Function, descend, is_convex
from optjax.linalg.eigen import ritz_pairs
from optjax.linalg.fixed_point import Linearisation
from optjax.linalg.krylov import LinearMap

# A step grows by this factor, while it moves a solution by less than this share of its size.
_LENGTHENING, _STILL = 16, 1e-3
_USABLE = 0.75  # a curvature below this power of the least number has lost its digits
_PROBES, _EVEN, _MOST_ROUNDS = 4, 30, 10  # few probes are off by a small factor; the rounds cover float64's range
_NON_CONVEX_STEP = 0.01  # shorter than any that a solver takes


class Point(NamedTuple):
    """What a step rule sees of a point, for a loss `f(x) = outer(Ax)`.

    Args:
        x: the point.
        Ax: a linear model's predictions; None where they would only repeat `x`.
        loss: the value of `f`.
        dual: the gradient of `outer` at `Ax`.
        gradient: that of `f`; None until it has been computed.

    Example:
        >>> from optjax.solvers import steps
        >>> steps.Point(x=1.0, Ax=None, loss=0.5, dual=1.0, gradient=1.0).loss
        0.5
    """

    x: PyTree
    Ax: PyTree  # a linear model's predictions; None where it would only repeat x
    loss: Array
    dual: PyTree  # the gradient of outer at Ax
    gradient: PyTree = None  # of f, if it has been computed

    @property
    def z(self) -> PyTree:
        """The argument of `outer`."""
        return self.x if self.Ax is None else self.Ax


def value_and_slope(outer: Function, z: PyTree) -> tuple[Array, PyTree]:
    return apart(lambda z: tree.value_and_gradient(outer, z), z, outer)


def evaluate(f: Function, x: PyTree, Ax: PyTree = None, gradient: PyTree = None) -> Point:
    """One pass over the data, or none if Ax is given."""
    outer = f.outer_function()
    if outer is not f and Ax is None:
        Ax = f.linear_map(x)
    loss, grad = value_and_slope(outer, x if Ax is None else Ax)
    return Point(x, Ax, loss, gradient if Ax is None and gradient is not None else grad, gradient)


def gradient(f: Function, point: Point) -> PyTree:
    """One pass over the data, unless it is known."""
    return f.linear_adjoint(point.dual, point.x) if point.gradient is None else point.gradient


def with_gradient(f: Function, point: Point) -> Point:
    return point._replace(gradient=gradient(f, point))


def point_at(f: Function, x: PyTree, *known: PyTree) -> Point:
    return with_gradient(f, evaluate(f, x, *known))


def products_of(state: Any) -> tuple[PyTree, ...]:
    """`Ax` and the gradient, as far as a solver's state keeps them."""
    return getattr(state, "cached_products", ())


def with_hessian(f: Function, x: PyTree, *known: PyTree) -> tuple[Point, LinearMap]:
    """`point_at`, and the product with the Hessian there. A callable is evaluated once for both."""
    if f.outer_function() is not f:
        point = point_at(f, x, *known)
        return point, hessian(f, point)
    loss, slope, product = expanded(f, x, f)
    return Point(x, None, loss, slope, slope), lambda v: apart(product, tree.cast_like(v, x), f)


def outer_hessian(f: Function, point: Point) -> LinearMap:
    outer = f.outer_function()
    return linearised(lambda z: tree.value_and_gradient(outer, z)[1], point.z, outer).times


def hessian(f: Function, point: Point) -> LinearMap:
    bend, Ax = outer_hessian(f, point), linear_part(f, point.x)
    return lambda v: f.linear_adjoint(bend(Ax(v)), point.x)


def linear_part(f: Function, x: PyTree) -> LinearMap:
    return lambda v: f.linear_map(tree.cast_like(v, x))


class Units(NamedTuple):
    """The relative curvature of each entry of x, which does not change during a solve."""

    weights: PyTree
    known: bool  # False when the loss is opaque, and the weights are all 1
    mapped_probe: PyTree  # A times a direction with unit weighted length per entry
    flat: PyTree  # the entries whose known curvature is 0, or too small for the dtype


def positive(weights: PyTree) -> PyTree:
    """`weights` with each 0 raised to the least of the others: what nothing holds is as soft as the softest."""
    softest = tree.smallest(tree.tmap(lambda w: jnp.where(w > 0, w, jnp.inf), weights))
    softest = jnp.where(softest < jnp.inf, softest, 1)
    return tree.tmap(lambda w: jnp.where(w > 0, w, softest).astype(w.dtype), weights)


def units(f: Function, x: PyTree, per_entry: bool = True, weights: PyTree = None) -> Units:
    """One pass over the data for the weights, unless they are given, and one for the probe."""
    diagonal = f.hessian_diagonal(x) if per_entry and weights is None else weights
    if diagonal is None:
        weights = tree.tmap(lambda leaf: jnp.ones(leaf.shape, tree.real_dtype(leaf)), x)
    else:
        weights = positive(diagonal)
    direction = tree.divide(tree.probe(x), tree.sqrt(weights))
    flat = None if diagonal is None else tree.tmap(lambda d: d == 0, diagonal)
    return Units(weights, diagonal is not None, f.linear_map(direction), flat)


def knows_units(f: Function, x: PyTree) -> bool:
    return jax.eval_shape(lambda x: f.hessian_diagonal(x), x) is not None


def is_linear(f: Function) -> bool:
    return all(term.is_homogeneous and term.smooth for term in f.summands())


def mean_curvature(f: Function, point: Point, scale: Units, product: LinearMap | None = None) -> Array:
    """The mean curvature at `point`, as a multiple of `scale.weights`. Always positive.

    `product` is the Hessian's, if that is at hand.
    """
    if scale.known and f.is_quadratic and not is_linear(f):  # the weights are the Hessian's diagonal
        return jnp.ones((), tree.real_dtype(point.x))
    if product is None or point.Ax is not None:
        product = outer_hessian(f, point)
    bent = product(scale.mapped_probe)
    if point.Ax is None and not scale.known:
        mean = tree.norm(bent) / tree.norm(scale.mapped_probe)
    else:
        mean = jnp.abs(tree.vdot(scale.mapped_probe, bent)) / tree.size(point.x)
    flat: Array | float = 1.0
    if not scale.known or is_linear(f):  # with no curvature to go by, a step is as long as x
        length = tree.norm(point.x)
        flat = tree.norm(gradient(f, point)) / jnp.where(length > 0, length, 1)
        flat = jnp.where((flat > 0) & (flat < jnp.inf), flat, 1)
    usable = (mean > jnp.finfo(mean.dtype).tiny ** _USABLE) & (mean < jnp.inf)
    return jnp.where(usable, mean, flat).astype(tree.real_dtype(point.x))


def least_curvature(metric: Array) -> Any:
    """Below this, a step would overflow."""
    limits = jnp.finfo(metric.dtype)
    return limits.tiny / limits.eps**0.5


class Curvature(NamedTuple):
    metric: PyTree  # positive
    rows: PyTree  # the sizes of the Hessian's rows in that metric: near 1, or 0 for an entry with no curvature


class _Ruiz(NamedTuple):
    metric: PyTree
    rows: PyTree
    is_even: Array
    rounds: Array


def equilibrate(f: Function, product: LinearMap, metric: PyTree, x: PyTree) -> Curvature:
    """Per-entry curvatures of an opaque Hessian, by Ruiz's iteration on a few probes.

    Each round halves the logarithm of the spread. A metric that is good already costs one round.
    """

    def rescaled(metric: Array, row: Array) -> Array:
        return jnp.where(row > 0, jnp.maximum(row * metric, least_curvature(metric)), metric)

    def refine(last: _Ruiz) -> _Ruiz:
        root = tree.sqrt(last.metric)
        scaled_product = lambda seed: tree.divide(product(tree.divide(tree.probe(x, seed), root)), root)
        seeds = _PROBES * last.rounds + 1 + jnp.arange(_PROBES)
        rows = tree.tmap(_row_sizes, over_rows(scaled_product, seeds, f))
        new = tree.tmap(rescaled, last.metric, rows)
        is_even = tree.every(tree.tmap(lambda new, old: (_EVEN * new > old) & (new < _EVEN * old), new, last.metric))
        return _Ruiz(tree.select(is_even, last.metric, new), rows, is_even, last.rounds + 1)

    first = _Ruiz(metric, tree.tmap(jnp.ones_like, metric), jnp.asarray(False), jnp.int32(0))
    last = jax.lax.while_loop(lambda last: ~last.is_even & (last.rounds < _MOST_ROUNDS), refine, first)
    return Curvature(last.metric, last.rows)


def _row_sizes(products: Array) -> Array:
    """From a few products with random vectors. One that overflows says nothing."""
    sizes = sum(jnp.abs(products)) / len(products)
    return jnp.where(sizes < jnp.inf, sizes, 1)


def local_metric(f: Function, point: Point, scale: Units) -> PyTree:
    """A curvature for each entry, whatever its units."""
    metric = tree.scale(mean_curvature(f, point, scale), scale.weights)
    return metric if scale.known else equilibrate(f, hessian(f, point), metric, point.x).metric


def curvatures(f: Function, x: PyTree) -> PyTree:
    """`local_metric` at `x`, but 0 throughout for a linear function."""
    if is_linear(f):
        return tree.zeros_like(tree.tmap(jnp.real, x))
    scale = units(f, x)
    metric = local_metric(f, evaluate(f, x), scale)
    return tree.scale(~tree.every(scale.flat), metric) if scale.known else metric


def probing_steps(g: Function, metric: PyTree) -> PyTree:
    """The steps at which optimality is tested.

    For a convex `g` all steps have the same fixed points. Otherwise shorter steps have more of them, and
    a short one accepts the local minimum that a solver has come to.
    """
    return g.admissible_steps(tree.tmap(lambda m: (1 if is_convex(g) else _NON_CONVEX_STEP) / m, metric))


def telling_steps(g: Function, point: Point, metric: PyTree) -> PyTree:
    """Steps under which the prox tells the entries that g holds from the free ones, at a solution.

    One step for all suits the stiffest entry, and the push on a soft one may then be lost in the rounding of x.
    It is lengthened for as long as x stays a fixed point.
    """
    steps = probing_steps(g, metric)
    if g.separable or not is_convex(g):
        return steps
    room = tree.largest(tree.tmap(lambda s, m: 1 / (s * m), tree.spread(steps, metric), metric))
    weighted = lambda v: tree.norm(tree.scale(tree.sqrt(metric), v))

    def can_grow(factor: Array) -> Array:
        longer = tree.scale(_LENGTHENING * factor, steps)
        move = tree.sub(descend(g, point.x, point.gradient, longer), point.x)
        return (_LENGTHENING**2 * factor < room) & (weighted(move) < _STILL * weighted(point.x))

    return tree.scale(jax.lax.while_loop(can_grow, lambda factor: _LENGTHENING * factor, jnp.ones_like(room)), steps)


def linearise(f: Function, g: Function, point: Point, metric: PyTree, steps: PyTree) -> Linearisation:
    return Linearisation(lambda w: g.prox(w, steps), point.x, gradient(f, point), hessian(f, point), steps, metric, g)


def ritz_values(f: Function, point: Point, steps: int = 60) -> Array:
    """Estimates of the Hessian's eigenvalues in ascending order, the extreme ones best."""
    start, unravel = tree.ravel_real(tree.probe(point.x))
    bend = hessian(f, point)
    product = lambda v: tree.ravel_real(bend(unravel(v)))[0]
    return ritz_pairs(product, start / tree.norm(start), min(steps, start.size))[0]


def is_cut_short(metric: Array, flat: Any) -> Array:
    """Whether `metric` only stands in for a curvature that is too small for the dtype."""
    return jnp.where(flat, metric <= least_curvature(metric), metric == least_curvature(metric))
