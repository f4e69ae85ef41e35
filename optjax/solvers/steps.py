"""Step rules, for the `step=` argument of a solver. A number or an optax schedule works there too.

A rule that searches tries one step in each update and accepts or rejects it. No loop nests inside
another, so a vmapped sweep does not wait at every step for its slowest search.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, Module, PyTree, Scalar, brief, overrides, rounding, static, tree
from optjax.core.checks import as_scalar, ensure
from optjax.core.tracing.capture import UserCallable
from optjax.functions import is_scalar
from optjax.optimality import Point, smooth
from optjax.problems import Composite
from optjax.solvers.search.curvature import adapted_step, curvature_between, curvature_ratio, squared_move
from optjax.solvers.search.line_search import minimise_along

__all__ = [
    "Armijo",
    "Backtracking",
    "ExactLineSearch",
    "Harmonic",
    "InverseSqrt",
    "Point",
    "Polyak",
    "StepRule",
    "StepState",
    "StronglyConvex",
]


class StepState(NamedTuple):
    """The state of a step rule.

    Args:
        size: the size of the next step.
        shape: in a proximal gradient method, entry `i` of `x` takes the step `size * shape[i]`. By default all take the
            same.

    Example:
        >>> from optjax.solvers import steps
        >>> steps.StepState(0.1)._replace(size=0.05)
        StepState(size=0.05, shape=1.0)
    """

    size: Array
    shape: PyTree = 1.0


class StepRule(Module):
    """The base of step rules, which every solver with a `step` takes.

    Subclass it with annotated fields. A schedule defines `size_at`. A rule that learns from the run defines `init` and
    `update`; its state is a `StepState`, or a named tuple of your own with those two fields and more.

    Example:
        >>> from optjax import solvers
        >>> from optjax.solvers import steps
        >>> class Halving(steps.StepRule):
        ...     def size_at(self, state, count):
        ...         return 0.5**count
        >>> solvers.ProximalGradient(Halving())
        ProximalGradient(step=Halving())
    """

    allows_momentum = True
    is_line_search = False  # whether it holds only for a proximal gradient step
    is_exact = False  # whether it minimises the loss along the step

    def init(self, problem: Any, point: Point) -> Any:
        """Start the rule.

        Args:
            problem: what is being solved.
            point: the start, as a `Point`.

        Returns:
            The rule's first state.
        """
        return StepState(jnp.ones((), tree.real_dtype(point.x)))

    def update(self, problem: Any, state: Any, start: Point, trial: Point) -> tuple[Any, Any]:
        """Judge a trial step, and choose the size of the next.

        Args:
            problem: what is being solved.
            state: the rule's state, whose `size` the trial had.
            start: the `Point` from which the step was taken.
            trial: the `Point` that it reached.

        Returns:
            Whether to accept the step, and the next state.
        """
        return True, state

    def size_at(self, state: Any, count: Array) -> Scalar:
        """The size of a step, before its gradient is known.

        Args:
            state: the rule's state, which a schedule ignores.
            count: the number of the step, from 0.

        Returns:
            A positive number.
        """
        return state.size

    def size_along(self, size: Array, problem: Any, point: Point) -> Array:
        """The size of the step from `point`, now that its gradient is known."""
        return size

    @property
    def has_state(self) -> bool:
        """Whether it defines `init` or `update`."""
        return overrides(self, StepRule, "init", "update")


def start_rule(rule: StepRule, problem: Any, point: Point) -> Any:
    state, dtype = rule.init(problem, point), tree.real_dtype(point.x)
    if not {"size", "shape"} <= set(getattr(state, "_fields", ())):
        raise TypeError(f"{type(rule).__name__}.init must return a steps.StepState, or a named tuple with its fields")
    state = tree.tmap(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
    shape = state.shape.astype(dtype) if is_scalar(state.shape) else state.shape
    return state._replace(size=state.size.astype(dtype), shape=shape)


def step_size(rule: StepRule, rule_state: StepState, count: Array) -> Array:
    return jnp.asarray(rule.size_at(rule_state, count), rule_state.size.dtype)


class _Constant(StepRule):
    size: Scalar

    def size_at(self, state: Any, count: Array) -> Scalar:
        return self.size

    def __repr__(self) -> str:
        return brief(self.size)


class _Schedule(StepRule):
    schedule: UserCallable

    def size_at(self, state: Any, count: Array) -> Scalar:
        return self.schedule(count)

    def trace_callables(self, x: PyTree) -> Any:
        return self.schedule(jnp.int32(0))


class InverseSqrt(StepRule):
    """Steps that fall as the square root of `k = 0, 1, ...`, as subgradient methods need.

        s_k = initial / √(k + 1)

    Args:
        initial: the first step.

    Example:
        >>> from optjax.solvers import steps
        >>> print(steps.InverseSqrt().size_at(None, 3))
        0.5
    """

    initial: Scalar

    def __init__(self, initial: Scalar = 1.0) -> None:
        self.initial = as_scalar("initial", initial, "positive")

    def size_at(self, state: Any, count: Array) -> Scalar:
        return self.initial / jnp.sqrt(count + 1.0)


class Harmonic(StepRule):
    """Steps that fall as `1/k`, for `k = 0, 1, ...`. The defaults give Frank-Wolfe's `2 / (k + 2)`.

        s_k = scale / (k + offset)

    Args:
        scale: a positive number.
        offset: a positive number.

    Example:
        >>> from optjax.solvers import steps
        >>> steps.Harmonic().size_at(None, 2)
        0.5
    """

    scale: Scalar
    offset: Scalar

    def __init__(self, scale: Scalar = 2.0, offset: Scalar = 2.0) -> None:
        self.scale, self.offset = as_scalar("scale", scale, "positive"), as_scalar("offset", offset, "positive")

    def size_at(self, state: Any, count: Array) -> Scalar:
        return self.scale / (count + self.offset)


class StronglyConvex(Harmonic):
    """The steps, for `k = 1, 2, ...`, under which `Subgradient` converges as `1/k` on a strongly convex objective.

        s_k = 2 / (μ(k + 1))

    Args:
        strong_convexity: `μ`.

    Example:
        >>> from optjax.solvers import steps
        >>> steps.StronglyConvex(4.0).size_at(None, 0)
        0.25
    """

    def __init__(self, strong_convexity: Scalar) -> None:
        super().__init__(2 / as_scalar("strong_convexity", strong_convexity, "positive"), 2.0)


class Polyak(Module):
    """The step of `Subgradient` when the optimal value is known.

        s = (F(x) - optimum) / ‖∂F(x)‖²

    Args:
        optimum: that value, which is believed.

    Example:
        >>> import optjax
        >>> from optjax import losses, solvers
        >>> from optjax.solvers import steps
        >>> f, solver = losses.Absolute([[2.0]], [6.0]), solvers.Subgradient(steps.Polyak(0.0))
        >>> problem = optjax.Composite(f)
        >>> print(solver.update(problem, solver.init(problem)).x)
        [3.]

    References:
        - Polyak (1969). Minimization of unsmooth functionals. USSR Computational Mathematics and Mathematical Physics
          9.
    """

    optimum: Scalar
    known_optimum = property(lambda self: self.optimum)

    def __init__(self, optimum: Scalar = 0.0) -> None:
        self.optimum = as_scalar("optimum", optimum, "finite")


def as_rule(step: Any, default: StepRule | None = None) -> Any:
    if hasattr(step, "known_optimum"):
        raise ValueError("steps.Polyak is for the Subgradient method")
    if step is None or isinstance(step, StepRule):
        return default if step is None else step
    if isinstance(step, type | str):
        raise TypeError(f"step must be a number, a schedule or a rule such as steps.Backtracking(), got {step!r}")
    return _Schedule(UserCallable("step", step)) if callable(step) else _Constant(as_scalar("step", step, "positive"))


class Backtracking(StepRule):
    """The longest step under which the loss stays below its quadratic model: the default rule.

        f(x⁺) ≤ f(x) + ⟨∇f(x), x⁺ - x⟩ + ‖x⁺ - x‖² / 2s

    A rejected trial shortens the step to what the curvature it met allows; accepted ones lengthen it.

    Args:
        initial: the first size to try; by default from the curvature at the start.
        precondition: whether each entry's step is divided by the mean square of its feature, as far as the loss reveals
            that and the penalty's prox allows. The run is then independent of the features' units.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, prox, solvers
        >>> from optjax.solvers import steps
        >>> f, g = losses.LeastSquares(jnp.eye(2), [3.0, 0.1]), prox.L1(0.5)
        >>> print(optjax.minimize(f, None, g, solver=solvers.FISTA(steps.Backtracking(10.0))).x.round(2))
        [2. 0.]

    References:
        - Beck and Teboulle (2009). A fast iterative shrinkage-thresholding algorithm for linear inverse problems. SIAM
          Journal on Imaging Sciences 2.
    """

    initial: Scalar | None
    precondition: bool = static()
    is_line_search = True

    def __init__(self, initial: Scalar | None = None, *, precondition: bool = True) -> None:
        self.initial = None if initial is None else as_scalar("initial", initial, "positive")
        self.precondition = bool(precondition)

    @property
    def _limit(self) -> Scalar:
        """The most that step times curvature may be."""
        return 1.0

    def init(self, problem: Composite, point: Point) -> StepState:
        units = smooth.units(problem.f, point.x, self.precondition)
        size = 1 / smooth.mean_curvature(problem.f, point, units) if self.initial is None else self.initial
        return StepState(size, problem.g.admissible_steps(tree.reciprocal(units.weights)) if units.known else 1.0)

    def update(self, problem: Composite, state: StepState, start: Point, trial: Point) -> tuple[Array, StepState]:
        fixed, start, trial, limit = jax.lax.stop_gradient((state, start, trial, self._limit))
        curvature = curvature_between(start, trial)
        if not problem.f.is_quadratic:
            # Gradients and values agree to third order. The guarantee needs values, but they drown in rounding first.
            by_values = 2 * (trial.loss - start.loss - tree.vdot(start.dual, tree.sub(trial.z, start.z)))
            position = tree.vdot(start.x, tree.divide(start.x, fixed.shape)) / fixed.size
            noise = rounding.PROJECTION * tree.epsilon(start.x) * (jnp.abs(trial.loss) + jnp.abs(start.loss) + position)
            differs = jnp.abs(by_values - curvature) > noise
            curvature = jnp.where(differs, by_values, curvature) + 0 * (by_values + curvature)
        squared = squared_move(start.x, trial.x, fixed.shape) / fixed.size
        strain = curvature_ratio(curvature, squared, trial.loss) / limit
        return strain <= 1, state._replace(size=adapted_step(state.size, strain))


class Armijo(Backtracking):
    """The longest step that lowers the objective by a share of what its slope promises, for `ProximalGradient`.

        F(x⁺) ≤ F(x) - decrease·‖x⁺ - x‖² / s

    Args:
        initial: the first size to try; by default from the curvature at the start.
        decrease: that share, between 0 and 1. Below 1/2 it allows longer steps than `Backtracking`, too long for an
            accelerated method.
        precondition: whether each entry's step is divided by the mean square of its feature, as far as the loss reveals
            that and the penalty's prox allows. The run is then independent of the features' units.

    Example:
        >>> import optjax
        >>> from optjax import losses, solvers
        >>> from optjax.solvers import steps
        >>> f = losses.Quadratic([[2.0, 1.0], [1.0, 2.0]], [-4.0, -5.0])
        >>> print(optjax.minimize(f, solver=solvers.ProximalGradient(steps.Armijo())).x.round(2))
        [1. 2.]

    References:
        - Armijo (1966). Minimization of functions having Lipschitz continuous first partial derivatives. Pacific
          Journal of Mathematics 16.
    """

    decrease: Scalar
    allows_momentum = False

    def __init__(self, initial: Scalar | None = None, *, decrease: Scalar = 0.1, precondition: bool = True) -> None:
        super().__init__(initial, precondition=precondition)
        self.decrease = ensure(as_scalar("decrease", decrease, "positive"), lambda c: c < 1, "decrease must be below 1")

    @property
    def _limit(self) -> Scalar:
        return 2 * (1 - self.decrease)


class ExactLineSearch(StepRule):
    """The step that minimises the loss along the gradient, for `ProximalGradient` with no penalty.

        s = argmin_t f(x - t∇f(x))

    One Newton step on the line is exact for a quadratic; other losses take a few more, inside a bracket.

    Example:
        >>> import optjax
        >>> from optjax import losses, solvers
        >>> from optjax.solvers import steps
        >>> f = losses.Quadratic([[2.0, 1.0], [1.0, 2.0]], [-4.0, -5.0])
        >>> print(optjax.minimize(f, solver=solvers.ProximalGradient(steps.ExactLineSearch())).x.round(2))
        [1. 2.]
    """

    is_line_search, is_exact, allows_momentum = True, True, False

    def size_along(self, size: Array, problem: Composite, point: Point) -> Array:
        return minimise_along(problem.f, point, tree.neg(point.gradient)).astype(size.dtype)
