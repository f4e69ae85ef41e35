"""Judging and differentiating a point `(x, y)` of a splitting by its optimality conditions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.autodiff import partial_jvp
from optjax.core.control import when
from optjax.core.function import Function
from optjax.core.tree import PyTree
from optjax.linops.fixed_point import SaddleLinearisation
from optjax.linops.krylov import solve_to_rounding
from optjax.problems import smooth
from optjax.problems.base import Report
from optjax.problems.certificate import NOISE_FLOOR, relative_error
from optjax.problems.duality import Bound, duality_gap, has_dual
from optjax.problems.rays import is_infeasible, is_unbounded
from optjax.problems.splitting import Scaling, Splitting, equilibrate, restricts, total


def natural_steps(form: Splitting, scaling: Scaling, x: PyTree, y: PyTree, value: Array) -> tuple[PyTree, PyTree]:
    """Steps under which `x` and `y` weigh alike, whatever the units of the objective."""
    primal, dual = scaling.sizes(x, y)
    balance = jnp.minimum(jnp.sqrt(tree.ratio(dual, primal, jnp.inf)), tree.ratio(dual, jnp.abs(value), jnp.inf))
    # With no multiplier to go by, the tests take very long steps, which overlook nothing.
    least = jnp.finfo(balance.dtype).tiny ** 0.3
    return scaling.steps(form, jnp.where((balance > least) & (balance < jnp.inf), balance, least), 1.0)


class SaddleCertificate:
    """The examiner of a splitting, for states that keep `y` as their `multipliers`."""

    def __init__(self, form: Splitting, start: Any) -> None:
        self.form, self.x0, self.eps = form, (x0 := start.x), tree.epsilon(start.x)
        self.first_value = form.smooth(x0) + form.g._inside_value(x0) + form.h._inside_value(form.image(x0))
        self.scaling = getattr(start, "scaling", None) or equilibrate(form, x0, safe=False)
        # With no g, a smooth term that has a conjugate of its own takes that role, and no entry is left free.
        self.swapped = not form.g._summands() and form.smooth._outer() is form.smooth and bool(form.coupled.terms)
        self.g = form.smooth if self.swapped else form.g
        self.terms = [form.smooth] * (bool(form.smooth._summands()) and not self.swapped) + list(form.coupled.terms)
        self.has_dual = has_dual(total(self.terms), self.g)
        self.data_scale = total(self.terms)._data_scale(x0)

    def __call__(self, state: Any, tol: Any) -> Report:
        form, x, y, eps = self.form, state.x, state.multipliers, self.eps
        point, image = smooth.evaluate(form.smooth, x), form.image(x)
        gradient, penalty, coupled = (
            smooth.gradient(form.smooth, point),
            form.g._inside_value(x),
            form.h._inside_value(image),
        )
        value = point.loss + penalty + coupled
        # The start's size sets a floor, or a solution at 0 could never be near.
        reach = tree.tmap(lambda u, u0: jnp.sqrt(tree.abs2(u) + eps * tree.abs2(u0)), x, self.x0)
        primal_steps, dual_steps = natural_steps(form, self.scaling, reach, y, value)

        pull = tree.add(gradient, form.adjoint(y, x))
        x_next, next_penalty = form.g._prox_and_value(tree.axpy(tree.neg(primal_steps), pull, x), primal_steps)
        y_next, z = form.dual_step(y, image, dual_steps)
        move, slip = tree.sub(x_next, x), tree.sub(image, z)
        gain = penalty - next_penalty - tree.vdot(pull, move)
        # Beside a large x the move rounds away, though the force behind it has not gone.
        push = tree.scale(primal_steps, pull)
        exact = tree.neg(tree.add(push, form.g._shrinkage(tree.sub(x, push), primal_steps)))
        move = tree.tmap(
            lambda u, p, fine, coarse: jnp.where(jnp.abs(p) < jnp.abs(u), fine, coarse), x, push, exact, move
        )
        size = tree.vdot(reach, tree.divide(reach, primal_steps))
        moved, slipped = tree.vdot(move, tree.divide(move, primal_steps)), tree.vdot(slip, tree.scale(dual_steps, slip))
        stationarity = jnp.sqrt(tree.ratio(moved + slipped, size + jnp.abs(value), tree.ratio(moved, moved)))
        violation = self._violation(x, image, gradient)
        stationarity = jnp.maximum(stationarity, violation).astype(value.dtype)
        at_floor = stationarity <= NOISE_FLOOR * eps

        # The two complementarity gaps, and the dual residual over a distance as long as x.
        estimate = jnp.abs(gain) + jnp.sqrt(moved * size)
        slack = tree.total_of(lambda a, b: jnp.abs(a * b), y, slip)
        estimate += jnp.abs(coupled - form.h._inside_value(z)) + slack
        # An optimum of zero is judged against the terms that cancel in it.
        terms = tree.total_of(lambda u, grad, m: u * (jnp.abs(grad) + m * u), reach, gradient, self.scaling.curvatures)
        priced = tree.total_of(lambda a, b: jnp.abs(a * b), y, image)
        terms += jnp.abs(penalty) + jnp.abs(coupled) + priced
        terms += eps * jnp.abs(self.first_value)
        scale = terms if self.data_scale is None else jnp.where(self.data_scale > 0, self.data_scale, terms)
        relative = lambda error: relative_error(value, error, scale, eps, at_floor)
        error, gap = relative(2 * estimate), jnp.full_like(value, jnp.inf)

        refine = jnp.asarray(False)
        if self.has_dual:
            bound = self._bound(point, image, y, primal_steps)
            if tol is not None and not (self.swapped and form.smooth._summands()):
                refine = (error <= tol) & (relative(bound.gap) > tol)
                repair = lambda plain: self._repaired(plain, point, image, y, primal_steps, dual_steps)
                bound = when(refine, repair, bound)
            # The estimate decides only where no further step would bring a proof.
            proven = relative(bound.gap)
            estimated = (proven > (0 if tol is None else tol)) & (error < proven) & (~bound.informative | at_floor)
            hidden = False if tol is None else estimated & (error <= tol)
            error = jnp.where(estimated, error, proven)
            gap = jnp.where(hidden, jnp.inf, bound.gap + eps * (4 * jnp.abs(value) + priced)).astype(value.dtype)
        residual = jnp.maximum(stationarity, jnp.where(jnp.isinf(error), 1, error))
        report = Report(value, residual, gap, stationarity, refine, dual=y)
        if tol is None or not restricts(form.h):
            return report
        # An iterate outside the constraints can be below the optimum, which only the estimate sees.
        report = report._replace(residual=jnp.maximum(residual, jnp.minimum(relative(2 * slack), 1)))
        imbalance = tree.sub(form.adjoint(tree.sub(y_next, y), x), tree.add(gradient, tree.divide(move, primal_steps)))
        verdicts = lambda _: (
            is_infeasible(form, self.scaling, x_next, y_next, z, imbalance, value),
            is_unbounded(form, self.scaling, x, value, state.steps),
        )
        infeasible, unbounded = when(
            (report.residual > tol) & (state.steps > 0) & ((state.steps % 4 == 0) | (state.steps > 32)),
            verdicts,
            (jnp.asarray(False),) * 2,
        )
        return report._replace(infeasible=infeasible, unbounded=unbounded)

    def _violation(self, x: PyTree, image: PyTree, gradient: PyTree) -> Array:
        """How far `Kx` is outside the domain of `h`, relative to the size of its terms."""
        rows, columns, curvatures = self.scaling
        inside = self.form.h._enter_domain(image)
        outside = tree.sub(image, inside)
        # Where the solution is 0, the start and the pull of the loss say how small is small.
        floor = lambda u0, grad, m: self.eps * (tree.abs2(u0) + tree.abs2(tree.ratio(grad, m)))
        term = lambda u, u0, grad, m, c: c * (tree.abs2(u) + floor(u0, grad, m))
        size = tree.total_of(term, x, self.x0, gradient, curvatures, columns) + tree.vdot(
            inside, tree.scale(rows, inside)
        )
        return jnp.sqrt(tree.ratio(tree.vdot(outside, tree.scale(rows, outside)), size))

    def _bound(self, point: smooth.Point, image: PyTree, y: PyTree, steps: PyTree) -> Bound:
        """The duality gap of all the terms together, with `y` as the slope of the coupled ones."""
        lead = len(self.terms) - len(y)

        def together(first: PyTree, rest: tuple[PyTree, ...]) -> PyTree:
            parts = (first,) * lead + rest
            return parts[0] if len(parts) == 1 else parts

        loss = point.loss + self.form.h._inside_value(image)
        whole = smooth.Point(point.x, together(point.z, image), loss, None)
        metric = tree.spread(tree.tmap(jnp.reciprocal, steps), point.x)
        return duality_gap(total(self.terms), self.g, whole, metric, together(point.slope, y))

    def _repaired(
        self, plain: Bound, point: smooth.Point, image: PyTree, y: PyTree, steps: PyTree, dual_steps: PyTree
    ) -> Bound:
        """The gap after the least change of the multipliers that satisfies the entries which `g` leaves free."""
        form, x = self.form, point.x
        follow = jax.linearize(lambda z: form.dual_step(y, z, dual_steps)[0], image)[1]
        y = form.dual_step(y, image, dual_steps)[0]
        bend, hessian = smooth.outer_hessian(form.smooth, point), smooth.hessian(form.smooth, point)
        limited = jax.linearize(form.g._dual_project, tree.zeros_like(x))[1]
        free = lambda v: tree.sub(v, limited(v))
        system = lambda v: free(tree.add(hessian(free(v)), form.adjoint(follow(form.image(free(v))), x)))
        pull = tree.add(smooth.gradient(form.smooth, point), form.adjoint(y, x))
        shift = free(solve_to_rounding(system, tree.neg(free(pull)), lambda v: tree.scale(steps, v)))
        point = point._replace(slope=tree.add(point.slope, bend(form.smooth._image(shift))))
        sharp = self._bound(point, image, tree.add(y, follow(form.image(shift))), steps)
        return tree.select(sharp.gap < plain.gap, sharp, plain)


def saddle_tangents(
    form_of: Callable[[Any], Splitting], problem: Any, change: Any, x: PyTree, y: PyTree
) -> tuple[PyTree, PyTree, Array]:
    """How `x`, `y` and the optimal value move when `problem`, whose splitting is `form_of(problem)`, moves."""
    form = form_of(problem)
    fixed, *at = jax.lax.stop_gradient((form, x, y))
    scaling = equilibrate(fixed, at[0], safe=False)
    steps = _derivative_steps(fixed, scaling, *at)

    def field(form: Splitting, pair: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        gradient = smooth.gradient(form.smooth, smooth.evaluate(form.smooth, pair[0]))
        return tree.add(gradient, form.adjoint(pair[1], x)), tree.cast_like(tree.neg(form.image(pair[0])), y)

    def resolve(form: Splitting, pair: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        return form.g.prox(pair[0], steps[0]), form.dual_step(pair[1], tree.zeros_like(y), steps[1])[0]

    def advance(problem: Any) -> tuple[PyTree, PyTree]:
        form = form_of(problem)
        return resolve(form, tree.axpy(tree.neg(steps), field(form, (x, y)), (x, y)))

    here, jacobian = jax.linearize(lambda pair: field(form, pair), (x, y))
    system = SaddleLinearisation(lambda pair: resolve(form, pair), (x, y), here, jacobian, steps, None)

    def envelopes(problem: Any) -> Array:
        form = form_of(problem)
        pushed = tree.add(form.image(x), tree.divide(y, steps[1]))
        coupled = envelope(form.h, pushed, tree.tmap(jnp.reciprocal, steps[1]))
        return form.smooth(x) + envelope(form.g, system.pushed[0], steps[0]) + coupled

    return *system.solve(partial_jvp(advance, problem, change)), partial_jvp(envelopes, problem, change)


def _derivative_steps(form: Splitting, scaling: Scaling, x: PyTree, y: PyTree) -> tuple[PyTree, PyTree]:
    """Steps that tell active constraints from inactive ones, and that scale the linear system well."""
    primal, dual = scaling.sizes(x, y)
    balance = jnp.sqrt(tree.ratio(dual, primal))
    balance = jnp.where(tree.total(scaling.curvatures) > 0, jnp.maximum(balance, 0.1), balance)
    return scaling.steps(form, jnp.where(balance > 0, balance, 1), 1.0)


def envelope(g: Function, at: PyTree, steps: PyTree) -> Array:
    """The Moreau envelope, through which the optimal value is smooth even in the parameters of a set."""
    target, penalty = g._prox_and_value(at, steps)
    offset = tree.sub(target, at)
    return penalty + tree.vdot(offset, tree.divide(offset, steps)) / 2
