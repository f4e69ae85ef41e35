"""When to try a finishing step, and when to give up."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import Array, tree
from optjax.linalg.programs.path import Path, Step

NEAR = 1e-2  # a relative error below which points are worth comparing, and the active limits worth guessing
PROGRESS = 0.9  # an error must fall by this factor to count as a gain
_AHEAD, _RETRY = 10, 30  # a guess is tried anyway so many times below tol, and again after each such further gain
_LAST_TRY = 0.75  # a power of eps
STEADY, GUESSES = 3, 3  # guesses all but agree if they differ in so few limits; and corrections of one in a row
_PATIENCE, _LAST_PATIENCE = 25, 6  # steps with no gain: in general, and once the complementarity is spent
_SPENT = 1e-2  # of eps, beside the objective: a smaller complementarity gains nothing


def distances(path: Path, pairs: Array, residuals: Array) -> tuple[Array, Array]:
    """From the solution, as relative errors: by the path's `shortfall`, and one that also trusts the steps' lengths."""
    size, least_size = jnp.abs(path.here.value), tree.epsilon(pairs) ** 0.5 * path.sizes[0] * path.sizes[1]
    distance = jnp.where(path.starts > 0, jnp.maximum(pairs / (size + least_size), residuals), jnp.inf)
    # Regularising can keep the residuals from falling as far as the steps' lengths promise.
    return distance, jnp.minimum(distance, jnp.maximum(pairs / (size + (size == 0)), path.left))


def face_accuracy(tol: Array, may_be_gram: bool) -> Array:
    """The error at which to settle on a face. Among nearly dependent columns the right one shows only far below tol."""
    return jnp.clip(tol**2, tree.epsilon(tol) ** _LAST_TRY, tol / _AHEAD) if may_be_gram else tol / _AHEAD


class Schedule(NamedTuple):
    finishes: Array  # how many of the next steps may be finishing ones
    guess: Array  # at the active limits
    tried: Array  # the guess of the last finishing step
    tried_at: Array  # the path's distance from the solution then, as a relative error
    least: Array  # so far: of the distance, the share of the residuals that is left, and the complementarity
    idle: Array  # steps since the last gain in the distance, and in any of the three
    is_spent: Array

    @classmethod
    def first(cls, guess: Array, finishes: Any, inf: Array) -> "Schedule":
        progress = jnp.full(3, inf), jnp.zeros(2, jnp.int32), jnp.asarray(False)
        return cls(jnp.int32(finishes), guess, jnp.full_like(guess, 2), inf, *progress)

    @property
    def has_stalled(self) -> Array:
        return (self.idle[1] >= jnp.where(self.is_spent, _LAST_PATIENCE, _PATIENCE)) & (self.finishes == 0)

    def after(self, step: Step, pairs: Array, residuals: Array, has_gained: Array, tol: Array) -> "Schedule":
        """`pairs` and `residuals` are the `shortfall` of the step's path."""
        path, eps, has_finished = step.path, tree.epsilon(pairs), self.finishes > 0
        size, has_begun = jnp.abs(path.here.value), path.starts > 0
        distance, nearness = distances(path, pairs, residuals)
        tried = jnp.where(has_finished, self.guess, self.tried)
        tried_at = jnp.where(has_finished & has_begun, nearness, self.tried_at)
        differences = [(step.guess != other).astype(pairs.dtype) for other in (self.guess, tried)]
        changes, untried = tree.sums_and_peaks(differences)
        is_due = (changes <= STEADY) & (untried > 0) & (nearness < NEAR) | (pairs == 0) & (untried > 0)
        is_due |= nearness < jnp.minimum(jnp.maximum(tol, eps) / _AHEAD, tried_at / _RETRY)
        is_promising = (changes > 0) & ((changes <= STEADY) | ~has_begun)
        finishes = jnp.where(has_finished, is_promising * (self.finishes - 1), is_due * jnp.int32(GUESSES))
        # From afar the objective may shrink as fast as the complementarity, which hides that both are on their way.
        errors = jnp.stack([distance, jnp.maximum(path.left, eps), pairs])
        gains = tree.decided(has_gained | (errors < PROGRESS * self.least))
        is_gain = jnp.stack([gains[0], gains[0] | (gains[1] | gains[2]) & (nearness > NEAR)])
        least, idle = jnp.where(gains, errors, self.least), jnp.where(is_gain, 0, self.idle + 1)
        return Schedule(finishes, step.guess, tried, tried_at, least, idle, (pairs <= _SPENT * eps * size) & has_begun)
