"""The entry points: check the arguments, run the compiled solve, warn if it failed."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax

from optjax.core import Array, PyTree
from optjax.core.checks import as_choice, as_count, as_scalar, as_size, is_traced
from optjax.core.data.frames import check_entries, with_column_names
from optjax.core.modes import lenient
from optjax.driver import own_classes, widening
from optjax.driver.centred import centred, centred_start, moved_back
from optjax.driver.choice import choose
from optjax.driver.compiling import worthwhile_optimisation
from optjax.driver.route import DEFAULT_BUDGET, Mode, compiled_solve
from optjax.driver.solution import Code, Solution
from optjax.driver.warning import warn_unless_converged
from optjax.functions import Function
from optjax.optimality.accuracy import default_tol
from optjax.problems import Composite, Problem
from optjax.problems.base import captured, feature_names_of
from optjax.problems.held import Held
from optjax.solvers.base import Solver, require_needs, require_problem, solver_of

_MOST_STEPS = 2**31 - 1  # which an int32 can count


@lenient
def solve(
    problem: Problem,
    x0: PyTree = None,
    *,
    solver: Solver | None = None,
    tol: float | Array | None = None,
    max_steps: int | None = None,
    key: Array | None = None,
    state: Any = None,
    diff: Literal["implicit", "unroll"] = "implicit",
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Solve a problem. The call can be jitted, vmapped and differentiated.

    Args:
        problem: what to solve, such as `Composite(f, g)` or one of `optjax.models`.
        x0: the start, a pytree of real or complex arrays. Zeros by default, where the data fix the shape. In a network,
            random keys, running statistics and functions are held as they are.
        solver: the method. By default one is chosen from the problem's structure.
        tol: the relative error to reach; by default 1e-6 in float64 and 1e-4 in float32. With 0, exactly `max_steps`
            steps are taken, and nothing is tested.
        max_steps: the most updates that this call makes; by default 20,000 for a first-order method, and as many again
            if an eager call has to finish in float64.
        key: a JAX random key, which only a randomised solver needs.
        state: the `state` of an earlier solution, to go on from there instead of from `x0`.
        diff: `"implicit"` differentiates the optimality conditions. `"unroll"` differentiates the steps taken, and so
            reaches `x0` and the solver's hyperparameters too.
        history: whether to record the value, residual and gap after each step.
        progress: whether to show a progress bar, also inside `jit`.

    Returns:
        A `Solution`. Check its `converged`: only an eager call warns if it is false.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, prox
        >>> problem = optjax.Composite(losses.LeastSquares(jnp.eye(2), [3.0, 0.1]), prox.L1(0.5))
        >>> print(optjax.solve(problem).x.round(2))
        [2. 0.]
    """
    require_problem(problem)
    as_choice("diff", diff, ("implicit", "unroll"))
    if state is not None and (isinstance(state, Solution) or not hasattr(state, "x")):
        raise TypeError(f"state must be a solver's state, such as solution.state, got {type(state).__name__}")
    check_entries(problem, "x0", x0)
    names = feature_names_of(problem)
    problem, centring = centred(problem)
    if centring is not None:
        x0 = centred_start(problem, centring, x0)
    problem = own_classes.with_plain_functions_as_callables(problem, solver)
    if x0 is None and getattr(state, "lacks_leaves", False):
        raise ValueError(
            "this state has only the unknowns of its model: pass the model as x0 too, for its other leaves"
        )
    state = _marked(state, lacks_leaves=False)
    if (held := Held.of(x0)) is not None:
        problem, x0 = held.taken_out_of(problem), held.removed(x0)
        if state is not None and jax.tree.structure(state.x) != held.free:  # it has more unknowns than there are
            x0, state = held.removed(state.x), None
    solution = _checked(problem, x0, solver, tol, max_steps, key, state, diff, history, progress)
    if centring is not None:
        solution = moved_back(centring, problem, solution, tol)
    if held is not None:
        solution = solution._replace(x=held.restored(solution.x), state=_marked(solution.state, lacks_leaves=True))
    return with_column_names(solution, names)


def _marked(state: Any, lacks_leaves: bool) -> Any:
    """The state of a user's solver has no such field."""
    return state._replace(lacks_leaves=lacks_leaves) if hasattr(state, "lacks_leaves") else state


