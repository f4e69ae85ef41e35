"""Solving a model on its centred data, and handing the answer back in the user's coordinates."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import PyTree, tree
from optjax.core.checks import is_traced
from optjax.driver.solution import Code, Solution, Status
from optjax.losses.centring import Centring
from optjax.optimality.accuracy import default_tol


def centred(problem: Any) -> tuple[Any, Centring | None]:
    """The problem to solve in its place, and the way back if that is another one."""
    if not isinstance(centring := getattr(problem, "centring", None), Centring):
        return problem, None
    return problem._replace(f=centring.applied(problem.f), centring=None), centring


def centred_start(problem: Any, centring: Centring, x0: PyTree) -> PyTree:
    if not isinstance(x0, tuple | list):
        return x0
    coef = problem.f.unpack(problem.initial_point(x0))[0]
    return centring.moved((coef, x0[1]), -1)


def exactly_back(centring: Centring, solution: Solution) -> Solution:
    """With the intercept as a NumPy array of float64. The solution is concrete, and may be a path."""
    coef, offset = solution.x
    if np.ndim(solution.value):
        return solution._replace(x=(coef, centring.intercepts_along(coef, offset)))
    return solution._replace(x=centring.moved(solution.x, 1))


def rounded_back(centring: Centring, problem: Any, solution: Solution, tol: Any) -> Solution:
    """With the intercept in the dtype of x, as it must be when it is traced. The rounding may cost more than `tol`."""
    x = tree.cast_like(centring.moved(solution.x, 1), solution.x)
    centring, problem, value = jax.lax.stop_gradient((centring, problem, solution.value))
    coef, offset = jax.lax.stop_gradient(solution.x)
    error = tree.epsilon(coef) * sum(map(abs, centring.intercept_parts(coef)))
    rise = jnp.fmax(problem.f((coef, offset + error)) - problem.f((coef, offset)), 0)
    residual = solution.residual + tree.ratio(rise, jnp.abs(value), jnp.where(rise > 0, jnp.inf, 0))
    is_lost = solution.converged & (residual > (default_tol(coef) if tol is None else tol))
    status = Status(jnp.where(is_lost, Code.STALLED, solution.status.code).astype(jnp.int32))
    verdict = {"converged": solution.converged & ~is_lost, "status": status, "residual": residual}
    return solution._replace(x=x, gap=solution.gap + rise, **verdict)


def moved_back(centring: Centring, problem: Any, solution: Solution, tol: Any) -> Solution:
    return rounded_back(centring, problem, solution, tol) if is_traced(solution) else exactly_back(centring, solution)
