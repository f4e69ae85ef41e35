"""Deciding, from the point alone, whether it solves `f + g` for a smooth `f`.

The cheap test is the duality gap with the loss's own slope as the dual point. Where there is no such
gap, or rounding keeps it open, a Newton step is computed but not taken. It gives a far better dual
point, and its predicted decrease estimates the error in a way that no choice of units affects.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.control import when
from optjax.core.function import Function, is_convex
from optjax.core.tree import PyTree
from optjax.linops.krylov import Krylov, krylov_solve
from optjax.problems import smooth
from optjax.problems.base import Report
from optjax.problems.duality import Bound, duality_gap, has_dual

# A Newton model is exact only for a quadratic. This covers objectives as flat as x⁸ and then some.
_ESTIMATE_MARGIN = 8
# A stationarity within this many roundings is as small as the dtype allows.
NOISE_FLOOR = 16


def relative_error(value: Array, error: Array, data_scale: Array, eps: float, at_floor: Any) -> Array:
    """`error` relative to the optimum, or to the data's scale if the optimum may be zero."""
    size = jnp.abs(value)
    least_optimum = size - error
    to_optimum = jnp.where(error == 0, 0, jnp.where(least_optimum > 0, error / least_optimum, jnp.inf))
    may_be_zero = least_optimum <= 1e-2 * size + (NOISE_FLOOR * eps) ** 2 * data_scale
    negligible = jnp.where(at_floor, eps**0.5, max(NOISE_FLOOR * eps, 1e-10)) * data_scale
    to_data = tree.ratio(size + error, negligible, jnp.inf)
    return jnp.where(may_be_zero, jnp.minimum(to_optimum, to_data), to_optimum).astype(value.dtype)


class _Verdict(NamedTuple):
    error: Array  # relative
    gap: Array


class Certificate:
    """The examiner of a composite problem with a smooth loss."""

    def __init__(self, f: Function, g: Function, x0: PyTree) -> None:
        self.f, self.g, self.x0 = f, g, x0
        self.eps = tree.epsilon(x0)
        self.units = smooth.units(f, x0)
        self.has_dual = has_dual(f, g)
        self.data_scale = f._data_scale(x0)

    def __call__(self, state: Any, tol: Any) -> Report:
        f, g, x, eps = self.f, self.g, state.x, self.eps
        point = smooth.at_state(f, state)
        value, gradient = point.loss + g._inside_value(x), point.gradient
        metric = tree.scale(smooth.stiffness(f, point, self.units), self.units.weights)

        steps = smooth.probing_steps(g, metric)
        move = tree.sub(g.prox(tree.axpy(tree.neg(steps), gradient, x), steps), x)
        reach = self._energy(x, tree.tmap(jnp.reciprocal, steps))
        moved = tree.vdot(move, tree.divide(move, steps))
        stationarity = jnp.sqrt(tree.ratio(moved, reach + jnp.abs(value), tree.ratio(moved, moved))).astype(value.dtype)
        at_floor = stationarity <= NOISE_FLOOR * eps

        bound = Bound(jnp.full_like(value, jnp.inf), jnp.asarray(False))
        if self.has_dual:
            bound = duality_gap(f, g, point, metric)
        gap = bound.gap.astype(value.dtype)
        verdict = _Verdict(relative_error(value, gap, self._scale(reach), eps, at_floor), gap)

        refine = jnp.asarray(False)
        if tol is not None:
            # A gap that is closing by itself is cheaper to wait for.
            overdue = stationarity <= 1e-3 * tol
            hopeless = (verdict.error > 1e3 * tol) | ~bound.informative | at_floor
            refine = (stationarity <= tol) | (at_floor & (tol >= 0))
            refine &= (verdict.error > tol) & (hopeless | overdue)
            improve = lambda _: self._refined(point, value, metric, bound, tol, at_floor, overdue)
            verdict = when(refine, improve, verdict)
        # Far from the solution a missing bound says nothing, and the residual is the step's length alone.
        judged = refine | (bound.informative & jnp.isfinite(verdict.error))
        residual = jnp.maximum(stationarity, jnp.where(judged, verdict.error, 0))
        if tol is not None:
            residual = jnp.where((residual <= tol) & ~(verdict.error <= tol), jnp.inf, residual)
        return Report(
            value, residual, verdict.gap + 4 * eps * jnp.abs(value), stationarity, refine, local=not is_convex(g)
        )

    def _energy(self, x: PyTree, metric: PyTree) -> Array:
        """The squared size of `x`. The start's size sets a floor, or a solution at 0 could never be near."""
        return tree.total_of(lambda u, u0, m: m * (tree.abs2(u) + self.eps * tree.abs2(u0)), x, self.x0, metric)

    def _scale(self, energy: Array) -> Array:
        return energy if self.data_scale is None else jnp.where(self.data_scale > 0, self.data_scale, energy)

    def _refined(
        self, point: smooth.Point, value: Array, metric: PyTree, plain: Bound, tol: Any, at_floor: Any, overdue: Any
    ) -> _Verdict:
        f, g = self.f, self.g
        if not self.units.known:
            metric = smooth.equilibrate(smooth.hessian(f, point), metric, point.x)
        exact = self.has_dual & ~plain.informative
        scale, size = self._scale(self._energy(point.x, metric)), jnp.abs(value)
        relative = lambda error: relative_error(value, error, scale, self.eps, at_floor)
        # A decrease as large as the value is what an optimum of zero looks like, so that is followed up.
        give_up = jnp.where(size > self.eps**0.5 * scale, jnp.maximum(tol, self.eps) * size, jnp.inf)
        step, decrease = _newton_step(f, g, point, metric, size, tol, exact, give_up)
        estimate = relative(_ESTIMATE_MARGIN * decrease)
        estimated = _Verdict(estimate, jnp.full_like(value, jnp.inf))
        if not self.has_dual:
            return estimated
        slope = tree.add(point.slope, smooth.outer_hessian(f, point)(smooth.linear_image(f, point.x)(step)))
        sharp = duality_gap(f, g, point, metric, slope)
        gap = jnp.minimum(plain.gap, sharp.gap).astype(value.dtype)
        proven = _Verdict(relative(gap), gap)
        # The estimate decides only where no further step would bring a proof.
        beyond_proof = (proven.error > tol) & (at_floor | (overdue & ~(sharp.informative | plain.informative)))
        verdict = tree.select(beyond_proof & (estimate <= tol), estimated, proven)
        return verdict._replace(error=jnp.where(beyond_proof, jnp.minimum(estimate, proven.error), verdict.error))


