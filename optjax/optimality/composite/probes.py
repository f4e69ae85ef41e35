"""Holding Newton's model against the objective, on both sides of x along each axis of the model.

The probes go as far out as the objective may be wrong, all in one batch. At a regular minimum that settles the matter.
Otherwise the same batch is aimed at the origin and at the start, and then again wherever the model has told nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.backends.copies import over_rows
from optjax.core import Array, PyTree, rounding, tree
from optjax.linops.base import dot
from optjax.optimality.composite.aim import WALL, Aim, Scales
from optjax.optimality.composite.entries import as_vector, as_weights
from optjax.optimality.composite.face import Face, Visit
from optjax.optimality.composite.newton_model import Model, flat_below

_RISE = 4  # the model rises by so many bands at a probe, which so stands clear of the band
_AGREEMENT = 1 / 8  # the least share of the model's change that the gradient must show
_SIGNIFICANT = 0.02  # below this share of its usual size, the model's change in an entry is mostly cancellation
_CLEAR = 1 / 4  # and above this share it stands clear of rounding, even at an objective of 0
_SOFT = 1 / 8  # an axis with less curvature than this runs along a valley
_IN_BOWL = 256  # times Newton's decrease: the energy of an x whose minimum may be the origin, even that of x¹⁶
_FURTHEST = 2**10  # times the size of x and of the start: a point beyond that is far out
_ALONG_AXES, _OFF_PLATEAU, _MOST_BATCHES = 0, 1, 128


class Findings(NamedTuple):
    best: Visit  # the point to go on from, over the real entries
    is_better: Array  # whether there is one
    is_polish: Array  # whether it gains no more than a step of the solver should
    fall: Array  # by more than the band, which refutes the model; or 0
    is_resolved: Array  # whether the gradient changes as the model says
    is_smooth: Array  # the same where each entry's slope should turn round, unless that is next to 0
    is_in_bend: Array  # whether x is so far up the wall of a curved valley that the model is wrong along it
    is_on_plateau: Array  # whether some entry has run off to where the objective no longer depends on it
    has_changed: Array  # whether any probe shows that the objective is not constant
    spread: Array  # the objective at the origin, beside which a zero must be small; inf if that says nothing


class _Search(NamedTuple):
    batch: Array
    aim: Aim
    best: Visit
    rank: Array  # of that point: the lower the better, and above 0 of no use
    spread: Array
    slopes: Array  # at the probes of the first batch
    rises: Array  # at those of the first two


def probe(
    face: Face, model: Model, x0: PyTree, curvatures: Array, scales: Scales, tol: Any, is_suspect: Any
) -> Findings:
    """`curvatures` has one for each entry. A point that `is_suspect` is held against the origin in any case.

    A batch has a row for one side of each axis, then one for each other side, and last one for Newton's move.
    """
    pull, unravel = tree.ravel_real(face.pull)
    band, metric = scales.band, as_weights(face.metric, face.pull)
    reach = jnp.sqrt(jnp.fmin(2 * _RISE * band / jnp.abs(model.curvatures), scales.horizon))
    count = len(reach) + 1
    off_plateau = _off_plateau(face, x0, curvatures, scales, count)

    def as_batch(sides: Array, last: Any, mirror: int = -1) -> Array:
        sides = jnp.pad(sides, [(0, count - len(sides))] + [(0, 0)] * (sides.ndim - 1))
        return jnp.concatenate([sides, mirror * sides, jnp.asarray(last, sides.dtype)[None]])

    def visit(move: Array) -> Visit:
        found = face.visit(unravel(move))
        value = found.value.astype(band.dtype)
        rise = found.rise.astype(band.dtype)
        return Visit(as_vector(found.x), value, rise, as_vector(found.gradient), as_vector(found.slope))

    def beyond(points: Array) -> Array:
        """An entry with next to no curvature is probed absurdly far out. One of 0 has no size to say so by."""
        x = as_vector(face.point.x)
        return (x != 0) * jnp.abs(points) - _FURTHEST * (jnp.abs(x) + jnp.abs(as_vector(x0)))

    # Only an origin in the model's own bowl may be taken, since another would be in another basin.
    is_origin_near = (scales.energy <= _IN_BOWL * model.decrease) & jnp.any(as_vector(face.point.x) != 0)
    needs_second = is_suspect | is_origin_near | jnp.any(off_plateau != 0)
    is_untold = as_batch(1.0 * (face.has_ties | (model.curvatures <= flat_below(face.pull))), 0, mirror=1) > 0

    def try_batch(search: _Search) -> _Search:
        is_first, is_second = search.batch == _ALONG_AXES, search.batch == _OFF_PLATEAU
        aimed = search.aim.moves(metric)
        moves = jnp.where(is_second, as_batch(off_plateau, -as_vector(face.centre)), aimed).astype(pull.dtype)
        found = over_rows(visit, moves, face.f) if face.is_batched else jax.lax.map(visit, moves)
        outwards, steepness, excess = tree.row_totals(found.slope * moves, jnp.abs(found.slope), beyond(found.x))

        # A solver that still has a way down is not sent uphill.
        is_edge = is_second & (model.decrease <= band) & _is_edge(found.rise, band)
        ranks = _ranks(found.rise, outwards, is_origin_near & (steepness == 0), is_edge, is_second, scales)
        # No solver could start again where the gradient is NaN.
        ranks = jnp.where(jnp.isfinite(found.rise + steepness), ranks, jnp.inf)
        # Nor should it far out on a plateau, where the objective has stopped falling.
        ranks = jnp.where((excess <= 0) | (outwards < jnp.minimum(found.rise / 2, 0)), ranks, jnp.inf)
        lowest = jnp.argmin(ranks)
        candidate = tree.tmap(lambda rows: rows[lowest], (found._replace(slope=None), ranks))
        best, rank = tree.select(ranks[lowest] < search.rank, candidate, (search.best, search.rank))

        aim = search.aim.after(aimed, found.rise, found.slope + pull, metric, scales, is_told=~is_untold)
        # A minimum of 0 at the origin gives no size.
        gives_size = is_second & ~jnp.isnan(found.value[-1]) & ((found.value[-1] != 0) | (steepness[-1] != 0))
        return _Search(
            batch=search.batch + 1,
            aim=tree.select(is_second, search.aim, aim),
            best=best,
            rank=rank,
            spread=jnp.where(gives_size, jnp.abs(found.value[-1]), search.spread),
            slopes=jnp.where(is_first, found.slope, search.slopes),
            rises=jnp.where(jnp.arange(2)[:, None] == search.batch, found.rise, search.rises),
        )

    def goes_on(search: _Search) -> Array:
        is_due = (search.batch == _ALONG_AXES) | ((search.batch == _OFF_PLATEAU) & needs_second)
        is_open = search.aim.is_open() & ~(search.rank < -band) & (search.batch < _MOST_BATCHES)
        return is_due | is_open

    unknown = jnp.full_like(band, jnp.inf)
    aim = Aim.along(as_batch(reach[:, None] * model.axes, model.move))
    first = _Search(
        batch=jnp.int32(_ALONG_AXES),
        aim=aim,
        best=Visit(jnp.zeros_like(pull), unknown, jnp.zeros_like(band), jnp.zeros_like(pull), slope=None),
        rank=unknown,
        spread=unknown,
        slopes=jnp.zeros((2 * count + 1, len(pull)), pull.dtype),
        rises=jnp.zeros((2, 2 * count + 1), band.dtype),
    )
    last = jax.lax.while_loop(goes_on, try_batch, first)

    changes = last.slopes[:-1].reshape(2, count, -1)[:, : len(reach)] + pull
    modelled, usual = reach[:, None] * model.products, jnp.sqrt(metric * band)
    return Findings(
        best=last.best,
        is_better=last.rank <= 0,
        is_polish=(last.rank > -band) & (jnp.min(model.curvatures) >= -2 * flat_below(face.pull)),
        fall=jnp.where(last.best.rise < -band, -last.best.rise, 0),
        is_resolved=_is_resolved(changes, modelled, usual),
        is_smooth=_is_smooth(changes, modelled, pull, usual, tol),
        is_in_bend=_is_in_bend(changes, model.curvatures, reach, pull / metric),
        is_on_plateau=jnp.any(_is_edge(last.rises[_OFF_PLATEAU], band)),
        has_changed=jnp.any(last.rises != 0),
        spread=last.spread,
    )


def _off_plateau(face: Face, x0: PyTree, curvatures: Array, scales: Scales, count: int) -> Array:
    """`count` moves that the model cannot feel: the last takes entries back to the start, and the others to 0.

    Those are dealt out among the moves, since an amplitude of 0 would hide its own rate.
    """
    x = as_vector(face.point.x)
    is_lost = curvatures * x * x <= rounding.FORMULA * tree.epsilon(x) * scales.value
    back = as_vector(x0) - x
    is_loose = curvatures * back * back <= scales.band
    is_dealt = jnp.arange(len(x)) % (count - 1) == jnp.arange(count - 1)[:, None]
    moves = jnp.concatenate([jnp.where(is_lost & is_dealt, -x, 0), jnp.where(is_loose, back, 0)[None]])
    return jnp.where(as_weights(face.is_held(), face.pull), 0, moves)


def _is_edge(rises: Array, band: Array) -> Array:
    """For each probe off a plateau, whether the objective changes there and not on the other side."""
    count = len(rises) // 2
    is_forwards = jnp.arange(len(rises)) < count
    is_level_behind = jnp.abs(jnp.roll(rises, -count)) <= band
    return is_forwards & is_level_behind & (jnp.abs(rises) > WALL * band) & jnp.isfinite(rises)


def _ranks(rises: Array, outwards: Array, is_minimum: Array, is_edge: Array, is_second: Array, scales: Scales) -> Array:
    """How good each probe is to go on from: its rise if it is truly lower, and `inf` if it is of no use."""
    band = scales.band
    is_last = jnp.arange(len(rises)) == len(rises) - 1
    # A sum that cancels can seem to fall by the rounding of its terms, but its slope does not.
    is_credible = (outwards < 0) | (rises < -rounding.FORMULA * tree.epsilon(rises) * scales.energy - band)
    is_lower, is_no_higher = is_credible & (rises < -scales.noise), rises <= scales.noise
    cases = [
        (is_last & is_second, jnp.where(is_minimum & is_no_higher, rises - 2 * band, jnp.inf)),  # the origin
        (is_last & is_no_higher, jnp.minimum(rises, 0)),  # Newton's move
        (is_edge, jnp.minimum(rises, -band)),
        (is_lower, rises),
    ]
    ranks = jnp.full_like(rises, jnp.inf)
    for applies, rank in reversed(cases):
        ranks = jnp.where(applies, rank, ranks)
    return ranks


def _is_resolved(changes: Array, modelled: Array, usual: Array) -> Array:
    """Whether each slope that the model clearly changes along an axis does change, on one side or the other."""
    seen = jnp.abs(changes[0]) + jnp.abs(changes[1])
    return ~jnp.any((jnp.abs(modelled) > _CLEAR * usual) & (seen < _AGREEMENT * jnp.abs(modelled)))


def _is_smooth(changes: Array, modelled: Array, pull: Array, usual: Array, tol: Array) -> Array:
    """Whether each entry's slope turns round as the model says.

    At a kink the curvature is huge over no distance, and makes any slope look harmless. There only a slope near 0
    passes.
    """
    modelled = jnp.stack([modelled, -modelled])
    is_telling = (modelled * pull > 0) & jnp.isfinite(changes)
    seen, expected = (jnp.sum(jnp.where(is_telling, jnp.abs(table), 0), axis=(0, 1)) for table in (changes, modelled))
    is_kink = (seen < _AGREEMENT * expected) & (expected > _SIGNIFICANT * usual)
    return ~jnp.any(is_kink & (jnp.abs(pull) > tol * seen))


def _is_in_bend(changes: Array, curvatures: Array, reach: Array, descent: Array) -> Array:
    """Whether a step of `descent` to the floor of a valley would take away half the curvature along it.

    The part of the gradient's change that is the same on both sides is that third derivative.
    """
    lost = -dot(changes[0] + changes[1], descent)
    is_valley = (curvatures > flat_below(curvatures)) & (curvatures < _SOFT)
    return jnp.any(is_valley & (lost > curvatures * reach**2 / 2))
