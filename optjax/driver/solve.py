"""The entry points: check the arguments, run the compiled solve, warn if it failed."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.core.batching import in_batches
from optjax.core.checks import as_choice, as_count, as_scalar, as_size, have_same_shapes, is_traced
from optjax.core.control import is_eager
from optjax.core.data.frames import check_entries, with_column_names
from optjax.core.meshes import on_any_mesh
from optjax.core.modes import lenient
from optjax.core.tracing.capture import is_users_class
from optjax.driver import derivatives, failures, own_classes
from optjax.driver.centred import centred, centred_start, moved_back
from optjax.driver.choice import choose
from optjax.driver.compiling import jit
from optjax.driver.eager import go_on
from optjax.driver.lean import run_lean
from optjax.driver.loop import Ending, Loop
from optjax.driver.progress import ProgressBar
from optjax.driver.solution import Code, Solution
from optjax.driver.warning import warn_unless_converged
from optjax.functions import Function, caveats_in
from optjax.optimality.accuracy import default_tol
from optjax.problems import Composite, Problem
from optjax.problems.base import captured, feature_names_of
from optjax.problems.held import Held
from optjax.solvers.base import Solver, require_needs, require_problem, solver_of
from optjax.solvers.least_squares.gram import direct_start

_DEFAULT_BUDGET = -1  # stands for the solver's own, in the same compiled code as any other max_steps
_MOST_STEPS = 2**31 - 1  # which an int32 can count
_RESUME_ROUNDINGS = 256  # running sums in a state drift by fewer, and other data by more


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
            steps are taken.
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
    names, (problem, centring) = feature_names_of(problem), centred(problem)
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
    is_named, solver = solver is not None, solver or solver_of(state)
    if solver is not None:
        require_needs(solver, problem, by_value=True)
    tol = default_tol(x0) if tol is None else as_scalar("tol", tol)
    budget = _DEFAULT_BUDGET if max_steps is None else as_count("max_steps", max_steps, 0)
    budget = budget if is_traced(budget) else min(budget, _MOST_STEPS)
    diff = diff if problem.has_one_solution else "unroll"
    length = as_size("max_steps", budget, _DEFAULT_BUDGET) if history or diff == "unroll" else None
    if not (problem.has_one_solution or history) and length is not None:
        # Steps past the last cost nothing, so one length serves every smaller max_steps without compiling.
        length = max(length, (solver or choose(problem, x0)[1]).traits.max_steps)

    def attempt(problem: Problem, solver: Solver | None, x0: PyTree, tol: Any, steps: Any, state: Any = None) -> Any:
        (problem, solver, _), outside = captured(problem, solver, x0)
        version = outside, own_classes.steps_summary(problem, solver, x0)
        steps = own_classes.unless_differentiated(outside, steps) if diff == "implicit" else steps
        can_go_on = length is None and not progress and is_eager() and float(tol) > 0
        mode = _Mode(diff, length, bool(history), bool(progress), is_named, version, is_lean=can_go_on)
        is_brief = lambda: not is_named and mode.diff == "implicit" and getattr(problem, "is_program", False)
        run = functools.partial(_solve, problem, solver, x0, is_brief=is_brief)
        solution, ending = run(state, key, tol, steps, mode=mode)
        if ending.was_lean and ending.is_doubted:
            solution = _searched(problem, solution, tol, version=version)
        if not (ending.was_lean and int(solution.status) == Code.STALLED):
            return solution, ending
        if not math.isfinite(solution.value):  # the ordinary loop keeps the last finite point, and names the cause
            return run(state, key, tol, steps, mode=mode._replace(is_lean=False))
        left = int(ending.budget) - int(solution.steps)
        rest, last = run(solution.state, key, tol, left, mode=mode._replace(is_lean=False))
        return rest._replace(steps=solution.steps + rest.steps), last._replace(budget=ending.budget)

    solution, ending = attempt(problem, solver, x0, tol, budget, state)
    if is_traced((solution, tol)) or (int(solution.status) == Code.CONVERGED and float(ending.ceiling) == math.inf):
        return solution
    if int(solution.status) == Code.NON_FINITE:
        problem.analysed(x0)  # on plain numbers this raises where sets have no point in common
        if solver is not None and any(need.by_value for need in solver.traits.needs):
            solver.init(problem, x0, key=key)  # and this where a need is met only for some starts
    if length is None and float(tol) > 0:
        solution = go_on(attempt, problem, solver, x0, tol, (solution, ending), max_steps is None)
    warn_unless_converged(problem, solution, tol)
    return solution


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


class _Mode(NamedTuple):
    """What a solve is compiled for."""

    diff: str
    length: int | None  # of the history, or of the steps to unroll
    history: bool
    progress: bool
    is_named: bool  # whether the user chose the solver
    version: Hashable
    is_lean: bool  # whether the solver may leave out its rare branches


@functools.partial(jit, static_argnames=("mode",))
def _solve(*arguments: Any, mode: _Mode) -> tuple[Solution, Ending]:
    with jax.default_matmul_precision("highest"):
        return on_any_mesh(functools.partial(_run, mode))(*arguments)


@functools.partial(jax.jit, static_argnames=("version",))
def _searched(problem: Problem, solution: Solution, tol: Any, version: Hashable) -> Solution:
    """The search that a lean solve leaves out."""

    def search(problem: Problem, solution: Solution, tol: Array) -> Solution:
        problem = problem.analysed(solution.x)
        return failures.unless_refuted(solution, failures.search_for_fall(problem, None, solution, tol))

    with jax.default_matmul_precision("highest"):
        return on_any_mesh(search)(problem, solution, tol)


def _run(mode: _Mode, problem: Problem, solver: Any, x0: PyTree, state: Any, key: Any, tol: Any, steps: Any) -> Any:
    problem = problem.analysed(x0)
    if not mode.is_named:
        problem, solver = choose(problem, x0, solver, unrolled=mode.diff == "unroll")
    require_needs(solver, problem)
    if mode.diff == "unroll" and not solver.traits.unrolls:
        raise TypeError(f'{type(solver).__name__} needs diff="implicit". To unroll, take FISTA, or Newton for a root')
    length: Any = solver.traits.max_steps if mode.length == _DEFAULT_BUDGET else mode.length
    is_budgeted = (steps != _DEFAULT_BUDGET) | (tol == 0)
    steps = jnp.where(steps == _DEFAULT_BUDGET, solver.traits.max_steps, steps).astype(jnp.int32)

    def begin(problem: Problem, solver: Solver, prepared: Solver, x0: PyTree, state: Any, key: Array | None) -> Any:
        return solver.init(problem, x0, key=key) if state is None else _resume(problem, solver, state, key, prepared)

    def iterate(problem: Problem, analysis: Any, tol: Array, steps: Array, solver: Solver, *origin: Any) -> Any:
        problem, bar = problem.analysed(None, analysis), ProgressBar(type(solver).__name__) if mode.progress else None
        prepared, (x0, state, key) = solver.prepared_for(problem, tol), origin
        if not mode.is_named and mode.diff == "implicit" and state is None:
            x0 = direct_start(problem, x0, (tol > 0) & (steps > 0))
        start = begin(problem, solver, prepared, x0, state, key)
        if mode.is_lean and not is_users_class(solver) and (lean := prepared._lean(problem)):
            return run_lean(problem, lean, start, tol, steps)
        return Loop(problem, prepared, start, tol, steps, bar).run(length if mode.history else None)

    def by_conditions(problem: Problem, analysis: Any, solver: Solver, found: Solution) -> dict[str, PyTree]:
        problem = problem.analysed(None, analysis)
        return _answer(problem, derivatives.implicit(problem, solver, found))

    def by_steps(problem: Problem, analysis: Any, solver: Solver, found: Solution, *origin: Any) -> dict[str, PyTree]:
        problem = problem.analysed(None, analysis)
        prepared = solver.prepared_for(problem, tol)
        replayed = derivatives.unrolled(problem, prepared, begin(problem, solver, prepared, *origin), found, length)
        return _answer(problem, replayed) | {"state": replayed.state}

    tol, origin = jax.lax.stop_gradient(tol), (x0, state, key)
    fixed, fixed_analysis, fixed_solver = jax.lax.stop_gradient((problem, problem.analysis, solver))
    lanes = None if mode.progress else solver.traits.lanes(problem, x0)
    arguments = fixed, fixed_analysis, tol, steps, fixed_solver, *jax.lax.stop_gradient(origin)
    # A user's solver may close over a value that is being differentiated.
    found, ending = jax.lax.stop_gradient(in_batches(iterate, lanes, *arguments))

    fixed = fixed.analysed(None, fixed_analysis)
    search = failures.search_for_fall(fixed, fixed_solver, found, tol)
    if ending.was_lean:
        ending = ending._replace(is_doubted=search is not None and search.is_needed)
    else:
        found = failures.unless_refuted(found, search)
    solution = failures.without_false_answer(found._replace(**_answer(fixed, found)))
    if caveats_in(problem).may_refuse:
        solution = failures.with_finite_iterate(solution, jax.lax.stop_gradient(x0))
    is_sound = failures.has_derivative(solution, is_budgeted)
    if mode.diff == "implicit":
        inputs: Any = problem, problem.analysis, fixed_solver, found
        solution = failures.with_derivatives(solution, by_conditions, inputs, is_sound)
    else:
        inputs = problem, problem.analysis, solver, found, *origin
        solution = failures.with_derivatives(solution, by_steps, inputs, is_sound)
    if caveats_in(problem).lacks_value:
        solution = solution._replace(value=solution.value * jnp.nan)
    return solution, ending


def _answer(problem: Problem, solution: Solution) -> dict[str, PyTree]:
    """The fields of `solution` that have derivatives, as the user gets them."""
    as_solved = {name: getattr(solution, name) for name in failures.ANSWER}
    return as_solved | problem.solution_fields(solution.x, solution.dual)


def _resume(problem: Problem, solver: Solver, state: Any, key: Array | None, prepared: Solver) -> Any:
    """`state`, or a fresh one at the same point if it was made for other data or parameters."""
    if getattr(state, "key", None) is not None:
        key = jax.random.wrap_key_data(state.key, impl="threefry2x32")
    fresh = solver.init(problem, state.x, key=key)
    if not have_same_shapes(fresh, state):
        raise ValueError(
            f"state is a {type(state).__name__} that does not fit {type(solver).__name__} on this problem: "
            "pass the solver that made it, or start from x0=state.x"
        )
    if (adapted := prepared.resumed(problem, state)) is not None:
        return adapted
    if not hasattr(state, "cached_products") or not problem.has_one_solution:
        return state

    # What the state keeps must match the problem, to within what rounding would change.
    def kept_at(x: PyTree) -> list[Array]:
        products = solver.init(problem, x, key=key).cached_products if state.cached_products else ()
        return jax.tree.leaves((problem.value_inside(x), products))

    slack = _RESUME_ROUNDINGS * tree.epsilon(state.x)
    stored, actual = jax.tree.leaves((state.value, state.cached_products)), kept_at(state.x)
    distance = lambda a, b: jnp.nan_to_num(tree.norm(a - b))
    rows = zip(stored, actual, kept_at(tree.scale(1 + slack, state.x)), strict=True)
    current = tree.every([distance(old, new) <= slack * tree.norm(new) + distance(at, new) for old, new, at in rows])
    return tree.tmap(lambda old, new: jnp.where(current, old, new).astype(new.dtype), state, fresh)
