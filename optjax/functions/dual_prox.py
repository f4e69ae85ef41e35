"""The prox of `h(Kx)` where no formula gives it, from the dual problem

    minimise ‖x - Kᴴu‖²/2 + h*(u),    prox = x - Kᴴu

by accelerated gradient steps, with a Newton step after every few that finishes it exactly. A direct solver, if one is
given, takes over where that is slow.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, Module, rounding, static, tree, when
from optjax.core.autodiff import partial_jvp
from optjax.core.modes import lenient
from optjax.core.momentum import extrapolate, points_uphill
from optjax.functions.base import Function
from optjax.linalg.fixed_point import Linearisation
from optjax.linops.base import LinearOperator

_STEPS_A_ROUND, _MOST_ROUNDS = 40, 500  # a round's steps cost about as much as its Newton step
_NEWTON_GAIN = 100  # a Newton step that gains less has not found the active set, and the momentum is worth more
_DEGENERATE = 0.6  # the power of eps that a degenerate problem still reaches


class Direct(NamedTuple):
    """A solver for one kind of dual problem."""

    solve: Callable[["DualProblem"], Array]
    patience: int = 0  # the rounds of steps to try first


class DualProblem(Module):
    K: LinearOperator
    conjugate: Function  # h*, with a prox
    x: Array
    step: Any  # at most 1/‖K‖²
    direct: Direct | None = static(default=None)

    def gradient(self, u: Array) -> Array:
        return self.K.apply(self.K.adjoint(u) - self.x)

    def advance(self, u: Array) -> Array:
        return self.conjugate.prox(u - self.step * self.gradient(u), self.step)

    def linearise(self, u: Array) -> Linearisation:
        hessian = lambda v: self.K.apply(self.K.adjoint(v))
        return Linearisation(lambda w: self.conjugate.prox(w, self.step), u, self.gradient(u), hessian, self.step, 1.0)


class _Search(NamedTuple):
    u: Array
    before: Array
    error: Array
    rounds: Array


@jax.custom_jvp
def solve_dual(problem: DualProblem) -> Array:
    """The dual solution, to rounding error unless the problem is degenerate; NaN if it is not even near."""
    direct, eps = problem.direct, tree.epsilon(problem.x)
    error: Callable[[Array], Array] = lambda u: tree.norm(problem.advance(u) - u)
    scale = jnp.sqrt(problem.step) * tree.norm(problem.x)
    attainable = lambda u: eps * (tree.norm(u) + scale)
    is_near = lambda u: error(u) <= rounding.PROJECTION * attainable(u) + eps**_DEGENERATE * scale
    if direct and not direct.patience:
        return jnp.where(is_near(u := direct.solve(problem)), u, jnp.nan)

    def accelerate(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        u, before = pair
        ahead = extrapolate(1, u, before)
        following = problem.advance(ahead)
        return following, jnp.where(points_uphill(ahead, following, u, 1), following, u)

    def round_(search: _Search) -> _Search:
        u, before = jax.lax.fori_loop(0, _STEPS_A_ROUND, accelerate, (search.u, search.before))
        system = problem.linearise(u)
        newton = problem.advance(u + system.newton_step())
        plain, sharp = tree.norm(system.target - u), error(newton)
        better = (sharp < plain / _NEWTON_GAIN) | (sharp <= attainable(u))
        rounds = search.rounds + 1
        return tree.select(better, _Search(newton, newton, sharp, rounds), _Search(u, before, plain, rounds))

    zero = jnp.zeros_like(problem.K.apply(problem.x))
    is_open = lambda search: search.error > 2 * attainable(search.u)
    go_on = lambda search: is_open(search) & (search.rounds < (direct.patience if direct else _MOST_ROUNDS))
    search = jax.lax.while_loop(go_on, round_, _Search(zero, zero, error(zero), jnp.int32(0)))
    u = when(is_open(search), lambda _: direct.solve(problem), search.u) if direct else search.u
    return jnp.where(is_near(u), u, jnp.nan)


@lenient
def _solve_dual_jvp(primals: tuple[DualProblem], tangents: tuple[DualProblem]) -> tuple[Array, Array]:
    u = solve_dual(*primals)
    return u, primals[0].linearise(u).solve(partial_jvp(lambda problem: problem.advance(u), *primals, *tangents))


solve_dual.defjvp(_solve_dual_jvp, symbolic_zeros=True)


def composed_prox(
    K: LinearOperator, conjugate: Function, x: Array, norm_squared: Any, refine: bool = False, direct: Any = None
) -> tuple[Array, Array]:
    """The prox of `h(Kx)` at step 1 and its multipliers, given `h*` and a bound on `‖K‖²`.

    `refine` spends one more linear solve to regain the digits that large multipliers cancel.
    """
    step = jax.lax.stop_gradient(1 / jnp.asarray(norm_squared, tree.real_dtype(x)))
    problem = DualProblem(K, conjugate, x, step, direct)
    u = solve_dual(problem)
    point = x - K.adjoint(u)
    if refine:
        point += _correction(*jax.lax.stop_gradient((problem, u, point)))
    return point, u


def _correction(problem: DualProblem, u: Array, point: Array) -> Array:
    """A Newton step whose residual is taken from the point, or 0 if it does not help."""
    K, h, step = problem.K, problem.conjugate.conjugate(), problem.step
    miss = lambda Ax: Ax - h.prox(Ax + u / step, 1 / step)
    residual = miss(K.apply(point))
    correction = -K.adjoint(problem.linearise(u).inverse(step * residual))
    return jnp.where(tree.norm(miss(K.apply(point + correction))) < tree.norm(residual), correction, 0)
