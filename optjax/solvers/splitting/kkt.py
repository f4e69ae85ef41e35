"""A quadratic under linear equations, by solving its optimality conditions directly:

[H  Aᵀ] [x]   [-∇f(0)]
[A  0 ] [y] = [  b   ]
"""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.optimality import Scaling, equilibrate, smooth
from optjax.problems import Constrained
from optjax.solvers.base import Solver, State
from optjax.solvers.splitting.normal_equations import LARGEST_FACTOR
from optjax.solvers.traits import Need, Traits, objective

_SHIFT, _REFINEMENTS = 0.75, 3  # this power of eps makes the matrix regular, and a few refinements remove its effect


class KKTState(State):
    multipliers: PyTree
    factors: tuple[Array, Array]  # LU and pivots
    units: Array  # of the rows and columns of the matrix
    scaling: Scaling


def _is_direct(problem: Any) -> bool:
    return isinstance(problem, Constrained) and problem.ineq is None and objective(problem.objective).is_quadratic


def _is_small(problem: Any, x0: PyTree) -> bool:
    return tree.size((x0, jax.eval_shape(problem.analysis.splitting.forward, x0))) <= LARGEST_FACTOR


_DIRECT = Need("a Constrained problem with a quadratic objective and equations only", _is_direct, "Use ADMM")


def _residual(problem: Any, x: PyTree, y: Array) -> tuple[PyTree, Array]:
    f = objective(problem.objective)
    pull = tree.add(smooth.point_at(f, x).gradient, problem.eq.linear_adjoint(y, x))
    return pull, problem.eq.linear_map(x) - problem.eq.limit


class KKT(Solver, resumes=KKTState):
    """A quadratic under linear equations, by one LU factorisation that is refined to rounding error.

        Hx + Aᵀy = -∇f(0),    Ax = b

    Redundant equations and a singular Hessian are allowed.

    Example:
        >>> import optjax
        >>> from optjax import prox, solvers
        >>> problem = optjax.Constrained(prox.SquaredL2(), eq=([[1.0, 2.0]], [5.0]))
        >>> print(optjax.solve(problem, solver=solvers.KKT()).x.round(2))
        [1. 2.]

    References:
        - Nocedal and Wright (2006). Numerical Optimization, second edition. Springer.
    """

    traits = Traits(
        (_DIRECT,), max_steps=100, costly_steps=True, solves_inside=True, suits=_is_small, leaner="Use ADMM"
    )

    def init(self, problem: Any, x0: PyTree = None, *, key: Array | None = None) -> KKTState:
        form = problem.analysis.splitting
        y, value = tree.zeros_like(problem.eq.linear_map(x0)), problem.value_inside(x0)
        scaling = equilibrate(form, x0, safe=False)
        vector, unravel = tree.ravel((x0, y))
        matrix = jax.jacfwd(lambda v: tree.ravel(_residual(problem, *unravel(v)))[0].astype(v.dtype))(vector)
        balance = scaling.first_balance(form, x0, value)
        metric = smooth.positive(tree.axpy(balance, scaling.columns, scaling.curvatures))
        units = jnp.sqrt(tree.ravel((tree.reciprocal(metric), balance * scaling.rows[-1] + 0 * y))[0])
        signs = jnp.where(jnp.arange(vector.size) < tree.size(x0), 1, -1).astype(units.dtype)
        shift = jnp.diag(tree.epsilon(x0) ** _SHIFT * signs)
        factors = jax.scipy.linalg.lu_factor(units[:, None] * matrix * units + shift)
        return KKTState(x0, value, jnp.int32(0), (y,), factors, units, scaling)

    def update(self, problem: Any, state: KKTState) -> KKTState:
        vector, unravel = tree.ravel((state.x, state.multipliers[0]))
        for _ in range(_REFINEMENTS):
            residual = tree.ravel(_residual(problem, *unravel(vector)))[0].astype(vector.dtype)
            vector -= state.units * jax.scipy.linalg.lu_solve(state.factors, state.units * residual)
        x, y = unravel(vector)
        return state.moved_to(problem, x, multipliers=(y,))
