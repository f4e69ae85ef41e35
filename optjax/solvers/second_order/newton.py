"""Newton's method, matrix-free. Each step minimises the quadratic model

    ⟨∇f(x), d⟩ + d·Hd/2 + g(x + d)

by conjugate gradients if `g` is smooth and by FISTA if not, and then searches along `d`.
"""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, static, tree
from optjax.core.checks import as_size
from optjax.core.control import repeat_while
from optjax.functions import Function, is_convex
from optjax.linalg.krylov import Krylov, krylov_start, krylov_step
from optjax.optimality import Restart, smooth
from optjax.problems import Composite
from optjax.solvers.base import Solver, State
from optjax.solvers.gradient.fista import FISTA
from optjax.solvers.gradient.proximal_point import run_inner
from optjax.solvers.roots import newton as roots
from optjax.solvers.roots.base import is_root
from optjax.solvers.search.line_search import backtrack, wolfe_step
from optjax.solvers.traits import COMPOSITE, SMOOTH_F, Need, Traits, objective

_CONVEX = Need("a convex g with a prox", lambda p: p.g.smooth or p.g.has_prox and is_convex(p.g), "Use FISTA")
_or_root = lambda need: need._replace(holds=lambda problem: is_root(problem) or need.holds(problem))
_NEEDS = (*map(_or_root, (COMPOSITE._replace(what="a Composite, a Root or a FixedPoint"), SMOOTH_F, _CONVEX)),)
_FORCING = 1e-4  # an inner solve gains at least this much, so that full steps are usual
_RELAX, _STIFFEN, _LEAST_DAMPING = 8, 4, 1e-3  # the damping falls faster than it rises, to regain Newton's rate
_STEPS_AN_ENTRY = 4  # of conjugate gradients, since rounding spoils finite termination


class _Taylor(Function):
    """The second-order expansion of `f` at a point, less its value there, plus a damping term."""

    f: Function
    point: smooth.Point
    metric: PyTree
    damping: Array

    is_quadratic = True

    def __call__(self, x: PyTree) -> Array:
        move = tree.sub(x, self.point.x)
        shift = self.f.linear_map(move)
        curvature = tree.vdot(shift, smooth.outer_hessian(self.f, self.point)(shift))
        damped = self.damping * tree.vdot(move, tree.scale(self.metric, move))
        return tree.vdot(self.point.gradient, move) + (curvature + damped) / 2

    def hessian_diagonal(self, x: PyTree) -> PyTree:
        return tree.scale(1 + self.damping, self.metric)


class NewtonState(State):
    weights: PyTree  # the entries' relative curvature, for a linear model
    damping: Array  # grows while full steps fail


class Newton(Solver, resumes=(NewtonState, roots.RootNewtonState)):
    """Newton-CG for a smooth objective, and proximal Newton when `g` has kinks. No Hessian is formed.

        x⁺ = x + td,    d = argmin ⟨∇f(x), d⟩ + d·Hd / 2 + g(x + d)

    The inner solve gets more accurate near the solution, so that convergence there is quadratic. A direction of
    negative curvature is followed downhill.

    It is also the default for a `Root`, with a line search, and damping where the Jacobian is singular. Beyond 128
    unknowns that is only multiplied by, unless the products gain too slowly and it is small enough to factorise.

    Args:
        inner_steps: the most products of an inner solve.

    Example:
        >>> import optjax
        >>> solution = optjax.solve(optjax.Root(lambda x: x**3 - 8), 1.0)
        >>> print(solution.method, solution.x.round(2))
        Newton 2.0

    References:
        - Dembo and Steihaug (1983). Truncated-Newton algorithms for large-scale unconstrained optimization.
          Mathematical Programming 26.
        - Lee, Sun and Saunders (2014). Proximal Newton-type methods for minimizing composite functions. SIAM Journal on
          Optimization 24.
        - Deuflhard (2004). Newton Methods for Nonlinear Problems: Affine Invariance and Adaptive Algorithms. Springer.
    """

    inner_steps: int = static()
    traits = Traits(_NEEDS, max_steps=2000, costly_steps=True, solves_inside=True, suits=is_root)

    def __init__(self, *, inner_steps: int = 300) -> None:
        self.inner_steps = as_size("inner_steps", inner_steps)

    def init(self, problem: Any, x0: PyTree = None, *, key: Array | None = None) -> Any:
        if is_root(problem):
            return roots.start(problem, x0)
        x = x0 if problem.g.smooth and not problem.g.has_prox else problem.g.enter_domain(x0)
        units = smooth.units(objective(problem) if problem.g.smooth else problem.f, x)
        damping = jnp.zeros((), tree.real_dtype(x))
        return NewtonState(x, problem.value_inside(x), jnp.int32(0), units.weights if units.known else None, damping)

    def restarted(self, problem: Any, state: Any, restart: Restart, key: Array | None) -> Any:
        if is_root(problem):
            return state.restarted(restart._replace(is_wanted=restart.is_needed))
        return super().restarted(problem, state, restart, key)

    def update(self, problem: Any, state: Any) -> Any:
        if is_root(problem):
            return roots.advance(problem, state)
        f = objective(problem) if problem.g.smooth else problem.f
        point = smooth.point_at(f, state.x)
        metric = smooth.local_metric(f, point, smooth.units(f, state.x, weights=state.weights))
        size = tree.vdot(state.x, tree.scale(metric, state.x)) + jnp.abs(state.value)
        if problem.g.smooth:
            point, length = wolfe_step(f, point, self._direction(f, point, metric, size))
            return state._replace(x=point.x, value=point.loss, steps=state.steps + 1)
        model = Composite(_Taylor(f, point, metric, state.damping), problem.g)
        target = run_inner(FISTA(), model, state.x, self.inner_steps, _FORCING)
        Ax = None if point.Ax is None else tree.add(point.Ax, f.linear_map(tree.sub(target, point.x)))
        point, length = backtrack(problem, point, state.value, target, Ax)
        x, value = point.x, point.loss + problem.g.value_inside(point.x)
        damping = jnp.where(length == 1, state.damping / _RELAX, jnp.maximum(_STIFFEN * state.damping, _LEAST_DAMPING))
        return state._replace(x=x, value=value, steps=state.steps + 1, damping=damping)

    def _direction(self, f: Function, point: smooth.Point, metric: PyTree, size: Array) -> PyTree:
        hessian, precondition = smooth.hessian(f, point), lambda v: tree.divide(v, metric)
        start = krylov_start(tree.zeros_like(point.x), tree.neg(point.gradient), precondition)
        # A relative error as small as the gradient itself makes the convergence quadratic.
        forcing = jnp.clip(tree.ratio(start.rho, size, 1), (rounding.ITERATION * tree.epsilon(point.x)) ** 2, _FORCING)

        def step(old: Krylov) -> Krylov:
            new = krylov_step(old, hessian, precondition)
            squared = tree.vdot(old.direction, tree.scale(metric, old.direction))
            flat = new.curvature <= rounding.SUM * tree.epsilon(point.x) * squared
            length = jnp.where(new.curvature < 0, tree.ratio(old.rho, -new.curvature), old.steps == 0)
            return tree.select(flat, new._replace(x=tree.axpy(length, old.direction, old.x), rho=0 * new.rho), new)

        most = min(self.inner_steps, _STEPS_AN_ENTRY * (tree.size(point.x) + 1))
        return repeat_while(lambda s: s.rho > forcing * start.rho, step, start, most).x
