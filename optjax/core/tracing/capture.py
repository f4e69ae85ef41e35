"""Users' callables as pytrees whose leaves are the values that they capture.

JAX caches compiled code by the identity of a function, which goes stale when a captured variable
changes and misses when an equal lambda is written again. So each solve traces the callable afresh,
lifts what it captured into leaves, and keys the compiled code on what the trace computes.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from optjax.core.meshes.manual import Axes, is_manual, retyped, varying_axes
from optjax.core.modes import users_rules
from optjax.core.module import ByIdentity, Module, built_in_base, modules_in, static, substitute
from optjax.core.tracing.degree import polynomial_degree
from optjax.core.tracing.fingerprint import abstract, equations_in, fingerprint, untried_rules
from optjax.core.tracing.mesh_types import collective_axes_of, on_own_mesh, output_axes_of
from optjax.core.tracing.opening import hides_data, on_copies_of_refs, opened
from optjax.core.tracing.reverse import lacks_reverse_mode, traced_backwards

T = TypeVar("T")


class UserCallable(Module):
    """A callable held by a function, operator or solver. `capture` turns it into a `Captured`."""

    fn: ByIdentity = static()
    degree = math.inf  # unknown until it is traced
    is_forward_only = False  # the same
    hides_values = True  # those that it captures

    def __init__(self, name: str, fn: Callable[..., Any]) -> None:
        if not callable(fn):
            raise TypeError(f"{name} must be callable, got {type(fn).__name__}")
        self.fn = ByIdentity(fn)

    def __call__(self, *args: Any) -> Any:
        try:
            with users_rules(self.fn.target):
                return self.fn.target(*args)
        except jax.errors.JAXTypeError as error:
            error.add_note(f"optjax traces {self!r}: write it with jax.numpy, and with jnp.where in place of if.")
            raise
        except TypeError as error:
            if error.__traceback__ and error.__traceback__.tb_next is None:  # the call itself did not fit
                error.add_note(f"optjax passes {len(args)} argument(s). Capture the others: lambda x: f(x, data).")
            raise

    def __repr__(self) -> str:
        return getattr(self.fn.target, "__name__", type(self.fn.target).__name__)


class _Program:
    """A jaxpr of `(captured values, arguments)`, equal to any other that computes the same."""

    def __init__(self, jaxpr: Jaxpr, arguments: Any, output: Any, is_constant: bool) -> None:
        """`is_constant` says that no derivative can be asked for in the captured values."""
        self.jaxpr, self.output, self.argument_count = jaxpr, output, arguments.num_leaves
        rules: Hashable = untried_rules(jaxpr)
        if rules and is_constant and (backwards := traced_backwards(jaxpr, self.argument_count)):
            rules = fingerprint(backwards)  # which shows them as a solve runs them
        self.key: Hashable = fingerprint(jaxpr), rules, arguments, output
        self.hash = hash(self.key)

    @functools.cached_property
    def is_forward_only(self) -> bool:
        return lacks_reverse_mode(self.jaxpr, self.argument_count)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key


class Captured(Module):
    """A callable traced for one set of argument shapes."""

    values: list[Any]
    program: _Program = static(repr=False)

    @property
    def degree(self) -> float:
        """As a polynomial in its first argument, a single array; `inf` if it may be none."""
        jaxpr = self.program.jaxpr
        return max(polynomial_degree(jaxpr, [float(i == len(self.values)) for i in range(len(jaxpr.invars))]))

    @property
    def is_forward_only(self) -> bool:
        """Whether `jax.jacfwd` can differentiate it and `jax.grad` cannot, as for a `while_loop`."""
        return self.program.is_forward_only

    @property
    def operations(self) -> int:
        """How many it holds, which stands for the time that it takes to compile."""
        return sum(1 for _ in equations_in(self.program.jaxpr))

    @property
    def largest_result(self) -> int:
        """The most entries that one of its operations computes. The compiler folds a transpose into a product."""
        equations = (e for e in equations_in(self.program.jaxpr) if e.primitive.name != "transpose")
        return max((getattr(result.aval, "size", 0) for e in equations for result in e.outvars), default=0)

    @property
    def output_axes(self) -> Axes:
        """The manual mesh axes along which its result differs between devices."""
        return output_axes_of(self.program.jaxpr)

    @property
    def collective_axes(self) -> Axes:
        return collective_axes_of(self.program.jaxpr)

    def __call__(self, *args: Any) -> Any:
        jaxpr = self.program.jaxpr
        pairs = zip([*self.values, *jax.tree.leaves(args)], jaxpr.invars, strict=True)
        inputs = [_cast(value, variable.aval) for value, variable in pairs]
        return self.program.output.unflatten(on_own_mesh(jaxpr, inputs))


def _cast(value: Any, aval: Any) -> Any:
    return value if jax.typeof(value).dtype == aval.dtype else jnp.asarray(value, aval.dtype)


def _closed(fn: UserCallable, args: tuple[Any, ...]) -> tuple[Any, Any]:
    """The closed jaxpr, with all of its data among its constants, and the shapes of its result."""
    shapes = jax.tree.map(lambda leaf: abstract(jax.typeof(leaf)), args)
    closed, output = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*shapes)
    if is_manual() and (axes := output_axes_of(closed.jaxpr)):
        # Each device has a problem of its own. For a shared x, the gradients of all would be added up.
        spread = lambda leaf: retyped(leaf, axes)
        closed = jax.make_jaxpr(lambda *args: fn(*jax.tree.map(spread, args)))(*shapes)
    if hides_data(closed):
        closed = jax.make_jaxpr(functools.partial(opened, closed))(jax.tree.leaves(shapes))
    return closed, output


def _trace(fn: UserCallable, args: tuple[Any, ...]) -> Captured:
    closed, output = _closed(fn, args)
    variables, values = list(closed.jaxpr.constvars), list(closed.consts)

    def lift(value: Any, aval: Any) -> Var:
        variables.append(Var(aval))
        values.append(value)
        return variables[-1]

    def lifted(equation: Any) -> Any:
        name = equation.primitive.name
        if name == "pow":  # a constant exponent is left in place, where the compiler turns the power into products
            return equation
        # An integer that meets x may be an index, which the compiler should know.
        is_data = all(isinstance(atom, Literal) or atom in data for atom in equation.invars)
        equation = _with_data_as_start(equation) if name == "slice" and is_data else equation
        data.update(equation.outvars * is_data)
        is_number = lambda aval: aval.shape or jnp.issubdtype(aval.dtype, jnp.inexact) or is_data or name == "jit"
        is_lifted = lambda atom: isinstance(atom, Literal) and is_number(atom.aval)
        return equation.replace(invars=[lift(a.val, a.aval) if is_lifted(a) else a for a in equation.invars])

    data = set(variables)
    equations = [*map(lifted, closed.jaxpr.eqns)]
    inputs = [*variables, *closed.jaxpr.invars]
    debug_info = closed.jaxpr.debug_info._replace(arg_names=("",) * len(inputs))
    jaxpr = Jaxpr([], inputs, closed.jaxpr.outvars, equations, closed.jaxpr.effects, debug_info)
    jaxpr = on_copies_of_refs(jaxpr, values)
    is_constant = not any(isinstance(value, jax.core.Tracer) for value in values)
    return Captured(values, _Program(jaxpr, jax.tree.structure(args), jax.tree.structure(output), is_constant))


def _with_data_as_start(equation: Any) -> Any:
    """A small slice of unsharded data as a dynamic one, so that `rows[k]` is one program for every k."""
    starts, whole, part = equation.params["start_indices"], equation.invars[0].aval, equation.outvars[0].aval
    if (
        not 0 < 2 * part.size <= whole.size
        or set(equation.params["strides"] or ()) - {1}
        or whole.sharding.mesh.axis_names
    ):
        return equation
    cut = lambda array: jax.lax.dynamic_slice(array, [*map(np.int32, starts)], part.shape, allow_negative_indices=False)
    dynamic, *others = jax.make_jaxpr(cut)(abstract(whole)).jaxpr.eqns
    if others:
        return equation
    return dynamic.replace(invars=[equation.invars[0], *dynamic.invars[1:]], outvars=equation.outvars)


def is_users_class(module: Module) -> bool:
    return built_in_base(type(module)) is not type(module)


def has_user_code(tree: Any) -> bool:
    return any(isinstance(module, UserCallable) or is_users_class(module) for module in modules_in(tree))


class Outside(NamedTuple):
    """What the methods of a user's own classes read besides their fields. It belongs in the key of any cache."""

    summary: Hashable
    traced: tuple[ByIdentity, ...]  # the values among that which a transformation follows


