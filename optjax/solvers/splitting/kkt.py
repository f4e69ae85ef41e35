"""A quadratic under linear equations, by solving its optimality conditions directly:

[H  Aᵀ] [x]   [-∇f(0)]
[A  0 ] [y] = [  b   ]
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.tree import PyTree
from optjax.optimality import smooth
from optjax.optimality.splitting import Scaling, equilibrate
from optjax.problems.constrained import Constrained
from optjax.solvers.base import Solver, State
from optjax.solvers.splitting.normal_equations import LARGEST_FACTOR
from optjax.solvers.traits import Need, Traits, objective


class KKTState(State):
    multipliers: PyTree
    factors: tuple[Array, Array]  # LU and pivots
    units: Array  # of the rows and columns of the matrix
    scaling: Scaling


def _is_direct(problem: Any) -> bool:
    return isinstance(problem, Constrained) and problem.ineq is None and objective(problem.objective).is_quadratic


def _is_small(problem: Any, x0: PyTree) -> bool:
    return tree.size((x0, jax.eval_shape(problem.analysis.splitting.image, x0))) <= LARGEST_FACTOR


_DIRECT = Need("a Constrained problem with a quadratic objective and equations only", _is_direct, "Use ADMM")


def _residual(problem: Any, x: PyTree, y: Array) -> tuple[PyTree, Array]:
    f = objective(problem.objective)
    pull = tree.add(smooth.gradient_at(f, x), problem.eq.linear_adjoint(y, x))
    return pull, problem.eq.linear_map(x) - problem.eq.limit


class KKT(Solver, resumes=KKTState):
    """One LU factorisation, exact to rounding. Redundant equations and a singular Hessian are allowed."""

    traits = Traits((_DIRECT,), max_steps=100, costly_steps=True, solves_inside=True, suits=_is_small)

    def init(self, problem: Any, x0: PyTree = None, *, key: Array | None = None) -> KKTState:
        form = problem.analysis.splitting
        y, value, scaling = (
            tree.zeros_like(problem.eq.linear_map(x0)),
            problem.value_inside(x0),
            equilibrate(form, x0, safe=False),
        )
        vector, unravel = tree.ravel((x0, y))
        matrix = jax.jacfwd(lambda v: tree.ravel(_residual(problem, *unravel(v)))[0].astype(v.dtype))(vector)
        balance = scaling.first_balance(form, x0, value)
        metric = smooth.positive(tree.axpy(balance, scaling.columns, scaling.curvatures))
        units = jnp.sqrt(tree.ravel((tree.tmap(jnp.reciprocal, metric), balance * scaling.rows[-1] + 0 * y))[0])
        # The shift makes the matrix regular. Refining on the true residual then removes its effect.
        shift = tree.epsilon(x0) ** 0.75 * jnp.where(jnp.arange(vector.size) < tree.size(x0), 1, -1).astype(units.dtype)
        factors = jax.scipy.linalg.lu_factor(units[:, None] * matrix * units + jnp.diag(shift))
        return KKTState(x0, value, jnp.int32(0), (y,), factors, units, scaling)

    def update(self, problem: Any, state: KKTState) -> KKTState:
        vector, unravel = tree.ravel((state.x, state.multipliers[0]))
        for _ in range(3):
            residual = tree.ravel(_residual(problem, *unravel(vector)))[0].astype(vector.dtype)
            vector -= state.units * jax.scipy.linalg.lu_solve(state.factors, state.units * residual)
        x, y = unravel(vector)
        return state._replace(x=x, value=problem.value_inside(x), steps=state.steps + 1, multipliers=(y,))
