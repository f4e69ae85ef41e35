"""The Levenberg-Marquardt method for residuals r with Jacobian J, and a diagonal D that holds the entries' units:

    d = argmin ‖r + Jd‖²/2 + λ‖Dd‖²/2 + g(x + d)

The step is kept if the objective falls, and λ follows how well the model foresaw that. A poor trial may only have
left the floor of a curved valley, so it first gets a second, stiffer step back down to it.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, rounding, tree
from optjax.functions import caveats_in
from optjax.linops.base import dot
from optjax.optimality import Evidence, Restart, smooth
from optjax.optimality.bounds import bounds_of, is_box
from optjax.problems import Composite
from optjax.solvers.base import Solver, State
from optjax.solvers.least_squares.jacobian import SQUARES, Expansion, expand
from optjax.solvers.least_squares.model import least_damping, propose
from optjax.solvers.search.gain import GOOD, POOR, gain_ratio
from optjax.solvers.traits import Traits

_FORGETTING = 0.9  # a column seems to shorten by no more in a step, or its entry would run off to a plateau
_COARSE = 1e-4  # below this tol the fit goes further than it asks, since a step or two give the parameters their digits
_LANES = 256  # so many small fits stay in the cache, and share the cost of launching a kernel
_MOST_RESTRAINT = 1e3  # of D over a column's length
_EXACT, _STIFFER, _MOST_GROWTH = 0.95, 32, 1024  # a gain ratio; and factors of λ, for a second step and for a rejection


class Trial(NamedTuple):
    """Where the next step starts: at x, or at a poor trial that it is to correct."""

    x: PyTree
    expansion: Expansion
    promised: Array  # the change from x that the model foresaw; 0 at x, and -inf for a point to restart from


class LevenbergMarquardtState(State):
    expansion: Expansion  # of the loss at x
    trial: Trial
    lengths: Array  # of the Jacobian's columns, lately
    sizes: Array  # the largest that each entry has been
    damping: Array  # λ
    growth: Array  # of λ at the next rejection


def _scaling(state: LevenbergMarquardtState) -> Array:
    """D. It is raised above the columns' lengths so that no entry finds it cheap to move by many times its size."""
    lengths, sizes, damping = jax.lax.stop_gradient((state.lengths, state.sizes, state.damping))
    relative = jnp.clip(tree.ratio(jnp.max(lengths * sizes), sizes), lengths, _MOST_RESTRAINT * lengths)
    return jnp.maximum(relative, lengths * jnp.sqrt(least_damping(lengths) / damping))


