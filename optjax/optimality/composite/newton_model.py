"""Newton's model of an objective that need not be convex, along a few axes. All vectors are over the real entries.

A small problem gets one axis for each entry. A large one gets a random axis, and the softest that a solve comes upon.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.core.differences import numbers_in
from optjax.functions import Function
from optjax.linops.base import dot
from optjax.optimality.composite.entries import as_vector, as_weights, count_real
from optjax.optimality.composite.face import Face
from optjax.optimality.composite.newton_step import Effort, newton_step

# For a full set of axes: the most entries, and their number times the size of the data; and so few that any data do.
_MOST_ENTRIES, _MOST_WORK, _FEW_ENTRIES = 32, 2**17, 4
_RANDOM_START = 1 / 16  # the share of the allowed decrease that it holds


class Model(NamedTuple):
    axes: Array  # as rows, each of length 1 in the metric
    curvatures: Array  # along them
    products: Array  # of the Hessian with them; 0 where that is not known
    move: Array  # Newton's
    decrease: Array  # that the model foresees
    doubt: Array  # what a flat or concave direction could add to that


def flat_below(like: PyTree) -> float:
    """A curvature in the metric that rounding could have made."""
    return rounding.SUM * tree.epsilon(like)


def has_all_axes(f: Function, x: PyTree) -> bool:
    count = count_real(x)
    return count <= _FEW_ENTRIES or (count <= _MOST_ENTRIES and count * numbers_in(f) <= _MOST_WORK)


def newton_model(face: Face, is_void: PyTree, effort: Effort, reach: Array) -> Model:
    """A slope or a negative curvature that nothing resists counts over the distance `reach`.

    An entry `is_void` if it has no part in the Hessian.
    """
    is_void = as_weights(is_void, face.pull)
    if has_all_axes(face.f, face.pull):
        return _along_conjugate_axes(face, is_void, effort, reach)
    return _from_products(face, is_void, effort, reach)


def _along_conjugate_axes(face: Face, is_void: Array, effort: Effort, reach: Array) -> Model:
    """Gram-Schmidt in the Hessian's inner product.

    Each axis gets a product of its own, which resolves far smaller curvatures than a stored matrix could.
    """
    pull, unravel = tree.ravel_real(face.pull)
    count, flat = len(pull), flat_below(face.pull)
    metric = as_weights(face.metric, face.pull)
    is_held = as_weights(face.is_held(), face.pull)
    # Along the entries themselves, a saddle such as xy has no curvature. A skew part turns them, and loses no rank.
    random = tree.probe(jax.ShapeDtypeStruct((count, count), pull.dtype))
    skew = jnp.where(is_void[:, None] | is_void, 0, random - random.T) / (2 * count**0.5)
    basis = (jnp.eye(count, dtype=pull.dtype) + skew) / jnp.sqrt(metric)

    def conjugate(index: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        axes, products = so_far
        axis = axes[index]
        product = as_vector(face.hessian(unravel(axis)))
        # A held entry is not flat, and a spring stands in for what holds it.
        force = product + is_held * metric * axis
        couplings = dot(axes, force)
        is_pivot = jnp.abs(couplings[index]) > effort.damping * dot(axis, metric * axis)
        weights = jnp.where(is_pivot & (jnp.arange(count) > index), couplings / couplings[index], 0)
        return axes - weights[:, None] * axis, products.at[index].set(product)

    axes, products = jax.lax.fori_loop(0, count, conjugate, (basis, jnp.zeros_like(basis)))
    lengths = jnp.sqrt(dot(axes**2, metric))[:, None]
    axes, products = axes / lengths, products / lengths
    curvatures = jnp.sum(axes * (products + is_held * metric * axes), axis=1)
    slopes, sizes = dot(axes, pull), jnp.abs(curvatures)

    is_flat = sizes <= flat
    decreases = jnp.where(is_flat, 0, slopes * (slopes / sizes) / 2)
    if_softest = slopes * (slopes / effort.damping) / 2
    if_flat = jnp.where(is_flat, jnp.maximum(if_softest, jnp.abs(slopes) * reach), 0)
    decrease, doubt = tree.rough_totals(lambda *terms: terms, decreases, if_flat + _if_concave(curvatures, reach))
    # A slope that is only rounding would send the move far along a flat axis.
    is_followed = ~is_flat | (count * if_flat > effort.allowed)
    strides = jnp.clip(slopes / jnp.maximum(sizes, effort.damping), -reach, reach)
    return Model(axes, curvatures, products, dot(is_followed * strides, axes), decrease, doubt)


def _from_products(face: Face, is_void: Array, effort: Effort, reach: Array) -> Model:
    pull, unravel = tree.ravel_real(face.pull)
    metric = as_weights(face.metric, face.pull)
    random = as_vector(face.unopposed(unravel(tree.probe(pull) * jax.lax.rsqrt(len(pull) * metric))))
    # The solve never turns to a flat direction, so its move keeps the random start's part along that.
    step = newton_step(face, effort, unravel(_RANDOM_START**0.5 * random))
    product = as_vector(step.first_product) / _RANDOM_START**0.5

    softest = as_vector(step.softest)

    def terms(softest: Array, random: Array, product: Array, metric: Array) -> tuple[Array, ...]:
        return softest * (metric * softest), random * (metric * random), random * product

    of_softest, of_random, along_random = tree.rough_totals(terms, softest, random, product, metric)
    squares = jnp.stack([of_random, of_softest])
    curvatures = tree.ratio(jnp.stack([along_random, step.curvature]), squares, 1)
    lengths = jnp.sqrt(squares)[:, None]
    axes = tree.ratio(jnp.stack([random, softest]), lengths)
    products = tree.ratio(jnp.stack([product, 0 * product]), lengths)

    # Where the move is so long that its curvature could be rounding, the slope behind it may go on.
    noise = flat_below(face.pull) / 2
    resistance = effort.damping + noise * jnp.minimum(tree.ratio(noise * step.length**2, 2 * step.decrease), 1)
    doubt = step.unsolved + resistance * step.length * reach + _if_concave(curvatures[1], reach)
    move = jnp.where(is_void & (pull == 0), 0, as_vector(step.move)) * jnp.fmin(reach / step.length, 1)
    return Model(axes, curvatures, products, move, step.decrease, doubt)


def _if_concave(curvatures: Array, reach: Array) -> Array:
    return jnp.maximum(-curvatures - 2 * flat_below(curvatures), 0) * reach**2 / 2
