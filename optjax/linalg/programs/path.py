"""Following the central path, on which each slack s times its multiplier z is μ, by Newton's steps (Mehrotra, 1992).

A step predicts the move towards μ = 0, chooses μ by how far that gets, and corrects for the prediction's curvature.
x and the multipliers each go as far as they can.
Two other kinds of step share its factorisation and solves, and so its compiled code. The first of all finds a start.
A finishing step makes the limits that seem active rigid and drops the others, which gives the solution exactly.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, lane_max, rounding, tree
from optjax.linalg.kkt.system import Progress, Springs, System, with_rows
from optjax.linalg.programs.limits import faced, over_sides
from optjax.linalg.programs.scaling import Evaluation, Scaled
from optjax.linops.base import dot

MOST_STEPS = 200
_FRACTION = 0.99  # of the way to the boundary
_TRUSTED = 0.2  # a prediction that gets less far than this says little of the path's curvature
_FORCING, _MOST_PASSES, _FINISHING_PASSES, _MEMORY = 1e-3, 6, 12, 4  # of iterative refinement
_LEAST_SHARE = 1e-5  # an entry, or the forces on it, count as at least this share of the mean
_ALARM, _RELIEF = 32, 2  # the factors by which caution rises and falls
_ROUNDING_CAUTION = 1024  # more would hide negative curvature from a finishing step
_LOOSE = 1e-3  # the stiffness that holds an entry with no limits during the first step
# If x or the multipliers outgrow the start so many times while this share of the residual is left, it was too small.
_OUTGROWN, _UNSOLVED = 10, 0.1
_AMPLE = 10  # with no curvature, the first step underestimates the multipliers by about this factor
_MOST_SIZE = 100  # a larger start is not enlarged again, unless there are limits further out


class Path(NamedTuple):
    """An interior point of the scaled program. Slacks and their multipliers are laid out as its `inequalities`."""

    x: Array
    slacks: Array
    duals: Array
    multipliers: Array  # of each entry and row, with its sign
    here: Evaluation
    sizes: Array  # of x and of the multipliers at the start
    left: Array  # the share of the start's residuals that the steps have not removed
    starts: Array
    caution: Array  # in factorising, which rises after each failure

    @classmethod
    def unstarted(cls, c: Array, slack_shape: tuple[int, int]) -> "Path":
        """At the origin, for entries like `c`."""
        zeros, one = jnp.zeros(slack_shape[1], c.dtype), jnp.ones((), c.dtype)
        here = Evaluation(zeros[0], zeros[: len(c)], zeros[len(c) :], zeros[: len(c)], zeros[: len(c)])
        pairs = jnp.ones(slack_shape, c.dtype), jnp.zeros(slack_shape, c.dtype)
        return cls(jnp.zeros_like(c), *pairs, zeros, here, jnp.ones(2, c.dtype), one, jnp.int32(0), one)

    @property
    def limited(self) -> Array:
        """`(x, Kx)`."""
        return jnp.concatenate([self.x, self.here.image])

    @property
    def imbalance(self) -> Array:
        return self.here.gradient + self.here.reaction + self.multipliers[: len(self.x)]

    def misses(self, scaled: Scaled) -> Array:
        """By how much the slacks are too large."""
        return jnp.where(scaled.inequalities.exist, self.slacks - scaled.inequalities.room(self.limited), 0)

    def metric(self, scaled: Scaled) -> Array:
        """Force over length for each entry and row, so that regularising spares the small ones too."""
        eps, lengths, forces = tree.epsilon(self.x), jnp.abs(self.x), self.here.forces
        length, force = (_LEAST_SHARE / len(lengths) * total for total in tree.sums_and_peaks([lengths, forces]))
        metric = (forces + force + eps * self.sizes[1]) / (lengths + length + eps * self.sizes[0])
        return with_rows(metric, scaled.squares)


class Step(NamedTuple):
    path: Path  # unchanged by a finishing step
    x: Array  # the new point, within the bounds
    y: Array
    here: Evaluation
    guess: Array  # at the active limits: -1 or 1 for the side, and otherwise 0
    dx: Array
    dy: Array
    is_finite: Array


class _Direction(NamedTuple):
    dx: Array
    dw: Array
    ds: Array
    dz: Array
    reach: Array  # the lengths at which the slacks, and their multipliers, meet the boundary


def _direction(scaled: Scaled, path: Path, finishes: Array, guess: Array, least_mu: Any, enough: Any) -> _Direction:
    (s, z), (_, signs, sides), size = (path.slacks, path.duals), scaled.inequalities, len(path.x)
    metric, misses, is_new, eps = path.metric(scaled), path.misses(scaled), path.starts == 0, tree.epsilon(s)
    is_rigid, follows = scaled.is_fixed | finishes & (guess != 0), ~finishes & ~is_new
    first = metric * jnp.where(sides[0] | sides[-1], 1, _LOOSE)
    stiffness = jnp.where(finishes, 0, jnp.where(is_new, first, over_sides(z / s)))
    springs = Springs.of(stiffness, is_rigid, metric)
    caution = jnp.where(finishes, jnp.minimum(path.caution, _ROUNDING_CAUTION), path.caution)
    system = System(scaled.program.method, scaled.Q, scaled.K, springs, caution)
    to_limit = faced(guess, scaled.limits) - path.limited
    otherwise = jnp.where(finishes, -path.multipliers, -stiffness * jnp.clip(0, *scaled.limits))
    is_tight = sides & (z / s >= stiffness / 2) & (z / s > metric)
    parts = [over_sides(sides.astype(s.dtype)), over_sides(s * z), path.here.forces**2 / metric[:size]]
    count, pairs, energy = tree.sums_and_peaks(parts)
    imbalance = jnp.where(is_new, scaled.c, path.imbalance)

    def stage(turn: Array, carry: tuple[Progress, Array, Array, Any]) -> Any:
        ((unknowns, residual), before, change, _), corrects = carry, turn == 1
        pulls = jnp.where(sides, signs * (change + z * misses) / s, 0)
        stretch = jnp.where(is_rigid, to_limit, -springs.give * jnp.where(follows, over_sides(pulls), otherwise))
        wanted = system.weighed(-imbalance, stretch)
        share = jnp.where(finishes, jnp.maximum(eps, enough), _FORCING)
        goal = jnp.sqrt(jnp.maximum(eps**2 * energy / 4, share**2 * dot(wanted, wanted)))
        passes = jnp.where(corrects, jnp.where(finishes, _FINISHING_PASSES, _MOST_PASSES), 1)
        progress = system.refined(Progress(unknowns, residual + (wanted - before)), goal, passes, _MEMORY)
        dx, dw = system.moves(progress.unknowns)

        # Each of a pair follows from the other, and the larger from the solve.
        ds = jnp.where(sides, -misses - signs * jnp.concatenate([dx, scaled.K.times(dx)]), 0)
        dz = jnp.where(sides, (change - z * ds) / s, 0)
        dz = jnp.where(is_tight, signs * dw + scaled.inequalities.opposite(dz), dz)
        ds = jnp.where(is_tight, (change - s * dz) / z, ds)
        shrinking = [jnp.where(sides, rate, 0).ravel() for rate in (-ds / s, -dz / z)]
        of_ds, of_both, *rates = tree.sums_and_peaks([(ds * z).ravel(), (ds * dz).ravel()], shrinking)
        reach, (primal, dual) = 1 / jnp.stack(rates), (1 / jnp.maximum(rate, 1) for rate in rates)
        # The share of the complementarity that the prediction would leave.
        kept = jnp.clip(1 - dual + ((primal - dual) * of_ds + primal * dual * of_both) / (pairs + (pairs == 0)), 0, 1)
        curvature = jnp.minimum(jnp.minimum(primal, dual) / _TRUSTED, 1) * ds * dz
        mu = jnp.maximum(kept**3 * pairs / jnp.maximum(count, 1), least_mu)
        return progress, wanted, mu - s * z - curvature, _Direction(dx, dw, ds, dz, reach)

    zeros = jnp.zeros(size + len(metric), s.dtype)
    start = Progress(zeros, zeros), zeros, least_mu - s * z, _Direction(path.x, metric, s, z, path.sizes)
    return jax.lax.fori_loop(jnp.where(lane_max(~is_new), 0, 1), 2, stage, start)[3]  # a start needs no prediction


def _flushed(new: Array, old: Array, peak: Array) -> Array:
    """With exact zeros in place of what a finishing step has all but cancelled."""
    is_noise = jnp.abs(new) < rounding.PRODUCT * tree.epsilon(new) * peak
    return jnp.where(is_noise & (jnp.abs(new) < jnp.abs(old) / rounding.PRODUCT), 0, new)


def _finished(scaled: Scaled, path: Path, guess: Array, x: Array, w: Array) -> tuple[Array, Array, Array]:
    """A finishing step's x and multipliers made admissible, and which of the guessed limits hold it."""
    bounds, side = scaled.limits[:, : len(x)], guess[: len(x)]
    x_peak, w_peak = tree.sums_and_peaks([], [jnp.abs(path.x), jnp.abs(path.multipliers)])
    x = jnp.where(side != 0, faced(side, bounds), _flushed(x, path.x, x_peak))
    holds = scaled.is_fixed | (guess * w > 0)
    return x, jnp.where(holds, _flushed(w, path.multipliers, w_peak), 0), holds


