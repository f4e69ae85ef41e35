"""Step rules, for the `step=` argument of a solver. A number or an optax schedule works there too.

A rule that searches tries one step in each update and accepts or rejects it. No loop nests inside
another, so a vmapped sweep does not wait at every step for its slowest search.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.checks import as_scalar, ensure
from optjax.core.module import Module, brief, static
from optjax.core.tracing.capture import UserCallable
from optjax.core.tree import PyTree, Scalar
from optjax.functions.base import Function
from optjax.optimality import smooth
from optjax.optimality.smooth import Point
from optjax.problems.composite import Composite
from optjax.solvers.search.line_search import minimise_along

__all__ = ["Armijo", "Backtracking", "ExactLineSearch", "Harmonic", "InverseSqrt", "Polyak", "StronglyConvex"]

# Backtracking steers step times curvature to this share of its limit, so that few trials are rejected.
_AIM = 0.8


class StepState(NamedTuple):
    """The state of a step rule. Entry i of x takes the step `size * shape[i]`."""

    size: Array
    shape: PyTree


class StepRule(Module):
    def _start(self, problem: Composite, point: Point) -> StepState:
        one = jnp.ones((), tree.real_dtype(point.x))
        return StepState(one, jnp.ones_like(one))

    def _size(self, pace: Any, count: Array) -> Scalar:
        """The size of the next step, before its gradient is known."""
        return pace.size

    def _along(self, size: Array, problem: Composite, point: Point, gradient: PyTree) -> Array:
        """The size of the next step, now that its gradient is known."""
        return size

    def _review(self, f: Function, pace: StepState, start: Point, trial: Point) -> tuple[Any, StepState]:
        """Whether to accept the trial point, and the state for the next one."""
        return True, pace


class _Constant(StepRule):
    size: Scalar

    def _size(self, pace: Any, count: Array) -> Scalar:
        return self.size

    def __repr__(self) -> str:
        return brief(self.size)


class _Schedule(StepRule):
    schedule: UserCallable

    def _size(self, pace: Any, count: Array) -> Scalar:
        return self.schedule(count)

    def trace_callables(self, x: PyTree) -> Any:
        return self.schedule(jnp.int32(0))


class InverseSqrt(StepRule):
    """`initial / √(k + 1)` at step `k = 0, 1, ...`."""

    initial: Scalar

    def __init__(self, initial: Scalar = 1.0) -> None:
        self.initial = as_scalar("initial", initial, "positive")

    def _size(self, pace: Any, count: Array) -> Scalar:
        return self.initial / jnp.sqrt(count + 1.0)


class Harmonic(StepRule):
    """`scale / (k + offset)` at step `k = 0, 1, ...`. The defaults give Frank-Wolfe's `2 / (k + 2)`."""

    scale: Scalar
    offset: Scalar

    def __init__(self, scale: Scalar = 2.0, offset: Scalar = 2.0) -> None:
        self.scale, self.offset = as_scalar("scale", scale, "positive"), as_scalar("offset", offset, "positive")

    def _size(self, pace: Any, count: Array) -> Scalar:
        return self.scale / (count + self.offset)


class StronglyConvex(Harmonic):
    """`2 / (μ(k + 1))` at step `k = 1, 2, ...`, for an objective whose `strong_convexity` is μ."""

    def __init__(self, strong_convexity: Scalar) -> None:
        super().__init__(2 / as_scalar("strong_convexity", strong_convexity, "positive"), 2.0)


class Polyak(Module):
    """`(F(x) - optimum) / ‖subgradient‖²`, for `Subgradient` when the optimal value is known."""

    optimum: Scalar

    def __init__(self, optimum: Scalar = 0.0) -> None:
        self.optimum = as_scalar("optimum", optimum, "finite")


def as_schedule(solver: object, step: Any) -> Any:
    """`step` as a rule that depends on the count alone, or None."""
    if isinstance(step, Backtracking | ExactLineSearch):
        raise ValueError(
            f"{type(solver).__name__} does not take {type(step).__name__}: leave step out, and it finds its own"
        )
    return as_rule(step)


def ladder(rungs: Array, like: Array) -> Array:
    """A factor of `2^(rungs/8)`. Sizes that change by whole rungs are locally constant in what decides them."""
    return jnp.exp2(jax.lax.stop_gradient(rungs) / 8).astype(like.dtype)


def adapted_step(size: Array, strain: Array) -> Array:
    """The size after a trial whose step times curvature was `strain`, or NaN off the domain."""
    up = jnp.where(strain < 0.01, 8, jnp.where(strain < 0.25, 3, 1))
    down = jnp.where(jnp.isfinite(strain), jnp.minimum(jnp.ceil(8 * jnp.log2(strain / _AIM)), 80), 16)
    extremes = jnp.finfo(size.dtype)
    return jnp.clip(size * ladder(jnp.where(strain <= _AIM, up, -down), size), extremes.tiny**0.8, extremes.max**0.8)


