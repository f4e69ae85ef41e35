"""A hashable summary of a traced program, equal for two traces that compute the same thing."""

import dataclasses
import functools
import inspect
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from optjax.core.module import ByIdentity
from optjax.core.tracing.interpret import run_equation
from optjax.core.warning import PACKAGE_FOLDER

_HIGHEST_ORDER = 3  # a second derivative of a solution takes the third of its loss

# A jitted function keeps its jaxpr, and its rules with it, so they need tracing only once.
_summaries: weakref.WeakKeyDictionary[Jaxpr, dict[int, Hashable]] = weakref.WeakKeyDictionary()


def fingerprint(value: Any, order: int = _HIGHEST_ORDER) -> Hashable:
    """Summarise a jaxpr with the constants baked into it, and with its custom derivative rules up to `order`."""
    if isinstance(value, ClosedJaxpr | Jaxpr):  # newer versions of JAX have one class for both
        jaxpr: Any = getattr(value, "jaxpr", value)
        known = _summaries.setdefault(jaxpr, {})
        if order not in known:
            known[order] = _structure(jaxpr, order)
        return known[order], tuple(map(_constant, getattr(value, "consts", ())))
    if isinstance(value, tuple | list):
        return tuple(fingerprint(part, order) for part in value)
    if isinstance(value, np.ndarray | jax.Array):
        return _constant(value)
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value


def equations_in(jaxpr: Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def abstract(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _is_own_rule(equation: Any) -> bool:
    """Whether the rule is one of this package's, which read nothing but their arguments."""
    source = getattr(getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None), "func_filename", None)
    return bool(source) and str(source).startswith(PACKAGE_FOLDER)


def _sees_what_moves(equation: Any) -> bool:
    """Whether it has a reverse rule that is told which arguments move, as those of Equinox and diffrax are.

    JAX keeps the residuals of such a rule for the last choice of arguments alone. Trying another would spoil it.
    """
    return equation.primitive.name.startswith("custom_vjp") and equation.params["symbolic_zeros"]


def untried_rules(jaxpr: Jaxpr) -> tuple[ByIdentity, ...]:
    """The rules that `fingerprint` leaves out, each equal only to itself."""
    equations = filter(_sees_what_moves, equations_in(jaxpr))
    return tuple(ByIdentity(equation.params["fwd_jaxpr_thunk"]) for equation in equations)


def _rule(equation: Any, order: int) -> Hashable:
    """What a custom rule computes. As Python objects, rules are new at every trace, and may read anything."""
    inputs, debug_info = equation.invars, next(jaxprs_in_params(equation.params)).debug_info
    is_inexact = lambda variable: jnp.issubdtype(variable.aval.dtype, jnp.inexact)
    # What the function merely closes over cannot be differentiated.
    places = [i for i, variable in enumerate(inputs) if is_inexact(variable) and i >= equation.params["num_consts"]]

    def derivative(moving: list[int], *args: Any) -> Any:
        def run(values: dict[int, Any]) -> list[Any]:
            outputs = run_equation(equation, debug_info, *(values.get(i, arg) for i, arg in enumerate(args)))
            return [out for out, variable in zip(outputs, equation.outvars, strict=True) if is_inexact(variable)]

        at = {i: args[i] for i in moving}
        if "jvp" in equation.primitive.name:
            return jax.jvp(run, (at,), (at,))
        outputs, backward = jax.vjp(run, at)
        return outputs, backward(outputs)

    def traced(moving: list[int]) -> Hashable:
        try:
            jaxpr = jax.make_jaxpr(functools.partial(derivative, moving))(*(abstract(v.aval) for v in inputs))
        except Exception:  # a rule may refuse some of its arguments, which matters only to who asks for them
            return tuple(traced([place]) for place in moving) if len(moving) > 1 else None
        return fingerprint(jaxpr, order - 1)

    return traced(places)


def _constant(value: Any) -> Hashable:
    if isinstance(value, jax.Ref) or isinstance(value, jax.Array) and not _is_plain_number(value):
        return ByIdentity(value)
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _is_plain_number(array: jax.Array) -> bool:
    """One that costs nothing to read. A library may make a new one at each trace."""
    if isinstance(array, jax.core.Tracer) or jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return False
    return array.ndim == 0 and array.is_fully_addressable


def _callback(value: Any) -> Hashable:
    """The user's own function, which JAX wraps anew at each trace. The same `lambda` on the same variables is equal."""
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return tuple(_callback(getattr(value, field.name)) for field in dataclasses.fields(value))
    if type(value) is dict:
        return tuple((key, _callback(item)) for key, item in value.items())
    if not inspect.isfunction(value):
        return fingerprint(value)
    cells = value.__closure__ or ()
    if str(value.__module__).startswith("jax."):
        return value.__code__, tuple(_callback(cell.cell_contents) for cell in cells)
    defaults = *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()
    return value.__code__, tuple(map(ByIdentity, (value.__globals__, *cells, *defaults)))


def _structure(jaxpr: Jaxpr, order: int) -> Hashable:
    position: dict[Any, int] = {}

    def define(variables: Any) -> Hashable:
        for variable in variables:
            position.setdefault(variable, len(position))
        return tuple(variable.aval for variable in variables)

    def read(atoms: Any) -> Hashable:
        return tuple(_constant(a.val) if isinstance(a, Literal) else position[a] for a in atoms)

    def summary(equation: Any) -> Hashable:
        params, name, rule = equation.params, equation.primitive.name, None
        if name.startswith(("custom_jvp", "custom_vjp", "custom_vmap")):
            params = {key: p for key, p in params.items() if isinstance(p, ClosedJaxpr | Jaxpr | int)}
            if order and not (name.startswith("custom_vmap") or _is_own_rule(equation) or _sees_what_moves(equation)):
                rule = _rule(equation, order)
        options = tuple(
            (key, _callback(p) if key == "callback" else fingerprint(p, order)) for key, p in params.items()
        )
        return equation.primitive, options, rule, read(equation.invars), define(equation.outvars)

    inputs = define([*jaxpr.constvars, *jaxpr.invars])
    return inputs, tuple(map(summary, jaxpr.eqns)), read(jaxpr.outvars)
