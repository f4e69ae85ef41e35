"""Whether each constraint of a splitting holds on its own scale, so that large rows cannot hide small ones."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.tree import PyTree
from optjax.problems import smooth
from optjax.problems.splitting import Scaling, Splitting

# The largest entry of a probe.
_PROBE_SIZE = 1.5
# A probe can cancel within a row, but seldom by more than this factor.
_CANCELLATION = 1e3
# Terms below this share of the floor for a row with a limit of 0 count as lost.
_LOST = 1 / 8
# No row counts as smaller than this share of the size that typical entries of x would give it.
_LEAST_SIZE = 1e-8


class Rows(NamedTuple):
    terms: PyTree  # the size of the terms in each row of Kx, which errs on the small side
    typical: Array  # the size of an entry of x, in the metric of the columns
    violation: Array  # of the worst row, beside its own terms and limit
    overall: Array  # the same beside all of x, which rounding lets fall to about eps


def measure_rows(form: Splitting, scaling: Scaling, x: PyTree, x0: PyTree, image: PyTree, pulled: PyTree) -> Rows:
    """`pulled` is how far the loss alone would move each entry of `x`."""
    eps = tree.epsilon(x)
    squares = lambda u, u0, d, c: [v * (c * v) for v in (jnp.abs(u) + eps**0.75 * jnp.abs(u0), d)]
    typical, pull = (jnp.sqrt(s / tree.size(x)) for s in tree.rough_totals(squares, x, x0, pulled, scaling.columns))
    whole = typical + pull

    def with_random_signs(seed: Array) -> PyTree:
        even = tree.cast_like(tree.tmap(jax.lax.rsqrt, smooth.positive(scaling.columns)), x)
        return form.image(tree.scale(tree.probe(x, seed), tree.select(seed == 0, even, x)))

    images = tree.tmap(jnp.abs, jax.vmap(with_random_signs)(jnp.arange(3)))
    terms = tree.tmap(lambda three: jnp.maximum(three[1], three[2]) / _PROBE_SIZE, images)
    # The scaling gives the length of a row, unless its squares have underflowed.
    length = lambda weight, three: jnp.minimum(jax.lax.rsqrt(weight), _CANCELLATION * three[0])
    lengths = tree.tmap(length, tree.spread(scaling.rows, image), images)
    inside = form.h._enter_domain(image)

    def worst(floor: Callable[[Array, Array, Array], Array]) -> Array:
        def share(row: Array, limit: Array, term: Array, length: Array) -> Array:
            outside = jnp.abs(row - limit)
            return tree.ratio(outside, term + jnp.abs(limit) + floor(limit, term, length), jnp.sign(outside))

        return tree.largest(tree.tmap(share, image, inside, terms, lengths))

    def least_size(limit: Array, term: Array, length: Array) -> Array:
        # A row with no limit of its own may lose all its terms, and then must hold to near the rounding of the others.
        usual = typical * length
        has_scale = ((jnp.abs(limit) > eps * usual) | (term > _LOST * eps**0.25 * usual)) & form.h.separable
        return usual * jnp.where(has_scale, _LEAST_SIZE, eps**0.25)

    return Rows(terms, typical, worst(least_size), worst(lambda limit, term, length: whole * length))
