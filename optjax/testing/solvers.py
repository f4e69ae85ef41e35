"""Holding a solver against what the driver relies on."""

import warnings
from typing import Any

import chex
import jax

from optjax.core import PyTree, tree
from optjax.core.modes import lenient
from optjax.driver.solution import ConvergenceWarning, Solution
from optjax.driver.solve import solve
from optjax.optimality.accuracy import default_tol
from optjax.problems import Problem
from optjax.problems.base import captured
from optjax.solvers.base import Solver

_EAGER_ERROR = 1e-4  # relative: compiled code may round one update differently, in float32 too


@lenient
def check_solver(
    solver: Solver, problem: Problem, x0: PyTree = None, *, optimum: float | None = None, **options: Any
) -> Solution:
    """Hold a solver to what `solve` relies on, and raise an `AssertionError` that names the first promise it breaks.

    The state must keep its structure and dtypes, so that an update is traced once. The solve must converge, take the
    same steps as `update` does eagerly, and allow `vmap`.

    Args:
        solver: the method to check.
        problem: one that it should solve.
        x0: the start; zeros by default, where the data fix the shape.
        optimum: the optimal value from another source, to which the solution's must be as near as `tol` promises. By
            default that is not checked.
        **options: the keyword arguments of `optjax.solve`, such as `key` and `tol`.

    Returns:
        The `Solution`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, prox, solvers, testing
        >>> problem = optjax.Composite(losses.LeastSquares(jnp.eye(2), [3.0, 0.1]), prox.L1(0.5))
        >>> print(testing.check_solver(solvers.FISTA(), problem, optimum=1.2525).converged)
        True
    """
    x0, name = problem.initial_point(x0), type(solver).__name__
    start = jax.eval_shape(lambda x0: solver.init(problem, x0, key=options.get("key")), x0)
    if not hasattr(start, "x"):
        raise AssertionError(f"the state of {name} must have an attribute x")
    chex.assert_trees_all_equal_shapes_and_dtypes(start.x, x0, custom_message="state.x must be like x0")
    chex.clear_trace_counter()
    update = jax.jit(chex.assert_max_traces(lambda state: solver.update(problem, state), n=1))
    after = update.eval_shape(start)
    chex.assert_trees_all_equal_shapes_and_dtypes(
        after, start, custom_message="update must return a state like its own"
    )
    update.eval_shape(after)  # a weak type that turns strong would be traced again
    run = lambda **changes: solve(problem, x0, solver=solver, **(options | changes))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        solution, first, second = run(), run(tol=0, max_steps=1), run(tol=0, max_steps=2)
    if not solution.converged:
        raise AssertionError(f"{name} did not converge: {solution}")
    if optimum is not None:
        tol = options.get("tol") or default_tol(x0)
        chex.assert_trees_all_close(
            float(solution.value), optimum, rtol=tol, custom_message="the value must be optimal"
        )
    size = _EAGER_ERROR * float(tree.largest(tree.absolute(second.state.x)))
    traced = captured(problem, None, x0)[0][0].analysed(x0)  # as the driver hands it to the solver
    eager = solver.prepared_for(traced, 0.0).update(problem, first.state).x
    chex.assert_trees_all_close(eager, second.state.x, rtol=0, atol=size, custom_message="update must be pure")
    states = tree.tmap(lambda leaf: jax.ShapeDtypeStruct((2, *leaf.shape), leaf.dtype), start)
    jax.eval_shape(jax.vmap(lambda state: solver.update(problem, state)), states)
    return solution
