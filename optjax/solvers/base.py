"""The solver protocol."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from optjax.core import Array, Module, PyTree, static, tree, when
from optjax.core.control import is_eager
from optjax.core.memory import bytes_in, require_room
from optjax.core.meshes import on_any_mesh
from optjax.core.meshes.manual import hides_values, is_manual
from optjax.functions import Function
from optjax.optimality import Evidence, Restart
from optjax.optimality.smooth import knows_units
from optjax.problems import Problem
from optjax.problems.base import captured
from optjax.problems.held import require_only_unknowns
from optjax.solvers.schedules import Stateful
from optjax.solvers.traits import Traits

_STATES = 2  # a step holds the old one and the new
_RESUMED_BY: dict[type, type["Solver"]] = {}


class State(Module):
    """The fields that the state of every built-in solver starts with."""

    x: PyTree
    value: Array  # the objective at x
    steps: Array  # updates so far, rejected trials included
    lacks_leaves: bool = static(default=False, kw_only=True, repr=False)  # those of a model that `solve` held fixed

    @property
    def cached_products(self) -> tuple[PyTree, ...]:
        """The loss's `Ax` and gradient at `x`, as far as they are kept exactly. They spare the driver passes."""
        return ()

    def moved_to(self, problem: Problem, x: PyTree, **fields: Any) -> Self:
        return self._replace(x=x, value=problem.value_inside(x), steps=self.steps + 1, **fields)


