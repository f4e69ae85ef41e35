"""A primal-dual interior-point method: steps along the central `path`, and finishing ones by the `schedule`."""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, rounding, tree, when
from optjax.core.checks import as_scalar
from optjax.linalg.programs.limits import over_sides
from optjax.linalg.programs.path import MOST_STEPS, Path, advance, shortfall
from optjax.linalg.programs.scaling import Scaled
from optjax.linalg.programs.schedule import NEAR, PROGRESS, Schedule, distances, face_accuracy
from optjax.optimality.program.derivatives import Anchored
from optjax.optimality.program.form import Program
from optjax.solvers.programs.base import (
    OPEN,
    SOLVED,
    STALLED,
    TRAITS,
    Candidate,
    ProgramSolver,
    ProgramState,
    first_fields,
    is_posed_as_program,
    verdict_on_rays,
    with_candidate,
)

_WARM_GUESSES = 5  # finishing steps from the active limits of other data, before the path is taken
_FAR = 0.05  # a relative error
_CENTRED = 0.6  # the central point is found to this power of eps


class InteriorPointState(ProgramState):
    path: Path
    schedule: Schedule


_suits = lambda problem, x0: is_posed_as_program(problem) and problem.analysis.program.layout().is_affordable
_lanes = lambda problem, x0: problem.analysis.program.lanes()


class InteriorPoint(ProgramSolver, resumes=InteriorPointState):
    """The default for quadratic and linear programs that can be factorised: usually in 5 to 50 steps.

    It takes Newton's steps on the optimality conditions, as `μ` falls to 0 in

        slack_i · multiplier_i = μ

    It ends with a solve on the active constraints, so these hold to rounding. `x0` is not used: to warm-start it, also
    on other data, pass `state=`.

    Args:
        smoothing: if given, `x` and the multipliers get the derivatives of the minimiser of
            `f(x) - smoothing·Σ log(slack)`, which are not 0 at a vertex. The solution itself stays exact.

    Example:
        >>> import optjax
        >>> from optjax import models
        >>> program = models.linear_program([-1.0, -2.0], lower=0, ineq=([[1.0, 1.0]], [4.0]))
        >>> solution = optjax.solve(program)
        >>> print(solution.method, solution.x.round(2), solution.dual.round(2))
        InteriorPoint [0. 4.] [2.]

    References:
        - Mehrotra (1992). On the implementation of a primal-dual interior point method. SIAM Journal on Optimization 2.
    """

    smoothing: Scalar | None
    traits = TRAITS._replace(max_steps=MOST_STEPS, suits=_suits, lanes=_lanes)

    def __init__(self, *, smoothing: Scalar | None = None) -> None:
        self.smoothing = None if smoothing is None else as_scalar("smoothing", smoothing, "positive")

    def init(self, problem: Any, x0: PyTree = None, *, key: Array | None = None) -> InteriorPointState:
        common = ProgramState(*(fields := first_fields(problem, x0)))
        path = Path.unstarted(common.units.columns, problem.analysis.program.slack_shape)
        return tree.copy(InteriorPointState(*fields, path, Schedule.first(common.answer.active, 0, common.answer.gap)))

    def _restarted(self, scaled: Scaled, state: Any, is_warm: Array) -> Any:
        schedule = Schedule.first(state.answer.active, is_warm * _WARM_GUESSES, state.answer.gap)
        return state._replace(path=Path.unstarted(scaled.c, scaled.program.slack_shape), schedule=schedule)

    def _advanced(self, scaled: Scaled, state: Any, tol: Array) -> Any:
        finishes, guess, before = state.schedule.finishes > 0, state.schedule.guess, state.answer.residual
        step = advance(scaled, state.path, finishes, guess)
        active, errors = jnp.where(finishes, guess, step.guess), shortfall(scaled, step.path)
        candidate = Candidate(step.x, step.y, step.here, active, finishes, step.is_finite)
        is_far = ~finishes & (distances(step.path, *errors)[1] > jnp.maximum(_FAR, tol / NEAR))
        state = with_candidate(state, scaled, candidate, tol, state.schedule.is_spent, is_far)

        has_gained = (state.answer.residual < PROGRESS * before) | (step.path.starts > state.path.starts)
        schedule = state.schedule.after(step, *errors, has_gained, tol)
        rays = lambda _: verdict_on_rays(scaled, step.x, step.y, step.dx, step.dy)
        verdict = when(step.is_finite & ~finishes & (schedule.idle[0] > 0), rays, jnp.int32(OPEN))
        verdict = jnp.where((verdict == OPEN) & schedule.has_stalled, STALLED, verdict)
        # A guess that is slightly wrong can meet tol, but has the derivative of another face.
        near = face_accuracy(tol, may_be_gram=scaled.Q.values.ndim == 2)
        is_confirmed = finishes & jnp.all(step.guess == guess) | (state.answer.residual <= near)
        # Any other point does only after a finish from close by has failed.
        is_ripe = state.answer.is_exact & is_confirmed | (schedule.tried_at <= near) | schedule.has_stalled
        is_ripe &= ~finishes | (schedule.finishes == 0) | (state.answer.residual <= rounding.SUM * tree.epsilon(tol))
        verdict = jnp.where(is_ripe & (state.answer.residual <= tol), SOLVED, verdict)
        return state._replace(path=step.path, schedule=schedule, verdict=verdict)

    def optimality_conditions(self, problem: Any, state: InteriorPointState) -> Anchored:
        exact = super().optimality_conditions(problem, state)
        if self.smoothing is None:
            return exact
        return exact._replace(central=_central_point(*jax.lax.stop_gradient((exact.program, self.smoothing))))


def _central_point(program: Program, smoothing: Scalar) -> tuple[Array, Array, Array]:
    """x, the multipliers of the rows and the limits' stiffness where μ is `smoothing`, or NaN if it is nowhere."""
    scaled = Scaled.of(program)
    mu, eps = (scaled.units.level * smoothing).astype(scaled.c.dtype), tree.epsilon(scaled.c)
    guess = jnp.zeros(scaled.limits.shape[1], jnp.int8)

    def follow(carry: tuple[Path, Array, Array]) -> tuple[Path, Array, Array]:
        path = advance(scaled, carry[0], jnp.asarray(False), guess, mu).path
        off_centre = jnp.max(jnp.where(scaled.inequalities.exist, jnp.abs(path.slacks * path.duals / mu - 1), 0))
        return path, jnp.maximum(off_centre, shortfall(scaled, path)[1]), carry[2] + 1

    start = Path.unstarted(scaled.c, program.slack_shape), jnp.ones_like(mu), jnp.int32(0)
    path, error, _ = jax.lax.while_loop(lambda c: (c[1] > eps**_CENTRED) & (c[2] < MOST_STEPS), follow, start)
    pulls = scaled.inequalities.signs * path.duals / path.slacks
    stiffness = jnp.stack([over_sides(jnp.maximum(side * pulls, 0)) for side in (-1, 1)])
    return jnp.where(error < NEAR, path.x, jnp.nan), path.multipliers[len(path.x) :], stiffness
