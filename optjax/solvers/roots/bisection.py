"""Bisection: of an interval at whose ends the residual differs in sign, keep the half for which that still holds."""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, brief, tree
from optjax.core.checks import as_scalar, ensure, holds, is_traced
from optjax.optimality.evidence import Bracket, Evidence
from optjax.optimality.roots.certificate import flat_residual
from optjax.problems import Root
from optjax.solvers.base import Solver
from optjax.solvers.roots.base import ROOT, RootState
from optjax.solvers.traits import Traits

_FIRST_REACH = 1 / 16  # of the start's size, for the search for an interval
_DRIFT = 1 / 16  # of the residual's range: a stored interval whose ends have changed by more is of another problem
# A continuous residual's range halves every few steps. Each step without that counts 1 against it, and each with it
# 4 in its favour. It is broken from a count of 5, and one lucky step does not undo the highest count.
_CREDIT, _BROKEN, _MOST_DOUBT = 4, 5, 12


class BisectionState(RootState):
    ends: Array  # of the interval, of which x is the middle
    residuals: Array  # at the ends
    spread: Array  # their difference when it last halved
    doubt: Array  # that it is continuous


def _differ(residuals: Array) -> Array:
    return jnp.sign(residuals[0]) * jnp.sign(residuals[1]) <= 0


def _middle(ends: Array) -> Array:
    """0 comes first, since no relative accuracy could reach a root there."""
    return jnp.where((ends[0] < 0) & (ends[1] > 0), 0, ends[0] / 2 + ends[1] / 2)


def _residual_at(problem: Root, like: PyTree) -> Any:
    return lambda end: flat_residual(problem, like)(end[None])[0]


def _widened(at: Any, x0: Array) -> tuple[Array, Array]:
    """The first interval with a change of sign, going outwards on both sides of `x0` in strides that double."""

    def widen(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        ends, residuals, reached, stride = carry  # the first row goes down from x0 and the second up: (inner, outer)
        further = reached + jnp.array([-1, 1], x0.dtype) * stride
        found = jax.lax.map(at, further)
        # A 0 may be underflow, and is passed over. Beyond the edge of the domain, a side turns back.
        push = lambda old, new: jnp.where(jnp.abs(found[:, None]) > 0, jnp.stack([old[:, 1], new], axis=1), old)
        onward = jnp.where(jnp.isnan(found), reached, further), stride * jnp.where(jnp.isnan(found), 1 / 4, 2)
        return push(ends, further), push(residuals, found), *onward

    def go_on(carry: tuple[Array, Array, Array, Array]) -> Array:
        _, residuals, reached, stride = carry
        can_move = jnp.isfinite(4 * stride) & (jnp.abs(reached) + stride > jnp.abs(reached))
        return ~jnp.any(jax.vmap(_differ)(residuals)) & jnp.any(can_move)

    stride = jnp.full(2, _FIRST_REACH * jnp.where(x0 == 0, 1, jnp.abs(x0)))
    start = jnp.full((2, 2), x0), jnp.full((2, 2), at(x0)), jnp.full(2, x0), stride
    ends, residuals, _, _ = jax.lax.while_loop(go_on, widen, start)
    return tree.select(_differ(residuals[1]), (ends[1], residuals[1]), (ends[0, ::-1], residuals[0, ::-1]))


class Bisection(Solver, resumes=BisectionState):
    """A root of one real unknown, by halving an interval at whose ends the residual differs in sign.

    It needs no derivative, and the interval bounds the error. A change of sign at a pole or a jump ends as `NO_ROOT`.
    Use `jax.vmap` for many equations.

    Args:
        lower: one end of such an interval. By default it looks for one around `x0`.
        upper: the other end. Give both or neither.

    Example:
        >>> import optjax
        >>> from optjax import solvers
        >>> print(optjax.solve(optjax.Root(lambda x: x**3 - 8), 1.0, solver=solvers.Bisection(0, 5)).x.round(2))
        2.0
    """

    lower: Scalar | None
    upper: Scalar | None
    traits = Traits((ROOT._replace(by_value=True),), max_steps=2200, costly_steps=True, unrolls=False)

    def __init__(self, lower: Scalar | None = None, upper: Scalar | None = None) -> None:
        if (lower is None) != (upper is None):
            raise ValueError("lower and upper must be given together")
        self.lower = None if lower is None else as_scalar("lower", lower, "finite")
        self.upper = None if upper is None else as_scalar("upper", upper, "finite")
        if lower is not None and not is_traced(self) and holds(lambda _, a, b: a > b, self.lower, self.upper):
            raise ValueError(f"lower is above upper: {lower} > {upper}")

    def init(self, problem: Root, x0: PyTree = None, *, key: Array | None = None) -> BisectionState:
        entries, unravel = tree.ravel_real(x0)
        if len(entries) != 1:
            raise ValueError(f"Bisection needs one real unknown, but x0 is {brief(x0)}. Use jax.vmap, or Newton")
        at = _residual_at(problem, x0)
        if self.lower is None:
            (ends, residuals), where = _widened(at, entries[0]), "that Bisection has tried around x0"
        else:
            ends, where = jnp.sort(jnp.array([self.lower, self.upper], entries.dtype)), "given to Bisection"
            residuals = jax.lax.map(at, ends)
        ends = ensure(ends, lambda _: _differ(residuals), f"the residual must differ in sign at the ends {where}")
        ends = jnp.where(residuals[0] == 0, ends[0], jnp.where(residuals[1] == 0, ends[1], ends))
        spread = jnp.sum(jnp.abs(residuals))
        return BisectionState.at(problem, unravel(_middle(ends)[None]), ends, residuals, spread, jnp.int32(_BROKEN))

    def resumed(self, problem: Root, state: BisectionState) -> BisectionState:
        """It keeps its interval if that is within the limits, and the residual at its ends is still what it was."""
        residuals = jax.lax.map(_residual_at(problem, state.x), state.ends)
        is_same = jnp.all(jnp.abs(residuals - state.residuals) <= _DRIFT * state.spread)
        is_current = is_same & _differ(residuals)
        if self.lower is not None:
            lower, upper = jnp.sort(jnp.array([self.lower, self.upper], state.ends.dtype))
            is_current &= (lower <= state.ends[0]) & (state.ends[1] <= upper)
        kept = BisectionState.at(problem, state.x, state.ends, residuals, state.spread, state.doubt)
        return tree.select(is_current, kept._replace(steps=state.steps), self.init(problem, state.x))

    def update(self, problem: Root, state: BisectionState) -> BisectionState:
        (entries, unravel), r = tree.ravel_real(state.x), state.residual[0]
        replaced = (jnp.sign(state.residuals) == jnp.sign(r)) | (r == 0)
        ends, residuals = jnp.where(replaced, entries, state.ends), jnp.where(replaced, r, state.residuals)
        halves = (spread := jnp.sum(jnp.abs(residuals))) < state.spread / 2
        # A range that grows, as at a pole or over a hump, is the one to halve next.
        spread = jnp.where(halves, spread, jnp.maximum(spread, state.spread))
        doubt = jnp.clip(state.doubt + jnp.where(halves, -_CREDIT, jnp.any(ends != state.ends)), 0, _MOST_DOUBT)
        moved = BisectionState.at(problem, unravel(_middle(ends)[None]), ends, residuals, spread, doubt)
        return moved._replace(steps=state.steps + 1)

    def evidence(self, problem: Root, state: BisectionState) -> Evidence:
        return Evidence(bracket=Bracket(state.ends, has_jump=state.doubt >= _BROKEN))
