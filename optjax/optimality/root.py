"""The stopping test and the derivative of a problem whose solution is the zero of a residual.

The error of x is estimated by Newton's step, so the units of the residual do not matter.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree, when
from optjax.core.autodiff import partial_jvp
from optjax.core.differences import linearised, value_and_jacobian
from optjax.linalg.krylov import LEAST_NOISE, linear_solve
from optjax.linalg.least_norm import solve_dense_singular, unless_singular
from optjax.linalg.square import Balanced, solve_by_products
from optjax.linops.base import dot
from optjax.optimality.accuracy import default_tol, underflow
from optjax.optimality.report import Report

MOST_DENSE = 128  # unknowns for which the Jacobian is always formed
_MARGIN = 4  # Newton's step is shorter than the error by the root's multiplicity
_BEYOND = 16  # so many steps on, the residual has grown again if there was a root, and not if there was a pole
_FAR = 1 / 32  # where a solver is stuck with Newton's step still this long beside x, no root is near
_HIDDEN = 1 / 4  # a residual of eps to this power times what is allowed is not searched for a softer direction
_DERIVATIVE_SLACK = 4  # times a fixed point's relative residual, which is some 8 times below tol


def flat_residual(problem: Any, like: PyTree) -> Callable[[Array], Array]:
    """The residual as a map of real vectors."""
    unravel = tree.ravel_real(like)[1]
    return lambda v: tree.ravel_real(problem.optimality_residual(unravel(v)))[0].astype(v.dtype)


class RootTest:
    """`of_map` says that the residual is `fn(x) - x`, which is rounded by a share of x whatever its slope."""

    def __init__(self, problem: Any, x0: PyTree, of_map: bool = False) -> None:
        self.problem, self.of_map, self.eps = problem, of_map, tree.epsilon(x0)
        self.blur = of_map * self.eps / 4
        self.residual, self.x0 = flat_residual(problem, x0), tree.ravel_real(x0)[0]

    def __call__(self, state: Any, tol: Any, last: Any = False) -> Report:
        x, value = tree.ravel_real(state.x)[0], self.problem.value_inside(state.x)
        judge = self._by_entries if len(x) <= MOST_DENSE else self._by_norms
        error, step, r, times = judge(x, self.eps**0.5 if tol is None else tol)
        error, step = (jnp.fmin(number, 1).astype(value.dtype) + 0 * value for number in (error, step))

        rounding_of = lambda _: rounding.SOLVE * self.eps * tree.norm(times(tree.probe(x) * x))
        no_root = (step > _FAR) & (tree.norm(r) > when(jnp.asarray(last), rounding_of, jnp.full((), jnp.inf, x.dtype)))
        return Report(value, error, jnp.full_like(value, jnp.inf), step, costly=True, no_root=no_root)

    def _blurred(self, r: Array, x: Array) -> Array:
        return r + jnp.where(tree.vdot(r, x) < 0, -self.blur, self.blur) * x

    def _by_entries(self, x: Array, tol: Any) -> tuple[Array, Array, Array, Callable[[Array], Array]]:
        """Each entry beside its own size, or the size at which it would matter as much as the rest of an equation."""
        r, columns = value_and_jacobian(self.residual, x, self.problem, by_rows=True)
        J = jnp.where(jnp.isfinite(columns.T), columns.T, 0)
        balanced, sizes = Balanced.of(J), jnp.abs(J)
        inverse, is_flat = balanced.pseudo_inverse(), jnp.max(sizes, axis=1) < (faint := underflow(x) / self.eps)

        def relative_step(x: Array, r: Array) -> tuple[Array, Array]:
            terms, d = dot(sizes, jnp.abs(x)), -inverse(self._blurred(r, x))
            is_void = (terms == 0) & (r == 0)  # it holds exactly, and gives no size
            reach = jnp.min(tree.ratio(jnp.where(is_void, jnp.inf, terms)[:, None], sizes, jnp.inf), axis=0)
            # What no step can mend must be rounding.
            noise = rounding.SUM * (self.eps * terms + self.blur * jnp.abs(x))
            spill = self.eps**0.5 * jnp.max(balanced.rows * (jnp.abs(r) + noise)) / balanced.rows
            noise += ~is_flat * spill
            is_mended = jnp.all(jnp.abs(r + dot(J, d)) <= len(x) ** 0.5 * noise)
            return jnp.where(is_mended, jnp.max(tree.ratio(jnp.abs(d), reach, d != 0)), jnp.inf), d

        # An entry of 0 has no size. If 0 itself passes, it may be a trace of its start, or rounding beside the others.
        start, peak = jnp.where(self.x0 == 0, jnp.max(jnp.abs(self.x0)), jnp.abs(self.x0)), jnp.max(jnp.abs(x))
        lent = jnp.maximum(self.eps**0.5 * start, rounding.SOLVE * self.eps / jnp.maximum(tol, self.eps**0.75) * peak)
        (error, d), shares = relative_step(x, r), tree.ratio(jnp.abs(x), lent)
        snapped, nudge = jnp.where(_MARGIN * shares <= tol, 0, x), tol * tree.probe(x) * jnp.maximum(start, peak)
        beyond = x + jnp.maximum(_BEYOND, tree.ratio(tol, error)) * d
        at_snapped, at_beyond, at_start, *around = jax.lax.map(
            self.residual, jnp.stack([snapped, beyond, self.x0, x + nudge, x - nudge])
        )
        at_zero = jnp.maximum(relative_step(snapped, at_snapped)[0], jnp.max(jnp.where(snapped == 0, shares, 0)))
        weights = tree.ratio(1, dot(sizes, jnp.abs(x) + jnp.abs(d)))
        is_pole = jnp.max(weights * jnp.abs(at_beyond)) < jnp.max(weights * jnp.abs(r)) / 2
        # An equation that is 0 all around x, but not at the start, has only underflowed or saturated.
        has_faded = jnp.any(is_flat & (jnp.maximum(*map(jnp.abs, around)) < faint) & (jnp.abs(at_start) > faint))
        step = jnp.fmin(error, at_zero)
        is_false = has_faded | is_pole & (at_zero >= error)
        return jnp.where(is_false, jnp.inf, _MARGIN * step), step, r, lambda v: dot(J, v)

    def _by_norms(self, x: Array, tol: Any) -> tuple[Array, Array, Array, Callable[[Array], Array]]:
        """The whole step beside the whole of x."""
        r, times, _ = linearised(self.residual, x, self.problem)
        size, start, push = tree.norm(x), self.eps**0.5 * tree.norm(self.x0), self._blurred(r, x)
        is_origin = lambda _: (size <= tol * start) & ~jnp.any(self.residual(0 * x) != 0)
        at_zero = when(size <= tol * start, is_origin, jnp.asarray(False))
        allowed = jnp.maximum(tol, 0) * size
        # The step that the residual would need if the Jacobian were as stiff in every direction as along it.
        rough = tree.ratio(tree.norm(push), tree.norm(times(tree.ratio(push, tree.norm(push)))))
        accuracy = jnp.clip(self.eps**_HIDDEN * tree.ratio(allowed, rough, 1), self.eps**0.5, 1 / 2)
        d, is_solved = solve_by_products(times, jnp.where(rough < allowed, push, 0), accuracy, allowed, self.of_map)
        step = jnp.where(jnp.any(push != 0), jnp.maximum(tree.norm(d), rough) / size, 0)
        if self.of_map:
            step = when(2 * step <= tol, lambda step: jnp.maximum(step, self._unseen_scaling(x, r, times)), step)
        step = jnp.where(at_zero, tree.ratio(size, start), step)
        return jnp.where(is_solved | at_zero | (step >= tol), 2 * step, jnp.inf), step, r, times

    def _unseen_scaling(self, x: Array, r: Array, times: Callable[[Array], Array]) -> Array:
        """The share of x that rounding would hide. A rough solve overlooks it if other noise in `r` is larger."""
        size = tree.norm(x)
        is_homogeneous = tree.norm(self.residual(2 * x) - 2 * r) <= 2 * self.eps * size  # then any multiple will do
        return jnp.where(is_homogeneous, 0, jnp.fmin(self.blur * size / tree.norm(times(x)), _FAR))


def root_tangents(problem: Any, change: Any, x: PyTree, of_map: bool = False) -> PyTree:
    """How the root moves. Of many roots, by the shortest move. `of_map` is as for `RootTest`."""
    (entries, unravel), residual = tree.ravel_real(x), flat_residual(problem, x)
    push = lambda: -partial_jvp(lambda problem: flat_residual(problem, x)(entries), problem, change)
    if len(entries) <= MOST_DENSE:
        r, columns = value_and_jacobian(residual, entries, problem, by_rows=True)
        move = solve_dense_singular(columns.T, push())
        return unravel(move * jnp.where(_is_multiple(residual, entries, r, columns), jnp.nan, 1))
    r, times, _ = linearised(residual, entries, problem)
    accuracy: Any = max(rounding.PRODUCT * tree.epsilon(x), LEAST_NOISE)
    if of_map:  # a derivative need be no more accurate than the point at which it is taken was asked to be
        reached = jax.lax.stop_gradient(tree.ratio(tree.norm(r), tree.norm(entries)))
        accuracy = jnp.clip(_DERIVATIVE_SLACK * reached, accuracy, default_tol(x) / _MARGIN)
    adjoint = lambda y: jax.linear_transpose(times, entries)(y)[0]

    def any_solution(product: Callable[[Array], Array], b: Array) -> Array:
        found, is_solved = solve_by_products(product, b, accuracy, may_contract=of_map)
        return jnp.where(is_solved, found, jnp.nan)

    def forward(b: Array) -> Array:
        found = any_solution(times, b)
        # The shortest solution is the one in the range of the adjoint.
        pulled = adjoint(any_solution(adjoint, found))
        is_shortest = tree.norm(pulled - found) <= accuracy**0.5 * tree.norm(found)
        return unless_singular(times, adjoint, b, found, ~is_shortest)

    def backward(c: Array) -> Array:
        # Any solution gives the same derivative along a change that leaves a root.
        return unless_singular(adjoint, times, c, any_solution(adjoint, c), jnp.asarray(False))

    return unravel(linear_solve(times, push(), forward, backward))


def _is_multiple(residual: Callable[[Array], Array], x: Array, r: Array, columns: Array) -> Array:
    """Whether an equation has no slope and yet is not constant, as `x³` at 0. Such a root moves infinitely fast."""
    nudge = tree.epsilon(x) ** 0.25 * tree.probe(x) * (jnp.abs(x) + 1)
    has_slope = jnp.any(columns != 0, axis=0)
    return jnp.any(~has_slope & (residual(x + nudge) != r))