def as_rule(step: Any, default: StepRule | None = None) -> Any:
    if isinstance(step, Polyak):
        raise ValueError("steps.Polyak is for the Subgradient method")
    if step is None or isinstance(step, StepRule):
        return default if step is None else step
    if isinstance(step, type | str):
        raise TypeError(f"step must be a number, a schedule or a rule such as steps.Backtracking(), got {step!r}")
    return _Schedule(UserCallable("step", step)) if callable(step) else _Constant(as_scalar("step", step, "positive"))


class Backtracking(StepRule):
    """The longest step under which the loss stays below its quadratic model. The default.

    A rejected trial shortens the step to what the curvature it met allows; accepted ones lengthen it.
    `initial` is the first size to try, by default from the curvature at the start. With `precondition`,
    each entry's step is divided by the mean square of its feature, as far as the loss reveals that and
    the penalty's prox allows, which makes the run independent of the features' units.
    """

    initial: Scalar | None
    precondition: bool = static()

    def __init__(self, initial: Scalar | None = None, *, precondition: bool = True) -> None:
        self.initial = None if initial is None else as_scalar("initial", initial, "positive")
        self.precondition = bool(precondition)

    @property
    def _limit(self) -> Scalar:
        """The most that step times curvature may be."""
        return 1.0

    def _start(self, problem: Composite, point: Point) -> StepState:
        pace = super()._start(problem, point)
        units = smooth.units(problem.f, point.x, self.precondition)
        size = 1 / smooth.stiffness(problem.f, point, units) if self.initial is None else self.initial
        shape = problem.g.admissible_steps(tree.tmap(jnp.reciprocal, units.weights)) if units.known else pace.shape
        return pace._replace(size=jnp.asarray(size, pace.size.dtype), shape=shape)

    def _review(self, f: Function, pace: StepState, start: Point, trial: Point) -> tuple[Array, StepState]:
        strain = _strain(f.is_quadratic, *jax.lax.stop_gradient((pace, start, trial))) / jax.lax.stop_gradient(
            self._limit
        )
        return strain <= 1, pace._replace(size=adapted_step(pace.size, strain))


def _strain(quadratic: bool, pace: StepState, start: Point, trial: Point) -> Array:
    """The step times the curvature met between two points, from products already made. NaN off the domain."""
    eps = tree.epsilon(start.x)
    shift = tree.sub(trial.z, start.z)
    curvature = tree.vdot(tree.sub(trial.slope, start.slope), shift)
    padded = lambda a, b, shape: (tree.abs2(b - a) + (4 * eps) ** 2 * tree.abs2(a)) / shape
    room = tree.total_of(padded, start.x, trial.x, pace.shape) / pace.size
    finite = jnp.isfinite(curvature + room + trial.loss)
    if not quadratic:
        # Slopes and values agree to third order. The guarantee needs values, but they drown in rounding first.
        by_values = 2 * (trial.loss - start.loss - tree.vdot(start.slope, shift))
        position = tree.vdot(start.x, tree.divide(start.x, pace.shape)) / pace.size
        noise = 64 * eps * (jnp.abs(trial.loss) + jnp.abs(start.loss) + position)
        curvature = jnp.where(jnp.abs(by_values - curvature) > noise, by_values, curvature)
        finite &= jnp.isfinite(by_values)
    return jnp.where(finite, tree.ratio(curvature, room, _AIM / 2), jnp.nan)


class Armijo(Backtracking):
    """The longest step that lowers the objective by `decrease` times what its slope promises.

    For `decrease` below 1/2 it allows longer steps than `Backtracking`, too long for an accelerated method.
    """

    decrease: Scalar

    def __init__(self, initial: Scalar | None = None, *, decrease: Scalar = 0.1, precondition: bool = True) -> None:
        super().__init__(initial, precondition=precondition)
        self.decrease = ensure(as_scalar("decrease", decrease, "positive"), lambda c: c < 1, "decrease must be below 1")

    @property
    def _limit(self) -> Scalar:
        return 2 * (1 - self.decrease)


class ExactLineSearch(StepRule):
    """The step that minimises the loss along the gradient. For problems with no penalty.

    One Newton step on the line is exact for a quadratic; other losses take a few more, inside a bracket.
    """

    def _along(self, size: Array, problem: Composite, point: Point, gradient: PyTree) -> Array:
        return minimise_along(problem.f, point, tree.neg(gradient)).astype(size.dtype)
