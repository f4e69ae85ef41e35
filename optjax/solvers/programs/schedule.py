"""When to try a finishing step, and when to give up."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import Array, tree
from optjax.solvers.programs.base import NEAR
from optjax.solvers.programs.path import Step

PROGRESS = 0.9  # an error must fall by this factor to count as a gain
_AHEAD, _RETRY = 10, 30  # a guess is tried anyway so many times below tol, and again after each such further gain
STEADY, GUESSES = 3, 3  # guesses all but agree if they differ in so few limits; and corrections of one in a row
_PATIENCE, _LAST_PATIENCE = 25, 6  # steps with no gain: in general, and once the complementarity is spent
_SPENT = 1e-2  # of eps, beside the objective: a smaller complementarity gains nothing


class Schedule(NamedTuple):
    finishes: Array  # how many of the next steps may be finishing ones
    guess: Array  # at the active limits
    tried: Array  # the guess of the last finishing step
    tried_at: Array  # the path's distance from the solution then, as a relative error
    least: Array  # distance so far
    idle: Array  # steps since the last gain
    is_spent: Array

    @classmethod
    def first(cls, guess: Array, finishes: Any, inf: Array) -> "Schedule":
        return cls(jnp.int32(finishes), guess, jnp.full_like(guess, 2), inf, inf, jnp.int32(0), jnp.asarray(False))

    @property
    def has_stalled(self) -> Array:
        return (self.idle >= jnp.where(self.is_spent, _LAST_PATIENCE, _PATIENCE)) & (self.finishes == 0)

    def has_tried_from_near(self, tol: Array) -> Array:
        return self.tried_at <= tol / _AHEAD

    def after(self, step: Step, pairs: Array, residuals: Array, has_gained: Array, tol: Array) -> "Schedule":
        """`pairs` and `residuals` are the `shortfall` of the step's path."""
        path, eps, has_finished = step.path, tree.epsilon(pairs), self.finishes > 0
        size, has_begun = jnp.abs(path.here.value), path.starts > 0
        distance = jnp.maximum(pairs / (size + eps**0.5 * path.sizes[0] * path.sizes[1]), residuals)
        distance = jnp.where(has_begun, distance, jnp.inf)
        # Regularising can keep the residuals from falling as far as the steps' lengths promise.
        nearness = jnp.minimum(distance, jnp.maximum(pairs / (size + (size == 0)), path.left))
        tried = jnp.where(has_finished, self.guess, self.tried)
        tried_at = jnp.where(has_finished & has_begun, nearness, self.tried_at)
        differences = [(step.guess != other).astype(pairs.dtype) for other in (self.guess, tried)]
        changes, untried = tree.sums_and_peaks(differences)
        is_due = (changes <= STEADY) & (untried > 0) & (nearness < NEAR) | (pairs == 0) & (untried > 0)
        is_due |= nearness < jnp.minimum(jnp.maximum(tol, eps) / _AHEAD, tried_at / _RETRY)
        is_promising = (changes > 0) & ((changes <= STEADY) | ~has_begun)
        finishes = jnp.where(has_finished, is_promising * (self.finishes - 1), is_due * jnp.int32(GUESSES))
        has_gained = tree.decided(has_gained | (distance < PROGRESS * self.least))
        least, idle = jnp.where(has_gained, distance, self.least), jnp.where(has_gained, 0, self.idle + 1)
        return Schedule(finishes, step.guess, tried, tried_at, least, idle, (pairs <= _SPENT * eps * size) & has_begun)