def _is_init(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapper(self: "Solver", problem: Problem, x0: PyTree = None, *, key: Array | None = None) -> Any:
        require_problem(problem)
        if (centring := getattr(problem, "centring", None)) is not None and centring.is_lost:
            raise ValueError(
                "the data have an offset that float32 cannot hold. solve centres them, but init cannot: "
                "subtract the offset first, or turn on jax_enable_x64"
            )
        require_only_unknowns(x0)
        x0 = problem.initial_point(x0)
        problem = problem.analysed(x0)
        require_needs(self, problem)
        jax.eval_shape(lambda x: problem.value_inside(x), x0)  # the loss's shape errors say the most

        def start() -> Any:
            if not isinstance(step := getattr(self, "step", None), Stateful):
                return method(self, problem, x0, key=key)
            return step.start(problem, method(self._replace(step=1.0), problem, x0, key=key))

        if is_eager():  # the arrays would be made before they could be measured
            _require_room(self, problem, x0, jax.eval_shape(start))
        state = start()
        _require_room(self, problem, x0, state)
        return state

    return wrapper


def _require_room(solver: "Solver", problem: Problem, x0: PyTree, state: Any) -> None:
    traits = solver.traits
    work = traits.dense_work(problem, x0) * tree.real_dtype(x0).itemsize
    what = f"{type(solver).__name__} on {tree.size(x0):,} unknowns"
    require_room(what, _STATES * bytes_in(state) + work, traits.leaner)


def _is_update(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapper(self: "Solver", problem: Problem, state: Any, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(step := getattr(self, "step", None), Stateful):
            return method(self, problem, state, *args, **kwargs)
        return step.advance(problem, state, lambda size, inner: method(self._replace(step=size), problem, inner))

    return wrapper


def _on_any_mesh(method: Callable[..., Any]) -> Callable[..., Any]:
    anywhere = on_any_mesh(method)

    @functools.wraps(method)
    def wrapper(self: "Solver", problem: Problem, *args: Any, **kwargs: Any) -> Any:
        if is_manual() and isinstance(problem, Problem) and hides_values((problem, self)):
            origin: Any = args[0] if args else kwargs.get("state", kwargs.get("x0"))
            x = origin.x if method.__name__ == "update" else problem.initial_point(origin)
            (problem, self, _), _ = captured(problem, self, x)
        return anywhere(self, problem, *args, **kwargs)

    return wrapper


class Solver(Module):
    """A method, as a pytree of its hyperparameters with two pure functions: the base of every solver.

    Subclass it with annotated fields and define `init` and `update`. The state is any pytree with an attribute `x`.
    Stopping, history and derivatives come from `optjax.solve`. With `resumes=MyState` among the class's arguments,
    `solve(problem, state=state)` finds the solver by itself, and builds it with no arguments.

    Example:
        >>> import jax
        >>> import optjax
        >>> from optjax import losses, solvers
        >>> class Iterate(optjax.Module):
        ...     x: jax.Array
        >>> class GradientDescent(solvers.Solver):
        ...     rate: float
        ...     def init(self, problem, x0, *, key=None):
        ...         return Iterate(x0)
        ...     def update(self, problem, state):
        ...         return Iterate(state.x - self.rate * jax.grad(problem.f)(state.x))
        >>> f = losses.Quadratic([[2.0, 1.0], [1.0, 2.0]], [-4.0, -5.0])
        >>> print(optjax.minimize(f, solver=GradientDescent(0.5)).x.round(2))
        [1. 2.]
    """

    @property
    def traits(self) -> Traits:
        """What it needs of a problem, and how it behaves. A subclass may set this as a class attribute."""
        return Traits()

    def __init_subclass__(cls, resumes: type | tuple[type, ...] = ()) -> None:
        super().__init_subclass__()
        _RESUMED_BY.update(dict.fromkeys(resumes if isinstance(resumes, tuple) else (resumes,), cls))
        for name, wrap in [("init", _is_init), ("update", _is_update)]:
            if name in vars(cls):
                setattr(cls, name, _on_any_mesh(wrap(vars(cls)[name])))

    def init(self, problem: Any, x0: PyTree = None, *, key: Array | None = None) -> Any:
        """Start the recurrence.

        Args:
            problem: what to solve.
            x0: the start; zeros by default, where the data fix the shape.
            key: a JAX random key, which only a randomised method needs.

        Returns:
            The state at `x0`.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define init")

    def update(self, problem: Any, state: Any) -> Any:
        """Take one step.

        Args:
            problem: the one that `init` got.
            state: the result of `init` or of the last `update`.

        Returns:
            The next state, with the same structure and dtypes.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define update")

    def _workspace(self, problem: Any) -> Any:
        """What `solve` should hand from step to step besides the state: a cache, which lanes share where they can."""
        return None

    def _update_in(self, problem: Any, state: Any, workspace: Any) -> tuple[Any, Any]:
        return self.update(problem, state), workspace

    def prepared_for(self, problem: Any, tol: Any, repeated: bool = False) -> Self:
        """The solver with what it can work out ahead of a solve to `tol`, or ahead of `repeated` ones of one loss."""
        return self

    def _preparer(self, problem: Any, members: Array | None) -> Callable[[Any], Self]:
        """`prepared_for`, for repeated solves of `problem` or of its folds. `members` has a row for each group."""
        return lambda fold: self.prepared_for(fold, 0.0, repeated=True)

    def resumed(self, problem: Any, state: Any) -> Any:
        """`state` as a start for `problem`, which may have other data. None leaves that to the driver."""
        return None

    def restarted(self, problem: Any, state: Any, restart: Restart, key: Array | None) -> Any:
        """The state to go on from after a failed test. By default a fresh one, at a point that the steps had missed."""

        def afresh(state: Any) -> Any:
            fresh = self.init(problem, restart.x, key=key_of(state, key))
            return fresh._replace(steps=state.steps) if hasattr(state, "cached_products") else fresh

        return when(restart.is_needed, afresh, state)

    def passes_taken(self, problem: Any, before: Any, after: Any) -> Any:
        """The work of one update in full gradients; NaN if an inner solve does not count its own."""
        return jnp.nan if self.traits.solves_inside else 1.0

    def may_be_done(self, problem: Any, state: Any) -> Any:
        """False where a test would be wasted. The driver overrules that now and then."""
        return True

    def evidence(self, problem: Any, state: Any) -> Evidence:
        """What it has already computed at `state`, and the problem's certificate can use."""
        return Evidence()

    def optimality_conditions(self, problem: Any, state: Any) -> Any:
        """A pytree with `solution_tangents`, if the method has learnt more of the solution than the problem can see."""
        return None

    def trace_callables(self, x: PyTree) -> Any:
        """Call the callables among the hyperparameters, so that they can be traced."""
        return [child.trace_callables(x) for child in self._flatten()[0] if hasattr(child, "trace_callables")]


def gradient_at(restart: Restart, f: Function) -> PyTree:
    """That of `f`, which spares a solver another copy of it. None unless that is all that a state keeps of `f`."""
    if restart.gradient is None or f.outer_function() is not f or knows_units(f, restart.x):
        return None
    return tree.ravel_real(restart.x)[1](restart.gradient)


def solver_of(state: Any) -> Solver | None:
    """The solver that has declared that it resumes such states, with its default hyperparameters."""
    maker = _RESUMED_BY.get(type(state))
    return None if maker is None else maker()


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a problem such as optjax.Composite(f, g), got {type(problem).__name__}. "
            "To minimise a function, call optjax.minimize(f, x0)"
        )


def require_needs(solver: Solver, problem: Problem, by_value: bool = False) -> None:
    """With `by_value`, only if a need reads numbers, which tracing would hide."""
    traits = solver.traits
    if (not by_value or any(need.by_value for need in traits.needs)) and (need := traits.unmet(problem)):
        raise TypeError(f"{type(solver).__name__} needs {need.what}, but got {problem!r}. {need.instead}")


def require_key(solver: Solver, key: Array | None) -> Array:
    """The key's raw numbers, which any checkpoint format can store."""
    if key is None:
        raise ValueError(f"{type(solver).__name__} is randomised, so it needs key=, such as jax.random.key(0)")
    if not hasattr(key, "dtype") or not (jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.shape == (2,)):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), got {key!r}")
    return jax.random.bits(key, (2,), jnp.uint32)


def key_of(state: Any, otherwise: Array | None) -> Array | None:
    """The random key that `state` keeps, if it keeps one."""
    if getattr(state, "key", None) is None:
        return otherwise
    return jax.random.wrap_key_data(state.key, impl="threefry2x32")


def step_key(state: Any) -> Array:
    """The key for the update that follows `state`."""
    return jax.random.fold_in(jax.random.wrap_key_data(state.key, impl="threefry2x32"), state.steps)
