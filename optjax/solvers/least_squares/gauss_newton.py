"""The Gauss-Newton method for residuals r with Jacobian J:

x⁺ = x + t·argmin ‖r + Jd‖²/2 + g(x + d), for the first t of 1, 1/2, 1/4, ... that goes down enough
"""

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.core.rounding import power_of_two
from optjax.functions import caveats_in, is_convex
from optjax.optimality import smooth
from optjax.optimality.bounds import Inside
from optjax.problems import Composite
from optjax.solvers.base import Solver, State
from optjax.solvers.least_squares.jacobian import SQUARES, expand
from optjax.solvers.least_squares.model import least_damping, propose
from optjax.solvers.search.line_search import backtrack
from optjax.solvers.traits import Need, Traits

_can_be_searched = lambda problem: is_convex(problem.g) and not caveats_in(problem.g).lacks_value
_CONVEX = Need("a convex g with a value", _can_be_searched, "Use LevenbergMarquardt")
_SWING = 4 / 3  # beyond so many times the model's curvature, half a step does better than a whole one
_SHORT = 1 / 64  # a step that has to be cut to this comes from a Jacobian that is all but singular


class GaussNewtonState(State):
    damping: Array  # next to 0, unless searches fail


class GaussNewton(Solver, resumes=GaussNewtonState):
    """Undamped steps for `losses.Residuals`, with a backtracking search, and with bounds or a convex `g` if given.

        x⁺ = x + td,    d = argmin ‖r + Jd‖² / 2 + g(x + d)

    It solves a linear fit in one step. From a poor start `LevenbergMarquardt` is safer.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, solvers
        >>> line = losses.Residuals(lambda b: b[0] + b[1] * jnp.arange(3.0) - jnp.array([1.0, 2.0, 6.0]))
        >>> print(optjax.minimize(line, jnp.zeros(2), solver=solvers.GaussNewton()).x.round(2))
        [0.5 2.5]

    References:
        - Nocedal and Wright (2006). Numerical Optimization, second edition. Springer.
    """

    traits = Traits((*SQUARES, _CONVEX), solves_inside=True)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> GaussNewtonState:
        x = problem.g.enter_domain(x0)
        return GaussNewtonState(x, problem.value_inside(x), jnp.int32(0), jnp.zeros((), tree.real_dtype(x)))

    def update(self, problem: Composite, state: GaussNewtonState) -> GaussNewtonState:
        here, damping = expand(problem.f, state.x), jnp.maximum(state.damping, least_damping(state.damping))
        target, modelled, _ = propose(self, problem, state.x, here, here.lengths, damping)
        gradient, move = tree.ravel_real(state.x)[1](here.gradient), tree.sub(target, state.x)
        # Large residuals add curvature that the model lacks. Whole steps would then swing from side to side.
        met = tree.vdot(move, tree.sub(smooth.point_at(problem.f, target).gradient, gradient))
        excess = jax.lax.stop_gradient(jnp.nan_to_num(tree.ratio(met, 2 * (modelled - tree.vdot(move, gradient)))))
        target = tree.select(
            excess > _SWING, tree.axpy(1 / power_of_two(jnp.clip(excess, 2, 4)), move, state.x), target
        )
        start = smooth.Point(state.x, None, here.loss, gradient, gradient)
        point, length = backtrack(problem._replace(f=Inside(problem.f, None)), start, state.value, target, None)
        damping = jnp.where(length < _SHORT, jnp.minimum(damping / _SHORT, 1), damping * _SHORT**0.5)
        return GaussNewtonState(point.x, point.loss + problem.g.value_inside(point.x), state.steps + 1, damping)
