"""The certificate of a root: Newton's step, which the units of the residual do not affect, held against probes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree, when
from optjax.core.differences import linearised, value_and_jacobian
from optjax.linalg.square import Balanced, solve_by_products
from optjax.linops.base import dot
from optjax.optimality.accuracy import underflow
from optjax.optimality.report import Report, Restart

MOST_DENSE = 128  # unknowns for which the Jacobian is always formed
MARGIN = 4  # Newton's step is shorter than the error by the root's multiplicity
_BEYOND = 16  # so many steps on, the residual has grown again if there was a root, and not if there was a pole
_FAR = 1 / 32  # where a solver is stuck with Newton's step still this long beside x, no root is near
_HIDDEN = 1 / 4  # a residual of eps to this power times what is allowed is not searched for a softer direction


def flat_residual(problem: Any, like: PyTree) -> Callable[[Array], Array]:
    """The residual as a map of real vectors."""
    unravel = tree.ravel_real(like)[1]
    return lambda v: tree.ravel_real(problem.optimality_residual(unravel(v)))[0].astype(v.dtype)


class _Judgement(NamedTuple):
    error: Array  # relative
    step: Array  # the relative length of Newton's
    is_rounding: Array  # whether the rounding of x accounts for the residual
    restart: Restart | None  # at the end of that step, if the Jacobian was formed


class RootCertificate:
    """`of_map` says that the residual is `fn(x) - x`, which is rounded by a share of x whatever its slope."""

    def __init__(self, problem: Any, x0: PyTree, of_map: bool = False) -> None:
        self.problem = problem
        self.of_map = of_map
        self.eps = tree.epsilon(x0)
        self.blur = self.eps / 4 if of_map else 0.0
        self.residual = flat_residual(problem, x0)
        self.x0 = tree.ravel_real(x0)[0]

    def __call__(self, state: Any, tol: Any, last: Any = False) -> Report:
        x, unravel = tree.ravel_real(state.x)
        value = state.value if hasattr(state, "cached_products") else self.problem.value_inside(state.x)
        judge = self._by_entries if len(x) <= MOST_DENSE else self._by_norms
        found = judge(x, self.eps**0.5 if tol is None else tol, last)
        error, step = (jnp.fmin(number, 1).astype(value.dtype) + 0 * value for number in (found.error, found.step))
        no_root = (step > _FAR) & ~found.is_rounding
        report = Report(value, error, jnp.full_like(value, jnp.inf), step, costly=True, no_root=no_root)
        if found.restart is None:
            return report
        return report._replace(restart=found.restart._replace(x=unravel(found.restart.x)))

    def _blurred(self, residual: Array, x: Array) -> Array:
        """The residual of a map, with as much added as its rounding may have taken away."""
        if not self.of_map:
            return residual
        return residual + jnp.where(tree.vdot(residual, x) < 0, -self.blur, self.blur) * x

    def _by_entries(self, x: Array, tol: Any, last: Any) -> _Judgement:
        """Each entry beside its own size, or the size at which it would matter as much as the rest of an equation."""
        residual, columns = value_and_jacobian(self.residual, x, self.problem, by_rows=True)
        jacobian = jnp.where(jnp.isfinite(columns.T), columns.T, 0)
        balanced, sizes = Balanced.of(jacobian), jnp.abs(jacobian)
        inverse = balanced.basic_inverse()
        faint = underflow(x) / self.eps
        is_flat = jnp.max(sizes, axis=1) < faint

        def newton_step(x: Array, residual: Array) -> tuple[Array, Array, Array]:
            """Its relative length, the step, and the size of the terms of each equation."""
            step = -inverse(self._blurred(residual, x))
            terms = dot(sizes, jnp.abs(x))
            is_void = (terms == 0) & (residual == 0)  # it holds exactly, and gives no size
            shares = tree.ratio(sizes * jnp.abs(step), jnp.where(is_void, jnp.inf, terms)[:, None], sizes * step != 0)
            # What no step can mend must be rounding.
            noise = rounding.SUM * (self.eps * terms + self.blur * jnp.abs(x))
            spill = self.eps**0.5 * jnp.max(balanced.rows * (jnp.abs(residual) + noise)) / balanced.rows
            is_mended = jnp.abs(residual + dot(jacobian, step)) <= len(x) ** 0.5 * (noise + ~is_flat * spill)
            return jnp.max(jnp.where(is_mended[:, None], shares, jnp.inf)), step, terms

        # An entry of 0 has no size. If 0 itself passes, it may be a trace of its start, or rounding beside the others.
        peak, start_peak = tree.sums_and_peaks([], [jnp.abs(x), jnp.abs(self.x0)])
        start = jnp.where(self.x0 == 0, start_peak, jnp.abs(self.x0))
        beside_others = rounding.SOLVE * self.eps / jnp.maximum(tol, self.eps**0.75) * peak
        smallness = tree.ratio(jnp.abs(x), jnp.maximum(self.eps**0.5 * start, beside_others))
        snapped = jnp.where(MARGIN * smallness <= tol, 0, x)

        length, step, terms = newton_step(x, residual)
        nudge = tol * tree.probe(x) * jnp.maximum(start, peak)
        beyond = x + jnp.maximum(_BEYOND, tree.ratio(tol, length)) * step
        probes = jnp.stack([snapped, x + step, beyond, self.x0, x + nudge, x - nudge])
        at_snapped, at_step, at_beyond, at_start, *around = jax.lax.map(self.residual, probes)

        weights = tree.ratio(1, terms + dot(sizes, jnp.abs(step)))
        # An equation that is 0 all around x, but not at the start, has only underflowed or saturated.
        has_faded = is_flat & (jnp.maximum(*map(jnp.abs, around)) < faint) & (jnp.abs(at_start) > faint)
        weighted = [weights * jnp.abs(probed) for probed in (residual, at_step, at_beyond)]
        others = [jnp.where(snapped == 0, smallness, 0), has_faded.astype(x.dtype), jnp.abs(residual), terms]
        here, after, far, of_snapped, faded, largest_residual, largest_terms = tree.sums_and_peaks(
            [], weighted + others
        )
        at_zero = jnp.maximum(newton_step(snapped, at_snapped)[0], of_snapped)
        is_pole = (far < here / 2) & (at_zero >= length)
        shortest = jnp.fmin(length, at_zero)
        error = jnp.where((faded > 0) | is_pole, jnp.inf, MARGIN * shortest)
        is_rounding = largest_residual <= rounding.SOLVE * self.eps * largest_terms
        # A solver is helped only where Newton's method plainly converges.
        restart = Restart(x + step, is_wanted=after < here / _BEYOND, has_fallen=False, gradient=at_step)
        return _Judgement(error, shortest, is_rounding, restart)

    def _by_norms(self, x: Array, tol: Any, last: Any) -> _Judgement:
        """The whole step beside the whole of x."""
        residual, times, _ = linearised(self.residual, x, self.problem)
        size = tree.norm(x)
        from_start = self.eps**0.5 * tree.norm(self.x0)
        is_tiny = size <= tol * from_start
        is_origin = when(is_tiny, lambda _: ~jnp.any(self.residual(0 * x) != 0), jnp.asarray(False))

        push = self._blurred(residual, x)
        allowed = jnp.maximum(tol, 0) * size
        # The step that the residual would need if the Jacobian were as stiff in every direction as along it.
        rough = tree.ratio(tree.norm(push), tree.norm(times(tree.ratio(push, tree.norm(push)))))
        accuracy = jnp.clip(self.eps**_HIDDEN * tree.ratio(allowed, rough, 1), self.eps**0.5, 1 / 2)
        step, is_solved = solve_by_products(times, jnp.where(rough < allowed, push, 0), accuracy, allowed, self.of_map)
        length = jnp.where(jnp.any(push != 0), jnp.maximum(tree.norm(step), rough) / size, 0)
        if self.of_map:
            with_unseen = lambda length: jnp.maximum(length, self._unseen_scaling(x, residual, times))
            length = when(2 * length <= tol, with_unseen, length)
        length = jnp.where(is_origin, tree.ratio(size, from_start), length)

        is_rounding = lambda _: tree.norm(residual) <= rounding.SOLVE * self.eps * tree.norm(times(tree.probe(x) * x))
        error = jnp.where(is_solved | is_origin | (length >= tol), 2 * length, jnp.inf)
        return _Judgement(error, length, when(jnp.asarray(last), is_rounding, jnp.asarray(True)), None)

    def _unseen_scaling(self, x: Array, residual: Array, times: Callable[[Array], Array]) -> Array:
        """The share of x that rounding would hide. A rough solve overlooks it if other noise is larger."""
        size = tree.norm(x)
        is_homogeneous = tree.norm(self.residual(2 * x) - 2 * residual) <= 2 * self.eps * size  # any multiple will do
        return jnp.where(is_homogeneous, 0, jnp.fmin(self.blur * size / tree.norm(times(x)), _FAR))
