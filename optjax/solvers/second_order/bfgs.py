"""The dense BFGS method. After a Wolfe search along -H∇f has moved x by s and the gradient by y,

H⁺ = (I - syᵀ/s·y) H (I - ysᵀ/s·y) + ssᵀ/s·y
"""

import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.linops.base import dot
from optjax.optimality import smooth
from optjax.optimality.bounds import Inside
from optjax.problems import Composite
from optjax.solvers.base import Solver, State
from optjax.solvers.search.line_search import wolfe_step
from optjax.solvers.search.metric import first_measures, over_real_entries, reviewed
from optjax.solvers.traits import SMOOTH, Traits, objective


class BFGSState(State):
    gradient: Array  # this and H are over x as one real vector
    inverse_hessian: Array  # H, or 0 if it is to start afresh
    metric: PyTree  # the curvatures that H starts from


class BFGS(Solver, resumes=BFGSState):
    """A quasi-Newton method that keeps a whole inverse Hessian, for smooth objectives of up to some thousand entries.

        x⁺ = x - tH∇f(x),    H⁺ = (I - syᵀ / s·y) H (I - ysᵀ / s·y) + s sᵀ / s·y

    `s` is the last move and `y` the change of the gradient. It starts from the measured curvature of each entry, and
    converges superlinearly near a regular minimum.

    Example:
        >>> import optjax
        >>> from optjax import losses, solvers
        >>> f = losses.Quadratic([[2.0, 1.0], [1.0, 2.0]], [-4.0, -5.0])
        >>> print(optjax.minimize(f, solver=solvers.BFGS()).x.round(2))
        [1. 2.]

    References:
        - Nocedal and Wright (2006). Numerical Optimization, second edition. Springer.
    """

    traits = Traits(SMOOTH, dense_work=lambda problem, x0: 2 * tree.size(x0) ** 2, leaner="Use LBFGS")

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> BFGSState:
        point, metric = first_measures(objective(problem), x0)
        gradient = tree.ravel_real(point.gradient)[0]
        blank = jnp.zeros(2 * gradient.shape, gradient.dtype)
        return BFGSState(x0, point.loss, jnp.int32(0), gradient, blank, metric)

    def update(self, problem: Composite, state: BFGSState) -> BFGSState:
        f, is_fresh = objective(problem), state.inverse_hessian[0, 0] == 0
        metric = reviewed(f, state.x, state.metric, is_fresh)
        H = jnp.where(is_fresh, jnp.diag(1 / over_real_entries(metric, state.gradient)), state.inverse_hessian)
        unravel, direction = tree.ravel_real(state.x)[1], -dot(H, state.gradient)
        start = smooth.Point(state.x, None, state.value, unravel(state.gradient))
        point, length = wolfe_step(Inside(f, None), start, unravel(direction))

        gradient = tree.ravel_real(point.dual)[0]
        move, change = length * direction, gradient - state.gradient
        bend = tree.vdot(move, change)
        # Each factor is formed apart, since their expanded product cancels where H is far too large.
        weights = tree.ratio(move, bend)
        half = H - jnp.outer(dot(H, change), weights)
        learnt = half - jnp.outer(weights, dot(change, half) - move)
        usable = (bend > 0) & jnp.isfinite(jnp.sum(learnt))
        # A search that found nothing discredits H.
        H = jnp.where(usable, (learnt + learnt.T) / 2, length * H)
        return BFGSState(point.x, point.loss, state.steps + 1, gradient, H, metric)
