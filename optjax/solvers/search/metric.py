"""The units of the entries of x, for a loss that does not know them: measured from its curvature now and then."""

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree, when
from optjax.core.rounding import power_of_two
from optjax.functions import Function
from optjax.optimality import smooth
from optjax.optimality.smooth import knows_units

_FIRST_REVIEW, _LONGEST_WAIT = 16, 256  # steps; in between the wait doubles
_SCATTER, _OUTLIER = 1, 4  # in doublings: by so much, typically and at most, probes misjudge a metric that is right


def is_review_due(steps: Array, first: int = _FIRST_REVIEW) -> Array:
    return (steps >= first) & ((steps & (steps - 1) == 0) | (steps % _LONGEST_WAIT == 0))


def effect(x: Array, gradient: Array, curvature: Array) -> Array:
    """How much each entry matters to the objective. Where that is lost in rounding, the entry is on a plateau.

    Steps to suit it would only lead further out, to where underflow hides the way back.
    """
    return tree.product(gradient, gradient / curvature) + tree.product(x, curvature * x)


def measured(f: Function, x: PyTree, metric: PyTree) -> PyTree:
    """`metric`, a curvature for each entry, or a better one if it is far off. The factors are locally constant."""
    f, x, old = jax.lax.stop_gradient((f, x, metric))
    point, product = smooth.with_hessian(f, x)
    noise = tree.epsilon(x) * jnp.abs(point.loss)

    def unless_on_plateau(new: Array, old: Array, x: Array, gradient: Array) -> Array:
        return jnp.where(effect(x, gradient, new) < noise, jnp.maximum(new, old), new)

    new = tree.tmap(unless_on_plateau, smooth.equilibrate(f, product, old, x).metric, old, x, point.gradient)
    doublings, unravel = tree.ravel(tree.tmap(lambda m, was: jnp.log2(m) - jnp.log2(was), new, old))
    mean = jnp.mean(doublings)
    is_significant = (jnp.std(doublings) > _SCATTER) | (jnp.abs(doublings - mean) > _OUTLIER)
    roots = unravel(jnp.exp2(jnp.round(jnp.where(is_significant, doublings, mean)) / 2))
    return tree.tmap(lambda was, root: root * was * root, metric, roots)


def reviewed(f: Function, x: PyTree, metric: PyTree, due: Array) -> PyTree:
    return metric if knows_units(f, x) else when(due, lambda metric: measured(f, x, metric), metric)


def first_measures(f: Function, x: PyTree) -> tuple[smooth.Point, PyTree]:
    """The point, and the curvature of each entry if `f` knows their units, or otherwise one number for all."""
    point, product = smooth.with_hessian(f, x)
    units = smooth.units(f, x)
    metric = tree.scale(smooth.mean_curvature(f, point, units, product), units.weights)
    return point, metric if units.known else tree.tmap(power_of_two, jax.lax.stop_gradient(metric))


def over_real_entries(metric: PyTree, like: Array) -> Array:
    """`metric` as a vector like `tree.ravel_real(x)`."""
    return jnp.resize(tree.ravel(metric)[0], like.shape).astype(like.dtype)