class LevenbergMarquardt(Solver, resumes=LevenbergMarquardtState):
    """The default for `losses.Residuals`, alone, within bounds or with any `g` that has a prox.

        d = argmin ‖r + Jd‖² / 2 + λ‖Dd‖² / 2 + g(x + d)

    The units of the entries, in `D`, do not matter. A Jacobian of up to 512 columns and 2²⁴ entries, or of up to 16
    columns, is factorised by QR. A larger one is only multiplied by, in conjugate gradients. An update is one trial.
    The residuals are evaluated only in the domain of `g`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses
        >>> t = jnp.arange(5.0)
        >>> misfit = losses.Residuals(lambda b: b[0] * jnp.exp(-b[1] * t) - 2 * 0.5**t)
        >>> solution = optjax.minimize(misfit, jnp.ones(2))
        >>> print(solution.method, solution.x.round(2))
        LevenbergMarquardt [2.   0.69]

    References:
        - Moré (1978). The Levenberg-Marquardt algorithm: implementation and theory. Lecture Notes in Mathematics 630.
    """

    _tol: Scalar = dataclasses.field(repr=False)
    traits = Traits(SQUARES, solves_inside=True, lanes=lambda problem, x0: _LANES)

    def __init__(self) -> None:
        self._tol = 1.0

    def prepared_for(self, problem: Composite, tol: Scalar, repeated: bool = False) -> Self:
        return self._replace(_tol=tol)

    def may_be_done(self, problem: Composite, state: LevenbergMarquardtState) -> Any:
        """Whether the residuals are all but orthogonal to the free columns, so that one test is likely to do."""
        if not is_box(problem.g, state.x):
            return True
        here, entries, bounds = state.expansion, tree.ravel_real(state.x)[0], bounds_of(self, problem.g, state.x)
        pulls = jnp.where(bounds is not None and bounds.room(entries).held(here.gradient), 0, here.gradient)
        noise = rounding.FORMULA * tree.epsilon(entries) * dot(here.lengths, jnp.abs(entries))
        cosine = self._tol * jnp.minimum(self._tol / _COARSE, 1)
        return jnp.all(jnp.abs(pulls) <= here.lengths * (cosine * jnp.sqrt(here.loss) + noise))

    def evidence(self, problem: Composite, state: LevenbergMarquardtState) -> Evidence:
        return Evidence(curvatures=smooth.positive(state.expansion.lengths**2))

    def restarted(
        self, problem: Composite, state: LevenbergMarquardtState, restart: Restart, key: Array | None
    ) -> LevenbergMarquardtState:
        """The next update goes there."""
        trial = state.trial._replace(x=restart.x, promised=jnp.full_like(state.damping, -jnp.inf))
        return state._replace(trial=tree.select(restart.is_wanted, trial, state.trial))

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> LevenbergMarquardtState:
        here = expand(problem.f, x := problem.g.enter_domain(x0))
        value, entries = here.loss + problem.g.value_inside(x), tree.ravel_real(x)[0]
        damping, growth, promised = (jnp.asarray(number, entries.dtype) for number in (1, 2, 0))
        scaling = jnp.copy(here.lengths), jnp.abs(entries), damping, growth
        return LevenbergMarquardtState(x, value, jnp.int32(0), here, tree.copy(Trial(x, here, promised)), *scaling)

    def update(self, problem: Composite, state: LevenbergMarquardtState) -> LevenbergMarquardtState:
        here, start, corrects = state.expansion, state.trial, state.trial.promised < 0
        damping = jnp.where(corrects, _STIFFER, 1) * state.damping
        x, modelled, penalty_rise = propose(self, problem, start.x, start.expansion, _scaling(state), damping)
        restarts = start.promised == -jnp.inf
        x = tree.select(restarts, start.x, x)
        there, penalty = expand(problem.f, x), problem.g.value_inside(x)
        penalty_rise += problem.g.value_inside(start.x) - problem.g.value_inside(state.x)

        old, new = tree.ravel_real(state.x)[0], tree.ravel_real(x)[0]
        # A residual is rounded as the terms are whose difference it is.
        size = here.loss + jnp.abs(penalty) + jnp.sqrt(here.loss) * jnp.sum(here.lengths * jnp.abs(old)) / 4
        by_slopes = jnp.sum((new - old) * (here.gradient + there.gradient) / 2 + 0 * there.lengths) + penalty_rise
        promised = jnp.where(corrects, start.promised, modelled + penalty_rise)
        gain = gain_ratio(there.loss - here.loss + penalty_rise, by_slopes, promised, size.astype(old.dtype))
        gain = jnp.where(restarts & jnp.isfinite(there.loss + by_slopes), GOOD, gain)

        cases = [gain <= 0, gain < POOR, gain < GOOD, (gain < _EXACT) | corrects]
        damping = state.damping * jnp.select(cases, [state.growth, 2, 1, 1 / 3], 1 / 10)
        damping = jnp.clip(damping, least_damping(old) / _MOST_RESTRAINT**2, jnp.finfo(old.dtype).max ** 0.5)
        growth = jnp.where(gain > 0, 2, jnp.minimum(2 * state.growth, _MOST_GROWTH))
        stayed = state._replace(steps=state.steps + 1, damping=damping, growth=growth)
        units = {"lengths": jnp.maximum(there.lengths, _FORGETTING * state.lengths)}
        units["sizes"] = jnp.maximum(jnp.abs(new), state.sizes)
        after = tree.select(
            gain > 0, stayed._replace(x=x, value=there.loss + penalty, expansion=there, **units), stayed
        )
        after = after._replace(trial=Trial(after.x, after.expansion, jnp.zeros_like(damping)))

        retries = (gain < POOR) & ~corrects & (promised < 0) & jnp.isfinite(there.loss + by_slopes)
        retry = state._replace(steps=after.steps, trial=Trial(x, there, promised))
        return tree.cast_like(tree.select(retries & (not caveats_in(problem.g).lacks_value), retry, after), state)
