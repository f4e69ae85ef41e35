"""A trust-region Newton method within bounds, on the dense Hessian H scaled to rows of like size. The step is

    d = argmin ⟨∇f, d⟩ + d·(H + λI)d/2    over the entries that no bound holds,

for the least λ ≥ 0 that makes the model convex and the step fit the radius. Entries that meet a bound stay there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, static, tree
from optjax.core.checks import as_size
from optjax.core.differences import numbers_in, value_and_jacobian
from optjax.core.rounding import power_of_two
from optjax.functions import Function
from optjax.linalg.bounded import step_within
from optjax.linops.base import dot
from optjax.optimality import Restart, smooth
from optjax.optimality.bounds import bounds_of, moved
from optjax.problems import Composite
from optjax.solvers.base import Solver, State, gradient_at
from optjax.solvers.search.curvature import ladder, rungs_in
from optjax.solvers.search.gain import GOOD, POOR, gain_ratio
from optjax.solvers.search.metric import effect
from optjax.solvers.search.survey import survey
from optjax.solvers.traits import BOUNDED, Traits, is_opaque_in_a_box

# Beyond so many entries, or entries times numbers of data, a Hessian costs more than the steps that it saves.
_SMALL, _MOST_WORK = 64, 2**17
_SCALING_ROUNDS, _SECULAR_STEPS = 12, 8
_SOFTENING = 4  # the most by which an entry's curvature may seem to fall in a step, since it is 0 at an inflection
_SETTLED = 1e-3  # a step this short beside x is about to end at a minimum
_NUDGE = 1 / 16  # of the radius: the least move along negative curvature


class _Model(NamedTuple):
    gradient: Array
    hessian: Array

    def change(self, d: Array) -> Array:
        return tree.vdot(d, self.gradient + dot(self.hessian, d) / 2)

    def minimiser(self, fixed: Array, d: Array) -> Array:
        on_face = jnp.where(fixed | fixed[:, None], jnp.diag(fixed), self.hessian)
        pull = jnp.where(fixed, d, -self.gradient - dot(self.hessian, jnp.where(fixed, d, 0)))
        return jnp.linalg.solve(on_face, pull)


def _hessian(f: Function, x: PyTree) -> Array:
    """Over the real entries, with 0 where it is not finite, as that of `x**1.5` is at 0."""
    entries, unravel = tree.ravel_real(x)
    columns = value_and_jacobian(lambda v: tree.ravel_real(smooth.point_at(f, unravel(v)).gradient)[0], entries, f)[1]
    return jnp.nan_to_num((columns + columns.T) / 2, posinf=0, neginf=0)


def _row_sizes(hessian: Array, metric: Array) -> Array:
    """The curvature of each entry, by Ruiz's iteration from `metric`; 0 for one that has none."""
    sizes = jnp.abs(hessian)

    def refine(_: Array, root: Array) -> Array:
        rows = jnp.max(sizes / root, axis=1) / root
        return root * jnp.sqrt(jnp.where(rows > 0, rows, 1))

    diagonal = jnp.diagonal(sizes)
    root = jax.lax.fori_loop(0, _SCALING_ROUNDS, refine, jnp.sqrt(jnp.where(diagonal > 0, diagonal, metric)))
    return jnp.where(jnp.max(sizes, axis=1) > 0, root**2, 0)


def _next_metric(hessian: Array, gradient: Array, entries: Array, last: Array) -> Array:
    # With no curvature to go by, a step is as long as the entry.
    flat = jnp.abs(gradient) / jnp.where(entries == 0, 1, jnp.abs(entries))
    flat = jnp.where(last > 0, last / _SOFTENING, jnp.where(flat > 0, flat, 1))
    rows, limits = _row_sizes(hessian, flat), jnp.finfo(last.dtype)
    return jnp.clip(jnp.where(rows > 0, jnp.maximum(rows, last / _SOFTENING), flat), limits.tiny, limits.max)