def _newton_step(
    f: Function, g: Function, point: smooth.Point, metric: PyTree, size: Array, tol: Any, exact: Any, give_up: Array
) -> tuple[PyTree, Array]:
    """The Newton step and the decrease that it predicts, given up once that exceeds `give_up`.

    With `exact`, the linear solve goes on to rounding level, as the dual point of a free entry needs.
    """
    x, gradient, eps = point.x, point.gradient, tree.epsilon(point.x)
    system = smooth.linearise(f, g, point, metric)
    steps, free = system.steps, system.prox_jacobian

    # prox(w) - x loses all digits below those of x. Along free directions they can be had another way.
    coarse = tree.sub(system.target, x)
    fine = tree.neg(tree.axpy(steps, gradient, g._shrinkage(system.pushed, steps)))
    move = tree.add(coarse, free(tree.sub(fine, coarse)))
    held = system.held(move)

    def outside_model(u: Array, d: Array, pinned: Array, grad: Array, s: Array, m: Array) -> Array:
        # Reaching a kink or a face gains in proportion to the distance, which no quadratic model sees.
        gain = (tree.abs2(pinned) - tree.abs2(d)) / s - tree.product(grad, d) - 8 * eps * jnp.abs(grad * u)
        # One step shared by entries of unlike units is too short to resolve the soft ones.
        return gain if g.separable else gain + tree.abs2(eps * u / s) / m

    penalty = g._inside_value(x)
    known = penalty - g._inside_value(system.target) - 8 * eps * jnp.abs(penalty)
    known = jnp.maximum(known + tree.total_of(outside_model, x, coarse, held, gradient, steps, metric), 0)

    # The damping makes a singular Hessian harmless, and turns the residual into a bound on what is left.
    damping = jnp.maximum(min(4 * eps, 5e-9), ~exact * jnp.clip(tol, 0, 0.1) ** 2.5).astype(size.dtype)
    damped = lambda u: tree.axpy(damping, tree.scale(metric, u), system.reduced(u))
    allowed = jnp.maximum(tol, eps) * size / _ESTIMATE_MARGIN
    limit = min(10 * tree.size(x) + 20, 10_000)

    def settled(state: Krylov) -> Array:
        return state.rho <= jnp.where(exact, eps**2 * size, damping * jnp.maximum(allowed / 4, state.decrease))

    def go_on(state: Krylov) -> Array:
        return ~settled(state) & (state.decrease < give_up) & (state.curvature > 0) & (state.steps < limit)

    result = krylov_solve(damped, system.right_side(move, held), system.precondition, go_on)
    left = jnp.minimum(result.rho / (2 * damping), size)
    unresolved = jnp.where(result.curvature > 0, left, 0)
    return tree.add(held, free(result.x)), (known + result.decrease + unresolved).astype(size.dtype)
