"""The primal-dual hybrid gradient method for a program, with diagonal steps T and Σ (Pock and Chambolle, 2011):

    x⁺ = clip(x - T(Qx + c + Kᵀy)),    v = Σ⁻¹y + K(2x⁺ - x),    y⁺ = Σ(v - clip(v))

Halpern's iteration pulls each point towards that of the last restart, where T is balanced against Σ anew. Once the
active limits have settled, a finishing step polishes the point, as in the interior-point method.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree, when
from optjax.linalg.programs.path import Path, advance
from optjax.linalg.programs.scaling import Evaluation, Scaled
from optjax.linalg.programs.schedule import GUESSES, NEAR, STEADY
from optjax.linops.base import dot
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
from optjax.solvers.splitting.halpern import is_restart_due, rebalanced

_BLOCK = 32  # iterations in an update, which hides the cost of assessing the point
_AHEAD = 1e-2  # of tol: the error that a polish aims at
_RELAXATION = 1.5  # the most that is safe beside a gradient step; with a diagonal Q it is 2
_PROGRESS, _PATIENCE = 0.9, 200  # the fall of the error that counts as a gain; updates without, beyond those before it


class _Point(NamedTuple):
    x: Array
    y: Array
    image: Array  # Kx


class _Course(NamedTuple):
    """Counts are of updates since the start."""

    balance: Array  # Σ grows and T shrinks with it
    errors: Array  # the squared length of an iteration's move: at the last restart, lately, and at the last gain
    updates: Array
    restarted: Array
    polished: Array
    gained: Array
    guess: Array  # at the active limits


class RestartedPDHGState(ProgramState):
    point: _Point
    anchor: _Point
    course: _Course


def _first_course(balance: Array, guess: Array) -> _Course:
    zero = jnp.int32(0)
    return _Course(balance, jnp.full(3, jnp.inf, balance.dtype), zero, zero, zero, zero, guess)


def _suits(problem: Any, x0: PyTree) -> Any:
    program = problem.analysis.program
    is_limited = program.sets or program.constraints  # without limits a quasi-Newton method is quicker
    return is_posed_as_program(problem) and is_limited and program.layout().of_K is not None


class RestartedPDHG(ProgramSolver, resumes=RestartedPDHGState):
    """The default for sparse programs that are too large to factorise, in memory proportional to their non-zeros.

        x⁺ = clip(x - T(Qx + c + Kᵀy)),    y⁺ = prox_h*(y + ΣK(2x⁺ - x))

    Halpern's iteration pulls each point towards that of the last restart. An update is 32 iterations, of a product with
    each matrix and its transpose. The answer is polished by conjugate gradients on the active constraints. `state=`
    carries `x`, the multipliers and the steps over to other data.

    Example:
        >>> import optjax
        >>> from optjax import models, solvers
        >>> program = models.linear_program([-1.0, -2.0], lower=0, ineq=([[1.0, 1.0]], [4.0]))
        >>> print(optjax.solve(program, solver=solvers.RestartedPDHG()).x.round(2))
        [0. 4.]

    References:
        - Pock and Chambolle (2011). Diagonal preconditioning for first order primal-dual algorithms in convex
          optimization. ICCV.
        - Halpern (1967). Fixed points of nonexpanding maps. Bulletin of the American Mathematical Society 73.
    """

    traits = TRAITS._replace(max_steps=10_000, suits=_suits)

    def init(self, problem: Any, x0: PyTree = None, *, key: Array | None = None) -> RestartedPDHGState:
        common = ProgramState(*(fields := first_fields(problem, x0)))
        point = tree.zeros_like(_Point(common.units.columns, common.units.rows, common.units.rows))
        course = _first_course(common.units.level, common.answer.active)
        return tree.copy(RestartedPDHGState(*fields, point, point, course))

    def _restarted(self, scaled: Scaled, state: Any, is_warm: Array) -> Any:
        return state._replace(course=_first_course(state.course.balance, state.answer.active))

    def _advanced(self, scaled: Scaled, state: Any, tol: Array) -> Any:
        course, (columns, rows, level) = state.course, scaled.units
        x, y = tree.ravel(state.x)[0] / columns, level * jnp.concatenate(state.multipliers) / rows
        given = _Point(x, y, scaled.K.times(x))
        point, anchor = tree.select(course.updates == 0, (given, given), (state.point, state.anchor))
        sums = scaled.sizes[1].adjoint(jnp.ones_like(y)), scaled.sizes[1].times(jnp.ones_like(x))
        weights = [jnp.where(total > 0, total, 1) for total in sums]
        point, target, error = _iterated(scaled, point, anchor, weights, course)

        count, sizes = course.updates + 1, lambda p: (dot(p.x, weights[0] * p.x), dot(p.y, weights[1] * p.y))
        restarts = is_restart_due(
            course.errors[0], course.errors[1], error, _BLOCK * (count - course.restarted), _BLOCK * count
        )
        travelled = tree.sub(target, anchor)
        balance = rebalanced(course.balance, sizes(travelled), sizes(target), tree.epsilon(x))
        point, anchor = tree.select(restarts, (target, target), (point, anchor))

        here, before = Evaluation.at(scaled, *target), state.answer.residual
        pushes = jnp.concatenate([-here.gradient - here.reaction, target.y])
        is_held = jnp.pad(target.x == scaled.limits[:, : len(x)], ((0, 0), (0, len(y))), constant_values=True)
        guess = ((is_held[1] & (pushes > 0)) * 1 - (is_held[0] & (pushes < 0))).astype(jnp.int8) * ~scaled.is_fixed
        is_idle = count - course.gained > _PATIENCE + course.gained
        candidate = Candidate(target.x, target.y, here, guess, jnp.asarray(False), jnp.isfinite(here.value + error))
        # A polish costs as much as many updates, so it waits until their number has doubled.
        is_settled = jnp.all(guess == course.guess) & (before < NEAR) & (count > 2 * course.polished)
        polishes, enough = is_settled | (before <= tol) | is_idle, _AHEAD * tol / jnp.maximum(before, tol)
        candidate = when(polishes, lambda plain: _polished(scaled, plain, pushes, enough), candidate)
        state = with_candidate(state, scaled, candidate, tol, is_idle)

        has_gained = (state.answer.residual < _PROGRESS * before) | (error < _PROGRESS * course.errors[2])
        rays = lambda _: verdict_on_rays(scaled, target.x, target.y, travelled.x, travelled.y)
        verdict = when(restarts & ~(state.answer.residual < NEAR), rays, jnp.int32(OPEN))
        verdict = jnp.where((verdict == OPEN) & is_idle, STALLED, verdict)
        verdict = jnp.where(polishes & (state.answer.residual <= tol), SOLVED, verdict)
        marks = (restarts, course.restarted), (polishes, course.polished), (has_gained, course.gained)
        errors = jnp.where(jnp.stack([restarts, True, has_gained]), error, course.errors)
        balance = jnp.where(restarts, balance, course.balance)
        restarted, polished, gained = (jnp.where(now, count, old) for now, old in marks)
        course = _Course(balance, errors, count, restarted, polished, gained, guess)
        return state._replace(point=point, anchor=anchor, course=course, verdict=verdict)


def _iterated(
    scaled: Scaled, point: _Point, anchor: _Point, weights: Any, course: _Course
) -> tuple[_Point, _Point, Array]:
    """The point a block later, the result of the last plain iteration, and the squared length of its move."""
    (bounds, limits), Q = jnp.split(scaled.limits, [len(point.x)], 1), scaled.Q
    # With a diagonal Q this is the exact minimiser along each entry.
    stiffness = course.balance * weights[0] + scaled.sizes[0].times(jnp.ones_like(point.x))
    steps, relaxation = course.balance / weights[1], 2 if Q.is_diagonal else _RELAXATION
    ones = (stiffness > 0).astype(stiffness.dtype)

    def plain(now: _Point) -> _Point:
        x = jnp.clip(now.x - (Q.times(now.x) + scaled.c + scaled.K.adjoint(now.y)) / stiffness, *bounds)
        x /= ones  # XLA would compute x again for each entry of the sparse product, but does not repeat a division
        pushed = now.y / steps + 2 * (image := scaled.K.times(x)) - now.image
        return _Point(x, steps * (pushed - jnp.clip(pushed, *limits)), image)

    def pulled(now: _Point, target: _Point, age: Array) -> _Point:
        relaxed = tree.axpy(relaxation, tree.sub(target, now), now)
        return tree.axpy(1 / (age + 2).astype(steps.dtype), tree.sub(anchor, relaxed), relaxed)

    first = _BLOCK * (course.updates - course.restarted)
    now = jax.lax.fori_loop(0, _BLOCK - 1, lambda turn, now: pulled(now, plain(now), first + turn), point)
    dx, dy, stretch = tree.sub(target := plain(now), now)
    error = dot(dx, course.balance * weights[0] * dx) + dot(dy, dy / steps - 2 * stretch)
    return pulled(now, target, first + _BLOCK - 1), target, error


def _polished(scaled: Scaled, plain: Candidate, pushes: Array, enough: Array) -> Candidate:
    multipliers = jnp.where((plain.active != 0) | scaled.is_fixed, pushes, 0)
    path = Path.unstarted(plain.x, scaled.program.slack_shape)
    path = path._replace(x=plain.x, multipliers=multipliers, here=plain.here, starts=jnp.int32(1))

    def attempt(carry: tuple[Candidate, Array, Array, Array]) -> tuple[Candidate, Array, Array, Array]:
        step = advance(scaled, path, jnp.asarray(True), guess := carry[1], enough=enough)
        found = Candidate(step.x, step.y, step.here, guess, jnp.asarray(True), step.is_finite)
        return found, step.guess, jnp.sum(step.guess != guess, dtype=jnp.int32), carry[3] + 1

    go_on = lambda carry: (carry[2] > 0) & (carry[2] <= STEADY) & (carry[3] < GUESSES)
    return jax.lax.while_loop(go_on, attempt, (plain, plain.active, jnp.int32(1), jnp.int32(0)))[0]
