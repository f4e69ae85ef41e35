"""A hashable summary of a traced program, equal for two traces that compute the same thing."""

import functools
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
    if isinstance(value, jax.Array):
        return ByIdentity(value)
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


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
            if order and not name.startswith("custom_vmap") and not _is_own_rule(equation):
                rule = _rule(equation, order)
        options = tuple((key, fingerprint(p, order)) for key, p in params.items())
        return equation.primitive, options, rule, read(equation.invars), define(equation.outvars)

    inputs = define([*jaxpr.constvars, *jaxpr.invars])
    return inputs, tuple(map(summary, jaxpr.eqns)), read(jaxpr.outvars)
