"""The solver protocol, and the refusals that solvers share."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core.module import Module
from optjax.core.tree import PyTree
from optjax.functions.base import Function
from optjax.functions.penalty import Zero
from optjax.optimality.report import StoppingTest
from optjax.problems.base import Problem
from optjax.problems.composite import Composite

_RESUMED_BY: dict[type, type["Solver"]] = {}


class State(Module):
    """The fields that the state of every built-in solver starts with."""

    x: PyTree
    value: Array  # the objective at x
    steps: Array  # updates so far, rejected trials included

    @property
    def cached_products(self) -> tuple[PyTree, ...]:
        """The loss's image and gradient at `x`, as far as they are kept exactly. They spare the driver passes."""
        return ()


def _is_init(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapper(self: "Solver", problem: Problem, x0: PyTree = None, *, key: Array | None = None) -> Any:
        require_problem(problem)
        self._check(problem)
        x0 = problem.initial_point(x0)
        jax.eval_shape(lambda x: problem.value_inside(x), x0)  # the loss's shape errors say the most
        return method(self, problem, x0, key=key)

    return wrapper


class Solver(Module):
    """A method, as a pytree of its hyperparameters with two pure functions.

    Subclass it with annotated fields and define `init` and `update`. The state is any pytree with an
    attribute `x`. Stopping, history and derivatives come from `optjax.solve`.

    >>> class Iterate(optjax.Module):
    ...     x: jax.Array
    >>> class GradientDescent(solvers.Solver):
    ...     rate: float
    ...     def init(self, problem, x0, *, key=None):
    ...         return Iterate(x0)
    ...     def update(self, problem, state):
    ...         return Iterate(state.x - self.rate * jax.grad(problem.f)(state.x))
    >>> print(optjax.minimize(lambda x: (x - 3) ** 2, 0.0, solver=GradientDescent(0.5)).x)
    3.0
    """

    _max_steps = 20_000  # the driver's default
    _costly_steps = False  # whether a step costs so much that the driver should examine every one
    _wanders = False  # whether x can rest, or keep moving, without that saying how near the solution it is
    _solves_inside = False  # whether an update can hold a whole iterative or direct solve
    _unrolls = True  # whether reverse mode can differentiate an update

    def __init_subclass__(cls, resumes: type | tuple[type, ...] = ()) -> None:
        super().__init_subclass__()
        _RESUMED_BY.update(dict.fromkeys(resumes if isinstance(resumes, tuple) else (resumes,), cls))
        if "init" in vars(cls):
            cls.init = _is_init(vars(cls)["init"])  # type: ignore[method-assign]

    def init(self, problem: Any, x0: PyTree = None, *, key: Array | None = None) -> Any:
        """The state at `x0`. A randomised method needs `key`."""
        raise NotImplementedError(f"{type(self).__name__} does not define init")

    def update(self, problem: Any, state: Any) -> Any:
        """The state one step later, with the same structure and dtypes."""
        raise NotImplementedError(f"{type(self).__name__} does not define update")

    def _check(self, problem: Problem) -> None:
        """Raise if the problem lacks an ability that the method needs."""

    def prepared_for(self, problem: Any, tol: Any, repeated: bool = False) -> Self:
        """The solver with what it can work out ahead of a solve to `tol`, or ahead of `repeated` ones of one loss."""
        return self

    def passes_taken(self, problem: Any, before: Any, after: Any) -> Any:
        """The work of one update in full gradients; NaN if an inner solve does not count its own."""
        return jnp.nan if self._solves_inside else 1.0

    def may_be_done(self, problem: Any, state: Any) -> Any:
        """False where an examination would be wasted. It must be true now and then."""
        return True

    def stopping_test(self, problem: Any, start: Any) -> StoppingTest:
        """The problem's own judge, unless the method has a bound that the problem cannot know."""
        return problem.stopping_test(start)

    def trace_callables(self, x: PyTree) -> Any:
        """Call the callables among the hyperparameters, so that they can be traced."""
        return [child.trace_callables(x) for child in self._flatten()[0] if hasattr(child, "trace_callables")]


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


def refusal(solver: Solver, needs: str, instead: str) -> TypeError:
    return TypeError(f"{type(solver).__name__} needs {needs}. {instead}")


def require_composite(solver: Solver, problem: Problem, *, smooth: bool = True, prox: bool = True) -> Composite:
    if not isinstance(problem, Composite):
        needs = f"a Composite problem, but got {type(problem).__name__}"
        raise refusal(solver, needs, "Leave solver= out, and solve() picks one that fits")
    if smooth and not problem.f.smooth:
        needs = f"a smooth f, but {problem.f!r} has no gradient at some points"
        raise refusal(solver, needs, "Pass a penalty or a set as g, or use PrimalDual or Subgradient")
    if prox and not problem.g.has_prox:
        needs = f"the prox of g, but {problem.g!r} has none in closed form"
        raise refusal(solver, needs, "Add a smooth term to f instead, or use PrimalDual")
    return problem


def require_smooth(solver: Solver, problem: Problem, *, quadratic: bool = False) -> None:
    """For methods that take no prox, and so handle a smooth `g` as part of the loss."""
    composite = require_composite(solver, problem, prox=False)
    if not composite.g.smooth:
        raise refusal(
            solver, f"a smooth objective, but g is {composite.g!r}", "Use FISTA or Newton, which take its prox"
        )
    if quadratic and not objective(composite).is_quadratic:
        needs = f"a quadratic objective such as LeastSquares or Quadratic, but got {objective(composite)!r}"
        raise refusal(solver, needs, "Use LBFGS")


def require_key(solver: Solver, key: Array | None) -> Array:
    """The key's raw numbers, which any checkpoint format can store."""
    if key is None:
        raise ValueError(f"{type(solver).__name__} is randomised, so it needs key=, such as jax.random.key(0)")
    if not hasattr(key, "dtype") or not (jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.shape == (2,)):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), got {key!r}")
    return jax.random.bits(key, (2,), jnp.uint32)


def step_key(state: Any) -> Array:
    """The key for the update that follows `state`."""
    return jax.random.fold_in(jax.random.wrap_key_data(state.key, impl="threefry2x32"), state.steps)


def objective(problem: Composite) -> Function:
    return problem.f if is_unpenalised(problem) else problem.f + problem.g


def is_unpenalised(problem: Composite) -> bool:
    return isinstance(problem.g, Zero)