def _regularised(model: _Model, held: Array, radius: Array) -> tuple[Array, Array]:
    """λ, and a push along negative curvature for a gradient that has none."""
    on_face = jnp.where(held | held[:, None], jnp.diag(held), model.hessian)
    curvatures, vectors = jnp.linalg.eigh(on_face)
    slopes = dot(jnp.where(held, 0, model.gradient), vectors)
    noise = rounding.FORMULA * tree.epsilon(slopes) * jnp.maximum(jnp.max(jnp.abs(curvatures)), 1)
    lift = jnp.maximum(-curvatures[0], 0)
    wanted = jnp.where(lift > rounding.SUM * noise, _NUDGE**2 * lift * radius, 0)
    push = jnp.where(slopes[0] < 0, -1, 1) * jnp.maximum(wanted - jnp.abs(slopes[0]), 0)
    slopes, curvatures = slopes.at[0].add(push) / radius, curvatures + lift

    def refine(_: Array, shift: Array) -> Array:
        """Newton's method on 1/‖d‖, which approaches the root from below."""
        d = slopes / (curvatures + shift)
        squared = jnp.sum(d**2)
        return shift + jnp.maximum(tree.ratio(squared, jnp.sum(d**2 / (curvatures + shift))) * (squared**0.5 - 1), 0)

    least = jnp.maximum(jnp.max(jnp.abs(slopes) - curvatures), jnp.maximum(noise - curvatures[0], 0))
    shift = jax.lax.fori_loop(0, _SECULAR_STEPS, refine, least)
    return lift + ladder(rungs_in(shift), shift), push * vectors[:, 0]


class ProjectedNewtonState(State):
    gradient: PyTree
    metric: Array  # the curvature of each real entry of x; 0 before the first step
    radius: Array  # in that metric; 0 if it is to start afresh
    has_surveyed: Array  # from this basin

    @property
    def cached_products(self) -> tuple[PyTree, ...]:
        return None, self.gradient


def _matrices(problem: Composite, x0: PyTree) -> int:
    """The Hessian, its scaled form, and the eigenvectors with their workspace."""
    return 4 * tree.size(x0) ** 2


def _is_small(problem: Composite, x0: PyTree) -> bool:
    is_cheap = tree.size(x0) <= _SMALL and tree.size(x0) * numbers_in(problem.f) <= _MOST_WORK
    return is_cheap and is_opaque_in_a_box(problem, x0)