def _start_sizes(scaled: Scaled, path: Path, x: Array, w: Array, left: Array) -> tuple[Array, Array]:
    """Whether to start from x, for the first time or because the last start was too small; and at what sizes."""
    (lower, upper), (ends, _, exist), is_new = scaled.limits[:, : len(x)], scaled.inequalities, path.starts == 0
    peaks = jnp.maximum(lower - x, x - upper), jnp.where(exist, jnp.abs(ends), 0).ravel()
    means = x**2 / len(x), w**2 / len(w), (scaled.Q.diagonal() == 0).astype(x.dtype) / len(x)
    *squares, flat, outside, farthest = tree.sums_and_peaks(means, peaks)
    found, of_x = jnp.sqrt(jnp.stack(squares)), jnp.array([1, 0], x.dtype)
    has_outgrown = (found > _OUTGROWN * path.sizes) & (path.sizes < jnp.maximum(of_x * farthest, _MOST_SIZE))
    has_outgrown &= left > _UNSOLVED
    later = jnp.where(has_outgrown, _OUTGROWN * found, path.sizes)
    first = jnp.maximum(found, jnp.maximum(of_x * outside, 1)) * _AMPLE ** ((1 - of_x) * flat)
    sizes = jnp.where(is_new, first, later)
    return tree.decided(is_new | has_outgrown[0] | has_outgrown[1]), sizes


