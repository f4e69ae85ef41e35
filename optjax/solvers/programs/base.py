"""What the solvers of programs share: each step assesses its point, and the best so far is the answer."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, tree, when
from optjax.functions import caveats_in
from optjax.linalg.programs.limits import faced
from optjax.linalg.programs.scaling import Evaluation, Scaled, Units, signature_of
from optjax.linalg.programs.schedule import NEAR
from optjax.optimality import Evidence, Report
from optjax.optimality.accuracy import default_tol
from optjax.optimality.program.certificate import assess
from optjax.optimality.program.derivatives import Anchored
from optjax.optimality.program.rays import is_infeasible, is_unbounded
from optjax.solvers.base import Solver, State
from optjax.solvers.traits import Need, Traits

OPEN, SOLVED, INFEASIBLE, UNBOUNDED, STALLED = range(5)

_PROGRAM = Need(
    "a real quadratic or linear objective under linear constraints",
    lambda problem: problem.analysis.program,
    "Write it with losses.Quadratic, losses.LeastSquares or prox.Linear, or leave solver= out",
)
# The answer rests while no better point comes.
TRAITS = Traits(
    (_PROGRAM,),
    costly_steps=True,
    wanders=True,
    solves_inside=True,
    unrolls=False,
    certifies=True,
    dense_work=lambda problem, x0: problem.analysis.program.dense_entries(),
    leaner="Use PrimalDual, or give the matrices as sparse ones",
)


def is_posed_as_program(problem: Any) -> bool:
    """Otherwise it has only a set with a quick projection, which is left to the solvers that take a prox."""
    program = problem.analysis.program
    return bool(program.constraints or caveats_in(program.sets).prox_roundings or getattr(problem, "is_program", False))


class Answer(NamedTuple):
    """What is known of the best point so far."""

    active: Array  # the limits that hold it: -1 or 1 for the side, and otherwise 0
    residual: Array
    gap: Array
    is_exact: Array  # whether a finishing step found it

    @classmethod
    def unassessed(cls, active: Array, dtype: Any) -> "Answer":
        return cls(active, jnp.full((), jnp.inf, dtype), jnp.full((), jnp.inf, dtype), jnp.asarray(False))


class ProgramState(State):
    multipliers: PyTree  # one array for each block of rows
    answer: Answer
    verdict: Array  # OPEN, or why no more steps are needed
    units: Units
    signature: Array  # of the data and the tol that all of this is for


def first_fields(problem: Any, x0: PyTree) -> tuple[Any, ...]:
    """Those of a `ProgramState` at the point within the bounds that is nearest to `x0`."""
    program, (entries, unravel) = problem.analysis.program, tree.ravel(x0)
    limits = program.limits()
    x, y = unravel(jnp.clip(entries, *limits[:, : len(entries)])), jnp.zeros_like(limits[0, len(entries) :])
    answer = Answer.unassessed(jnp.zeros(limits.shape[1], jnp.int8), y.dtype)
    units = Units(jnp.ones_like(entries), jnp.ones_like(y), jnp.ones((), y.dtype))
    return x, problem.value_inside(x), jnp.int32(0), program.in_blocks(y), answer, jnp.int32(OPEN), units, jnp.uint32(0)


class Candidate(NamedTuple):
    """A point of the scaled program, within its bounds."""

    x: Array
    y: Array
    here: Evaluation
    active: Array
    is_exact: Array
    is_finite: Array


def with_candidate(state: Any, scaled: Scaled, new: Candidate, tol: Array, last: Any, is_far: Any = False) -> Any:
    """`state`, with `new` as its answer if that is better.

    `last` says that the solver can come no nearer. A point that `is_far` is not worth assessing.
    """
    # With no objective the multipliers are noise.
    y, reaction, forces = tree.scale(scaled.has_objective, (new.y, new.here.reaction, new.here.forces))
    here, (columns, rows, level) = new.here._replace(reaction=reaction, forces=forces), scaled.units
    unknown = jnp.ones_like(tol), jnp.full_like(tol, jnp.inf)
    residual, gap = when(~jnp.asarray(is_far), lambda _: assess(scaled, new.x, y, here, tol, last), unknown)
    # Without convexity only a finishing step, whose factor shows the curvature, can find a minimum.
    is_minimum = scaled.is_convex | new.is_exact & scaled.program.method.shows_curvature
    residual = jnp.where(is_minimum & ~scaled.leaves_no_room, residual, jnp.maximum(residual, 1))
    best = state.answer.residual
    is_better = (residual < best) | jnp.where(new.is_exact, residual <= tol, best > NEAR)

    pushes = jnp.concatenate([-here.gradient - here.reaction, y])
    active = jnp.where(scaled.is_fixed, jnp.where(pushes > 0, 1, -1), new.active).astype(jnp.int8)
    found: Any = tree.ravel(state.x)[1](columns * new.x), (here.value / level).astype(state.value.dtype)
    found += scaled.program.in_blocks(rows * y / level), Answer(active, residual, gap, new.is_exact)
    kept = state.x, state.value, state.multipliers, state.answer
    x, value, multipliers, answer = tree.select(new.is_finite & ~jnp.isnan(residual) & is_better, found, kept)
    # Data that are not numbers show in the value, from which the driver takes the status.
    value = jnp.where(scaled.is_valid, value, jnp.nan)
    return state._replace(x=x, value=value, multipliers=multipliers, answer=answer, units=scaled.units)


def verdict_on_rays(scaled: Scaled, x: Array, y: Array, dx: Array, dy: Array) -> Array:
    """Either the iterate or its last move may show one."""

    def check(verdict: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        verdict = jnp.where((verdict == OPEN) & is_unbounded(scaled, x, pair[0]), UNBOUNDED, verdict)
        return jnp.where(is_infeasible(scaled, x, pair[1]), INFEASIBLE, verdict), None

    return jax.lax.scan(check, jnp.int32(OPEN), (jnp.stack([x, dx]), jnp.stack([y, dy])))[0]


class ProgramSolver(Solver):
    # What `prepared_for` adds.
    _tol: Scalar | None = dataclasses.field(default=None, repr=False, kw_only=True)
    _scaled: Scaled | None = dataclasses.field(default=None, repr=False, kw_only=True)

    def __init__(self) -> None:
        pass

    def _advanced(self, scaled: Scaled, state: Any, tol: Array) -> Any:
        raise NotImplementedError

    def _restarted(self, scaled: Scaled, state: Any, is_warm: Array) -> Any:
        """`state` with the method's own fields as they are at a start from its answer."""
        raise NotImplementedError

    def _prepared(self, problem: Any, x: PyTree) -> tuple[Scaled, Array, Array]:
        """The scaled program, tol, and their signature."""
        scaled = self._scaled or Scaled.of(problem.analysed(x).analysis.program)
        tol = jnp.asarray(default_tol(x) if self._tol is None else self._tol, scaled.c.dtype)
        return scaled, tol, scaled.signature + signature_of(tol)

    def prepared_for(self, problem: Any, tol: Any, repeated: bool = False) -> Self:
        return self if repeated else self._replace(_tol=tol, _scaled=Scaled.of(problem.analysis.program))

    def resumed(self, problem: Any, state: Any) -> Any:
        scaled, _, signature = self._prepared(problem, state.x)
        # A limit that other data made active may be absent from these.
        active = state.answer.active * (jnp.isfinite(faced(state.answer.active, scaled.limits)) & ~scaled.is_fixed)
        answer, value = Answer.unassessed(active, scaled.c.dtype), problem.value_inside(state.x)
        fresh = state._replace(value=value, answer=answer, verdict=jnp.int32(OPEN))
        fresh = self._restarted(scaled, fresh, state.answer.residual < jnp.inf)
        return tree.select(state.signature == signature, state, tree.cast_like(fresh, state))

    def update(self, problem: Any, state: Any) -> Any:
        scaled, tol, signature = self._prepared(problem, state.x)
        if self._scaled is None:  # a user's own loop may change the problem at any step
            state = self._replace(_scaled=scaled).resumed(problem, state)
        state = self._advanced(scaled, state, tol)
        verdict = jnp.where(scaled.leaves_no_room, INFEASIBLE, state.verdict)
        return state._replace(steps=state.steps + 1, verdict=verdict, signature=signature)

    def may_be_done(self, problem: Any, state: Any) -> Any:
        return state.verdict != OPEN

    def evidence(self, problem: Any, state: Any) -> Evidence:
        assessment = Report(
            value=state.value,
            residual=state.answer.residual,
            gap=state.answer.gap,
            # The verdict says when the method has stalled, so this is neither at rest nor restless.
            stationarity=NEAR / 2 + 0 * state.value,
            dual=state.multipliers,
            infeasible=state.verdict == INFEASIBLE,
            unbounded=state.verdict == UNBOUNDED,
            stalled=state.verdict == STALLED,
        )
        return Evidence(assessment=assessment)

    def optimality_conditions(self, problem: Any, state: Any) -> Anchored:
        return Anchored(problem.analysis.program, state.units, state.answer.active)
