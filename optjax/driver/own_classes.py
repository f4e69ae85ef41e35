"""Users' own classes, whose methods can read values that are not among their fields."""

import functools
import inspect
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree
from optjax.core.autodiff import is_zero
from optjax.core.module import ByIdentity, built_in_base, modules_in
from optjax.core.tracing.capture import Outside, UserCallable, is_users_class
from optjax.core.tracing.fingerprint import fingerprint
from optjax.functions import Function
from optjax.functions.closure import Closure
from optjax.problems import Problem
from optjax.problems.consensus import Blocks

_HIDDEN_FROM_DERIVATIVE = (
    "the solution cannot be differentiated in a value that a method of your own class reads from outside. Make the "
    "value an annotated field of the class, or write the loss as a callable and the operator as linops.MatrixFree. "
    "If no derivative in it is wanted, put jax.lax.stop_gradient on it"
)
_ABILITIES = frozenset(name for name in dir(Function) if not name.startswith("_"))


def _is_only_a_value(node: Any) -> bool:
    if not isinstance(node, Function) or built_in_base(type(node)) is not Function:
        return False
    own_classes = (kind for kind in type(node).__mro__ if kind not in Function.__mro__)
    return all(_ABILITIES.isdisjoint(vars(kind)) for kind in own_classes)


def with_plain_functions_as_callables(problem: Problem, solver: Any) -> Problem:
    """A function that offers nothing but its value is a callable, and as one its closure can be captured."""
    # A problem or a solver of the user's may read the function's fields, and the blocks of a consensus are batched.
    if is_users_class(problem) or any(map(is_users_class, modules_in(solver))):
        return problem
    is_leaf = lambda node: _is_only_a_value(node) or isinstance(node, Blocks)
    if not any(map(_is_only_a_value, jax.tree.leaves(problem, is_leaf=is_leaf))):
        return problem
    return jax.tree.map(lambda node: _as_callable(node) if _is_only_a_value(node) else node, problem, is_leaf=is_leaf)


def _as_callable(f: Function) -> Function:
    as_written = inspect.unwrap(type(f).__call__)  # the wrapper would make arrays of the leaves that a network holds
    call = functools.partial(as_written, f)
    call.__name__ = type(f).__name__  # type: ignore[attr-defined]
    return Closure(UserCallable("f", call))


def steps_summary(problem: Problem, solver: Any, x0: PyTree) -> Hashable:
    """Changes when a variable does that the solver's steps read, if they run a user's code that is not captured."""

    def is_opaque(module: Any) -> bool:
        return is_users_class(module) or any(isinstance(field, ByIdentity) for field in module._flatten()[1])

    def first_step(problem: Problem, solver: Any, x0: PyTree) -> Any:
        problem = problem.analysed(x0)
        start = solver.init(problem, x0, key=jax.random.key(0))
        return solver.prepared_for(problem, 0.0).update(problem, start)

    if not any(map(is_opaque, modules_in(solver))):
        return None
    return fingerprint(jax.make_jaxpr(first_step)(problem, solver, x0), order=0)


def unless_differentiated(outside: Outside | None, steps: Any) -> Any:
    """`steps`, or an error once a derivative is taken in an outside value, which the implicit one would miss."""
    if outside is None or not outside.traced:
        return steps
    return _guarded(jnp.asarray(steps), [value.target for value in outside.traced])


@jax.custom_jvp
def _guarded(steps: Array, hidden: list[Array]) -> Array:
    return steps


def _guarded_jvp(primals: tuple[Array, list[Array]], tangents: tuple[Any, list[Any]]) -> tuple[Array, Any]:
    if not all(map(is_zero, tangents[1])):
        raise TypeError(_HIDDEN_FROM_DERIVATIVE)
    return primals[0], tangents[0]


_guarded.defjvp(_guarded_jvp, symbolic_zeros=True)