def advance(scaled: Scaled, path: Path, finishes: Array, guess: Array, least_mu: Any = 0.0, enough: Any = 0.0) -> Step:
    """A finishing step on the `guess` if `finishes`, and otherwise one along the path, down to `least_mu`.

    A finishing step may leave the share `enough` of its residual.
    """
    dx, dw, ds, dz, reach = _direction(scaled, path, finishes, guess, least_mu, enough)
    size, inequalities, sides, eps = len(dx), scaled.inequalities, scaled.inequalities.exist, tree.epsilon(dx)
    primal, dual = jnp.where(finishes | (path.starts == 0), 1, jnp.minimum(_FRACTION * reach, 1))
    x, w, left = path.x + primal * dx, path.multipliers + dual * dw, (1 - jnp.minimum(primal, dual)) * path.left
    exact_x, exact_w, holds = _finished(scaled, path, guess, x, w)
    restarts, sizes = _start_sizes(scaled, path, x, w, left)

    lower, upper = scaled.limits[:, :size]
    margin = jnp.where(restarts, jnp.minimum(sizes[0], (upper - lower) / 2), 0)
    x = jnp.clip(jnp.where(finishes, exact_x, jnp.clip(x, lower + margin, upper - margin)), lower, upper)
    image = scaled.K.times(x)
    # At a start x is well within its bounds, while a row may be broken.
    room = jnp.where(sides, inequalities.room(jnp.concatenate([x, image])), 1)
    fresh = jnp.where(jnp.arange(len(w)) < size, jnp.maximum(room, eps * sizes[0]), jnp.abs(room) + sizes[0])
    slacks = jnp.where(restarts, fresh, path.slacks + primal * ds)
    duals = jnp.where(sides, jnp.where(restarts, sizes[0] * sizes[1] / slacks, path.duals + dual * dz), 0)
    counts = jnp.where(restarts, 1, left), path.starts + restarts, jnp.maximum(path.caution / _RELIEF, 1)
    multipliers = jnp.where(scaled.is_fixed, w, over_sides(inequalities.signs * duals))
    moved = Path(x, slacks, duals, multipliers, path.here, sizes, *counts)
    y = jnp.where(finishes, exact_w, moved.multipliers)[size:]
    here = Evaluation.at(scaled, x, y, image)

    # A limit seems active if its slack shrinks faster than its multiplier. After a finish, if it pushes or is broken.
    stiffness = path.duals / path.slacks
    is_active = (ds / path.slacks < dz / path.duals) & (stiffness >= inequalities.opposite(stiffness)) & ~restarts
    excess = -inequalities.room(jnp.concatenate([path.x + dx, image]))
    broken = inequalities.side(excess > rounding.SUM * eps * jnp.abs(inequalities.limits))
    guess = jnp.where(finishes, jnp.where(guess != 0, guess * holds, broken), inequalities.side(is_active))

    numbers = jnp.where(finishes, 0, slacks * duals).ravel(), w, dx
    is_finite = tree.decided(jnp.isfinite(here.value + sum(tree.sums_and_peaks(numbers))))
    stayed = path._replace(caution=jnp.where(is_finite, 1, _ALARM) * path.caution)
    path = tree.select(is_finite & ~finishes, moved._replace(here=here), stayed)
    return Step(path, x, y, here, jnp.where(scaled.is_fixed, 0, guess).astype(jnp.int8), dx, dw[size:], is_finite)


def shortfall(scaled: Scaled, path: Path) -> tuple[Array, Array]:
    """The complementarity, and the larger of the two residuals beside x and the multipliers."""
    eps, room = tree.epsilon(path.x), scaled.limits[0] - path.limited
    # The slack of a far limit is rounded as that limit is.
    misses = jnp.maximum(jnp.abs(path.misses(scaled)) - rounding.FORMULA * eps * path.slacks, 0)
    primal = jnp.where(scaled.is_fixed, jnp.abs(room), over_sides(misses))
    parts = over_sides(path.slacks * path.duals), primal, jnp.abs(path.x), jnp.abs(path.imbalance), path.here.forces
    pairs, primal, length, dual, force = tree.sums_and_peaks(parts)
    return pairs, jnp.maximum(primal / (length + eps**0.5 * path.sizes[0]), dual / (force + eps**0.5 * path.sizes[1]))