def _checked(
    problem: Problem,
    x0: PyTree,
    solver: Solver | None,
    tol: Any,
    max_steps: int | None,
    key: Array | None,
    state: Any,
    diff: str,
    history: bool,
    progress: bool,
) -> Solution:
    x0 = problem.initial_point(x0 if state is None else state.x)
    if not isinstance(solver, Solver | None):
        raise TypeError(f"solver must be an instance such as solvers.FISTA(), got {solver!r}")
    is_named = solver is not None
    solver = solver or solver_of(state)
    if solver is not None:
        require_needs(solver, problem, by_value=True)
    tol = default_tol(x0) if tol is None else as_scalar("tol", tol)
    is_tested = is_traced(tol) or float(tol) > 0
    budget = DEFAULT_BUDGET if max_steps is None else as_count("max_steps", max_steps, 0)
    budget = budget if is_traced(budget) else min(budget, _MOST_STEPS)
    diff = diff if problem.has_one_solution else "unroll"
    length = as_size("max_steps", budget, DEFAULT_BUDGET) if history or diff == "unroll" else None
    if not (problem.has_one_solution or history) and length is not None:
        # Steps past the last cost nothing, so one length serves every smaller max_steps without compiling.
        length = max(length, (solver or choose(problem, x0)[1]).traits.max_steps)

    mode = Mode(diff, length, bool(history), bool(progress), is_named, is_tested, version=None)
    solution = _captured_solve(problem, solver, x0, tol, mode, key, budget, state)
    if is_traced((solution, tol)) or int(solution.status) == Code.CONVERGED:
        return solution
    if int(solution.status) == Code.NON_FINITE:
        _raise_any_known_cause(problem, solver, x0, key)
    steps_left = budget if max_steps is None else budget - int(solution.steps)
    if is_tested and length is None and steps_left != 0:
        solve_again = functools.partial(_captured_solve, mode=mode, key=key, budget=steps_left)
        solution = widening.finish(solve_again, problem, solver, x0, float(tol), solution)
    warn_unless_converged(problem, solution, tol)
    return solution


def _captured_solve(
    problem: Problem, solver: Any, x0: PyTree, tol: Any, mode: Mode, key: Array | None, budget: Any, state: Any = None
) -> Solution:
    (problem, solver, _), outside = captured(problem, solver, x0)
    mode = mode._replace(version=(outside, own_classes.steps_summary(problem, solver, x0)))
    if mode.diff == "implicit":
        budget = own_classes.unless_differentiated(outside, budget)
    takes_few_steps = not mode.is_named and mode.diff == "implicit" and getattr(problem, "is_program", False)
    optimisation = functools.partial(worthwhile_optimisation, problem, x0, (solver, state), takes_few_steps)
    return compiled_solve(problem, solver, x0, state, key, tol, budget, optimisation=optimisation, mode=mode)


def _raise_any_known_cause(problem: Problem, solver: Solver | None, x0: PyTree, key: Array | None) -> None:
    """Some checks can raise only on plain numbers: that sets have a point in common, or that a start suits a solver."""
    problem.analysed(x0)
    if solver is not None and any(need.by_value for need in solver.traits.needs):
        solver.init(problem, x0, key=key)


def minimize(
    f: Function | Callable[[PyTree], Any], x0: PyTree = None, g: Function | None = None, **options: Any
) -> Solution:
    """Minimise a loss plus a penalty or a constraint: short for `solve(Composite(f, g), x0, **options)`.

        min_x f(x) + g(x)

    Args:
        f: the loss: any JAX function from `x` to a number, or one of `optjax.losses`.
        x0: the start, a pytree of real or complex arrays. Zeros by default, where the data of `f` fix the shape.
        g: a penalty from `optjax.prox` or a set from `optjax.sets`; by default none.
        **options: the keyword arguments of `solve`, such as `solver`, `tol` and `max_steps`.

    Returns:
        A `Solution`. Check its `converged`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import sets
        >>> print(optjax.minimize(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2), sets.Box(0, 1)).x)
        [1. 1.]
    """
    if isinstance(f, Problem):
        raise TypeError("f is a whole problem: pass it to optjax.solve")
    if isinstance(x0, Function):
        raise TypeError("x0 is a function: the order is minimize(f, x0, g), or write minimize(f, g=g)")
    return solve(Composite(f, g), x0, **options)
