"""Whether each constraint of a splitting holds on its own scale, so that large rows cannot hide small ones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.optimality.accuracy import EXCUSED, LEAST_SIZE
from optjax.optimality.saddle.probing_scale import ProbingScale
from optjax.optimality.splitting import Splitting

_PROBE_SIZE = 1.5  # the largest entry of a probe
_CANCELLATION = 1e3  # a probe can cancel within a row, but seldom by more than this factor
_NOISE_ROUNDINGS = 64  # x as a whole is 0 when it is within so many roundings of the loss's pull
_OF_START = 0.75  # a power of eps: little of the start's size stands in


class Rows(NamedTuple):
    terms: PyTree  # the size of the terms in each row of Kx, which errs on the small side
    typical: Array  # the size of an entry of x, in the metric of the columns
    violation: Array  # of the worst row, beside its own terms and limit
    overall: Array  # the same beside all of x, which rounding lets fall to about eps


def measure_rows(
    form: Splitting, scale: ProbingScale, x: PyTree, least_size: PyTree, Kx: PyTree, pulled: PyTree, last: Any = False
) -> Rows:
    """The start gives each entry a `least_size`, and the loss alone would move it as far as `pulled`.

    `last` says that the solver can come no nearer.
    """
    scaling, eps = scale.scaling, tree.epsilon(x)

    def squares(x: Array, least_size: Array, pulled: Array, column: Array) -> list[Array]:
        size = jnp.abs(x) + eps**_OF_START * least_size
        return [size * (column * size), pulled * (column * pulled)]

    totals = tree.rough_totals(squares, x, least_size, pulled, scaling.columns)
    # A size that has overflowed would excuse any violation.
    typical, pull = (jnp.sqrt(jnp.where(s < jnp.inf, s, 0) / tree.size(x)) for s in totals)
    whole = typical + pull
    has_vanished = last & (typical < _NOISE_ROUNDINGS * eps * pull)

    def with_random_signs(seed: Array) -> PyTree:
        even = tree.cast_like(scale.inverse_roots, x)
        return form.forward(tree.scale(tree.probe(x, seed), tree.select(seed == 0, even, x)))

    probed = tree.absolute(jax.vmap(with_random_signs)(jnp.arange(3)))
    terms = tree.tmap(lambda three: jnp.maximum(three[1], three[2]) / _PROBE_SIZE, probed)
    # The scaling gives the length of a row, unless its squares have underflowed.
    length = lambda weight, three: jnp.minimum(jax.lax.rsqrt(weight), _CANCELLATION * three[0])
    lengths = tree.tmap(length, tree.spread(scaling.rows, Kx), probed)
    inside = form.h.enter_domain(Kx)

    def beside_own_size(outside: Array, limit: Array, term: Array, length: Array) -> Array:
        usual = typical * length
        # A row with no limit of its own may lose all its terms, and then must hold to near the rounding of the others.
        others = eps**EXCUSED * jnp.where(has_vanished, whole * length, usual)
        if not form.h.separable:
            return _share(outside, term + limit + others)
        lost = jnp.where(limit > eps * usual, jnp.inf, _share(jnp.maximum(outside, term), others))
        return jnp.minimum(_share(outside, term + limit + LEAST_SIZE * usual), lost)

    beside_all = lambda outside, limit, term, length: _share(outside, term + limit + whole * length)
    parts = *tree.absolute((tree.sub(Kx, inside), inside)), terms, lengths
    violation = tree.largest(tree.tmap(beside_own_size, *parts))
    overall = tree.largest(tree.tmap(beside_all, *parts))
    return Rows(terms, typical, violation, overall)


def _share(part: Array, size: Array) -> Array:
    return tree.ratio(part, size, jnp.sign(part))
