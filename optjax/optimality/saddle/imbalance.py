"""What the force that a splitting leaves unanswered is worth, however short the step that has measured it.

Near the origin x gives no length to weigh a force by, and the step may rest on a curvature that is a mere guess.
"""

from typing import NamedTuple

import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.functions import Function
from optjax.optimality import smooth


class Imbalance(NamedTuple):
    share: Array  # of the strongest force, from the smooth term or from the multipliers
    decrease: Array  # along the unanswered force, until the smooth term's own curvature stops it


def weigh_imbalance(
    f: Function, point: smooth.Point, gradient: PyTree, reaction: PyTree, force: PyTree, lengths: PyTree
) -> Imbalance:
    """`force` is what `g` leaves of the gradient and the multipliers' `reaction`. `lengths` are the entries' units."""
    lengths = tree.divide(lengths, tree.largest(lengths))
    sizes = lambda grad, r, length: (jnp.abs(grad) + jnp.abs(r)) * length
    strongest = tree.largest(tree.tmap(sizes, gradient, reaction, lengths))
    # In an entry with no gradient, the force may be nothing but the multipliers' noise.
    left = lambda grad, u, length: jnp.where(grad == 0, 0, tree.ratio(u * length, strongest))
    shares = tree.tmap(left, gradient, force, lengths)
    if smooth.is_linear(f):
        return Imbalance(tree.norm(shares), jnp.full_like(strongest, jnp.inf))
    direction = tree.cast_like(tree.scale(lengths, shares), point.x)
    along = lambda share, d, bent: (tree.abs2(share), tree.product(d, bent))
    squared, curvature = tree.rough_totals(along, shares, direction, smooth.hessian(f, point)(direction))
    decrease = (strongest * (squared / jnp.sqrt(curvature))) ** 2 / 2
    return Imbalance(jnp.sqrt(squared), jnp.where((curvature > 0) & (curvature < jnp.inf), decrease, jnp.inf))
