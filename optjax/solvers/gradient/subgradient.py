"""The projected, or proximal, subgradient method:

p⁺ = prox_g(p - α·∂f(p), α)

It does not go down at every step, so the answer `x` is the best iterate or a mean of the iterates.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, static, tree
from optjax.core.checks import as_choice
from optjax.functions import Zero, descend
from optjax.optimality import Evidence, smooth
from optjax.problems import Composite
from optjax.solvers import averaging
from optjax.solvers.base import Solver, State
from optjax.solvers.schedules import as_schedule, step_at
from optjax.solvers.steps import Polyak, StepRule
from optjax.solvers.traits import COMPOSITE, PROX_OF_SETS, Traits, objective

_PATIENCE, _PATIENCE_PART = 10, 8  # steps for a level, and a part of all so far, since progress slows
_QUICK, _BOLDER = 3, 1.5  # a level reached within so few steps was too timid
_LEAST_DROP = 128  # roundings: steps too short to cross a kink would spoil the mean of the subgradients


class _Level(NamedTuple):
    """Polyak's step towards a guessed optimum, `drop` below the best value at the start of a phase."""

    reference: Array
    drop: Array
    age: Array


class SubgradientState(State):
    iterate: PyTree  # p
    least: Array  # the least value of any iterate
    average: Any
    level: _Level
    shape: PyTree  # each entry's share of the step
    multipliers: PyTree  # a running mean of the kinked terms' subgradients, which gives the duality gap
    slope_weight: Array  # the sum of that mean's weights


class Subgradient(Solver, resumes=SubgradientState):
    """For convex objectives with kinks. It is slow: expect a few digits, and an honest `converged=False`.

        x⁺ = prox_g(x - α ∂f(x), α)

    With any steps it guarantees

        F - F* ≤ (R² + G² Σ α²) / (2 Σ α)

    That is `GR/√(k + 1)` under `steps.Polyak`, and `2G²/(μ(k + 1))` under `steps.StronglyConvex`.

    Args:
        step: a number, a schedule, or `steps.Polyak`, `steps.InverseSqrt` or `steps.StronglyConvex`. By default it aims
            Polyak's step at a level that it adjusts.
        average: which mean to return, as for `SGD`; by default the best iterate. `"step"` suits any steps, and
            `"linear"` suits `steps.StronglyConvex`.

    Example:
        >>> import optjax
        >>> from optjax import losses, solvers
        >>> f = losses.Absolute([[1.0], [1.0], [1.0]], [1.0, 2.0, 9.0])
        >>> print(optjax.minimize(f, solver=solvers.Subgradient(), tol=0, max_steps=200).x.round(1))
        [2.]

    References:
        - Polyak (1969). Minimization of unsmooth functionals. USSR Computational Mathematics and Mathematical Physics
          9.
    """

    step: StepRule | Polyak | None
    average: str | None = static()
    traits = Traits((COMPOSITE, PROX_OF_SETS), wanders=True)
    _optimum = property(lambda self: getattr(self.step, "known_optimum", None))

    def __init__(self, step: Any = None, *, average: str | None = None) -> None:
        self.step = step if hasattr(step, "known_optimum") else as_schedule(self, step)
        self.average = as_choice("average", average, (None, *averaging.KINDS))

    def _terms(self, problem: Composite) -> Any:
        return (problem.f, problem.g) if problem.g.has_prox else (objective(problem), Zero())

    def _subgradients(self, problem: Composite, x: PyTree) -> PyTree:
        if not (form := problem.analysis.splitting) or not form.coupled.terms:
            return None
        return tree.value_and_gradient(form.h.value_inside, form.forward(x))[1]

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> SubgradientState:
        f, g = self._terms(problem)
        x = g.enter_domain(x0)
        value, zero = problem.value_inside(x), jnp.zeros((), tree.real_dtype(x))
        shape = zero + 1
        if self.step is None:
            shape = g.admissible_steps(tree.reciprocal(smooth.units(f, x).weights))
        level = _Level(value, jnp.where(value == 0, 1, jnp.abs(value) / 2), jnp.int32(0))
        average = self.average and averaging.start_average(self.average, x)
        copy, subgradients = tree.copy((x, value)), self._subgradients(problem, x)
        return SubgradientState(x, value, jnp.int32(0), *copy, average, tree.copy(level), shape, subgradients, zero)

    def update(self, problem: Composite, state: SubgradientState) -> SubgradientState:
        (f, g), p, level, count = self._terms(problem), state.iterate, state.level, state.steps + 1
        loss, subgradient = tree.value_and_gradient(f, p)
        penalty, push = tree.value_and_gradient(g.value_inside, p)
        if self.step is not None and self._optimum is None:
            size = step_at(self.step, state.steps)
        else:
            target = level.reference - level.drop if self.step is None else self._optimum
            both = tree.add(subgradient, push)
            size = tree.ratio(jnp.maximum(loss + penalty - target, 0), tree.vdot(both, tree.scale(state.shape, both)))
        size = jnp.asarray(size, tree.real_dtype(p))
        steps = tree.scale(size, state.shape)
        following = descend(g, p, subgradient, steps)

        reached = problem.value_inside(following)
        least, average = jnp.minimum(state.least, reached), state.average
        if self.average is None:
            # Of iterates that rounding cannot tell apart, the latest is the likeliest to be near.
            best = reached <= least + rounding.FORMULA * tree.epsilon(p) * jnp.abs(least)
            x, value = tree.select(best, (following, reached), (state.x, state.value))
        else:
            average = averaging.add_to_average(self.average, average, p, count, size)
            x, value = average.mean, problem.value_inside(average.mean)
        multipliers, weight = state.multipliers, state.slope_weight
        if multipliers is not None:
            # Weighted as the steps were, the subgradients cancel as the moves did. Later phases count for more.
            share = count.astype(size.dtype) ** 2 * (
                size / level.drop.astype(size.dtype) if self.step is None else size
            )
            weight += share
            change = tree.sub(self._subgradients(problem, p), multipliers)
            multipliers = tree.axpy(tree.ratio(share, weight), change, multipliers)
        value += 0 * reached  # an iterate that is no longer finite must show
        level = _next_level(level, least, count)
        return SubgradientState(x, value, count, following, least, average, level, state.shape, multipliers, weight)

    def evidence(self, problem: Composite, state: SubgradientState) -> Evidence:
        return Evidence(optimum=self._optimum)


def _next_level(level: _Level, least: Array, count: Array) -> _Level:
    """Aim lower once the level is half reached, and less low when that takes too long."""
    reached, overdue = least <= level.reference - level.drop / 2, level.age >= _PATIENCE + count // _PATIENCE_PART
    drop = level.drop * jnp.where(reached, jnp.where(level.age < _QUICK, _BOLDER, 1), 0.5).astype(least.dtype)
    drop = jnp.maximum(drop, _LEAST_DROP * jnp.finfo(drop.dtype).eps * jnp.abs(least))
    return tree.select(reached | overdue, _Level(least, drop, jnp.int32(0)), level._replace(age=level.age + 1))