def capture(tree: T, call: Callable[[T], Any]) -> tuple[T, Outside | None]:
    """Replace each callable in `tree` by its trace, at the shapes with which `call(tree)` calls it."""
    if not has_user_code(tree):
        return tree, None
    traces: list[Captured | None] = []

    def recorder(fn: UserCallable) -> UserCallable:
        slot = len(traces)
        traces.append(None)

        def record(*args: Any) -> Any:
            traces[slot] = trace = traces[slot] or _trace(fn, args)
            outputs = [abstract(v.aval) for v in trace.program.jaxpr.outvars]
            return trace.program.output.unflatten([jax.lax.full(out.shape, 0, out.dtype) for out in outputs])

        return UserCallable("fn", record)

    leaves, structure = jax.tree.flatten(substitute(tree, UserCallable, recorder))
    called = jax.make_jaxpr(lambda *leaves: call(jax.tree.unflatten(structure, leaves)))(*leaves)
    if is_manual() and collective_axes_of(called.jaxpr) & varying_axes(leaves):
        raise ValueError("under shard_map, a loss that communicates between devices must be a callable, not a class")
    remaining = iter(jax.tree.map(lambda value: value[...] if isinstance(value, jax.Ref) else value, traces))
    captured = substitute(tree, UserCallable, lambda fn: next(remaining) or fn)
    if not any(map(is_users_class, modules_in(tree))):
        return captured, None
    tracers = (value for value in called.consts if isinstance(value, jax.core.Tracer))
    summary = fingerprint(called), untried_rules(called.jaxpr)
    return captured, Outside(summary, tuple(map(ByIdentity, tracers)))