class ProjectedNewton(Solver, resumes=ProjectedNewtonState):
    """Newton's method with a trust region and the whole Hessian, for a smooth `f` of few entries within a box.

        d = argmin ⟨∇f, d⟩ + d·(H + λI)d / 2    over the free entries

    `g` is a `Box`, `NonNegative`, any other set that bounds each entry, or absent. `f` is evaluated only inside it.
    Neither bad conditioning nor the units of the entries slow it, and it leaves a saddle along negative curvature. An
    update is one trial, which costs a gradient for each entry.

    Args:
        survey: at each minimum it tries so many values, and half as many of the entry's own size, for every entry that
            has two finite bounds. It goes on from a lower point if it finds one. With 0 it stays in its basin.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import sets
        >>> valley = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> solution = optjax.minimize(valley, jnp.zeros(2), sets.Box(None, 0.5))
        >>> print(solution.method, solution.x.round(2))
        ProjectedNewton [0.5  0.25]

    References:
        - Lin and Moré (1999). Newton's method for large bound-constrained optimization problems. SIAM Journal on
          Optimization 9.
    """

    survey: int = static()
    traits = Traits(BOUNDED, solves_inside=True, suits=_is_small, dense_work=_matrices, leaner="Use LBFGSB")

    def __init__(self, *, survey: int = 32) -> None:
        self.survey = as_size("survey", survey, 0)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> ProjectedNewtonState:
        point = smooth.point_at(problem.f, problem.g.enter_domain(x0))
        metric = jnp.zeros_like(tree.ravel_real(x0)[0])
        fresh = jnp.zeros((), metric.dtype), jnp.asarray(False)
        return ProjectedNewtonState(point.x, point.loss, jnp.int32(0), point.gradient, metric, *fresh)

    def restarted(
        self, problem: Composite, state: ProjectedNewtonState, restart: Restart, key: Array | None
    ) -> ProjectedNewtonState:
        gradient = gradient_at(restart, problem.f)
        if gradient is None:
            return super().restarted(problem, state, restart, key)
        unmeasured = state._replace(metric=jnp.zeros_like(state.metric), radius=0, has_surveyed=False)
        there = unmeasured._replace(x=restart.x, value=restart.value, gradient=gradient)
        return tree.select(restart.is_needed, tree.cast_like(there, state), state)

    def update(self, problem: Composite, state: ProjectedNewtonState) -> ProjectedNewtonState:
        entries, gradient = tree.ravel_real(state.x)[0], tree.ravel_real(state.gradient)[0]
        bounds, hessian = bounds_of(self, problem.g, state.x), _hessian(problem.f, state.x)
        metric = _next_metric(*jax.lax.stop_gradient((hessian, gradient, entries, state.metric)))
        unit = power_of_two(jax.lax.rsqrt(metric))
        room = bounds and bounds.room(entries).scaled(1 / unit)
        held = jnp.zeros(entries.shape, bool) if room is None else room.held(gradient)
        has_faded = effect(entries, gradient, metric) < tree.epsilon(entries) ** 2 * jnp.abs(state.value)
        model = _Model(jnp.where(has_faded, 0, unit * gradient), unit * hessian * unit[:, None])
        free_entries = jnp.where(held, 0, entries)

        fixed = jax.lax.stop_gradient(model)
        first = power_of_two(jnp.maximum(tree.norm(jnp.where(held, 0, fixed.gradient)), jnp.finfo(unit.dtype).tiny))
        radius = jnp.where(state.radius > 0, state.radius, first)
        shift, push = _regularised(fixed, held, radius)
        convex = _Model(model.gradient + push, model.hessian + shift * jnp.eye(len(unit), dtype=unit.dtype))
        d = step_within(convex, room, gradient, len(unit))
        length = jax.lax.stop_gradient(tree.norm(d))

        target, jumps = moved(state.x, unit * d, bounds), jnp.asarray(False)
        settles = length <= jnp.minimum(_SETTLED * tree.norm(free_entries / unit), radius / 2)
        if bounds is not None and self.survey:
            lower, jumps = survey(problem.f, state.x, state.value, bounds, self.survey, settles & ~state.has_surveyed)
            target = tree.select(jumps, lower, target)
        trial = smooth.point_at(problem.f, target)
        by_slopes = tree.vdot(unit * d, gradient + tree.ravel_real(trial.gradient)[0]) / 2
        size = jnp.abs(state.value) + tree.absolute_dot(free_entries, gradient)
        gain = jnp.where(jumps, -1, gain_ratio(trial.loss - state.value, by_slopes, model.change(d), size))

        length = jnp.where((length > 0) & (length < radius), ladder(rungs_in(length), length), radius)
        radius = jnp.where(gain >= POOR, jnp.maximum(radius, (gain > GOOD) * 2 * length), length / 4)
        # Where the last digits of x decide the objective, a lower value is only noise.
        jumps &= tree.epsilon(entries) ** 0.5 * tree.absolute_dot(trial.x, trial.gradient) < size + abs(trial.loss)
        stayed = state._replace(steps=state.steps + 1, has_surveyed=(settles | state.has_surveyed) & ~jumps)
        stayed = stayed._replace(metric=jnp.where(jumps, 0, metric), radius=jnp.where(jumps, 0, radius))
        reached = stayed._replace(x=trial.x, value=trial.loss, gradient=trial.gradient)
        return tree.cast_like(tree.select(jumps | (gain > 0), reached, stayed), state)
