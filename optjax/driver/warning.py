"""Telling an eager caller why a solve failed."""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import PyTree, tree
from optjax.core.warning import warn_caller
from optjax.driver.solution import Code, ConvergenceWarning, Solution, advice
from optjax.functions import caveats_in
from optjax.problems import Problem
from optjax.problems.base import captured

_NO_GRADIENT = (
    "The objective is finite at x, but its gradient is NaN or inf. A norm or a square root has no derivative at 0, "
    "even if it is squared afterwards: write jnp.sum(x**2) for jnp.linalg.norm(x)**2, pass a plain norm as g "
    "(prox.L2), or start away from 0. The unused branch of a jnp.where can do the same."
)
_NO_PROJECTION = "A projection is NaN too if the rows of its set nearly cancel: centre them, or use float64."


def warn_unless_converged(problem: Problem, solution: Solution, tol: Any) -> None:
    code = int(solution.status)
    if not has_failed(code, tol):
        return
    message = (
        f"{solution.method} did not converge: {solution.status} after {solution.steps} steps, "
        f"with residual {solution.residual:.1e} against tol {tol:.1e}. "
        f"{_advice_for(problem, solution)}"
    )
    warn(message)


def has_failed(code: Any, tol: Any) -> Any:
    """With `tol=0` the caller has asked for all the steps."""
    return (code != Code.CONVERGED) & ((code != Code.MAX_STEPS) | bool(tol is None or tol != 0))


def warn(message: str) -> None:
    warn_caller(message, ConvergenceWarning)


def _advice_for(problem: Problem, solution: Solution) -> str:
    usual = advice(solution.status)
    if int(solution.status) != Code.NON_FINITE:
        return usual
    if _lacks_gradient(problem, solution.state.x):
        return _NO_GRADIENT
    return f"{usual} {_NO_PROJECTION}" if caveats_in(problem).may_refuse else usual


def _lacks_gradient(problem: Problem, x: PyTree) -> bool:
    (problem, _, x), _ = captured(problem, None, x)
    value, gradient = jax.value_and_grad(problem.value_inside)(x)
    return bool(jnp.isfinite(value) & ~tree.every(tree.tmap(jnp.isfinite, gradient)))
