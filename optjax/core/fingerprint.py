"""A hashable summary of a traced program, equal for two traces that compute the same thing."""

from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from optjax.core.module import ByIdentity


def fingerprint(value: Any) -> Hashable:
    """Summarise a jaxpr with the constants baked into it. Custom derivative rules are left out."""
    if isinstance(value, ClosedJaxpr):
        return _structure(value.jaxpr), tuple(map(_constant, value.consts))
    if isinstance(value, Jaxpr):
        return _structure(value)
    if isinstance(value, tuple | list):
        return tuple(map(fingerprint, value))
    if isinstance(value, np.ndarray | jax.Array):
        return _constant(value)
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value


def has_custom_rule(jaxpr: Jaxpr) -> bool:
    return any(_is_custom(equation) for equation in _equations(jaxpr))


def _is_custom(equation: Any) -> bool:
    return equation.primitive.name.startswith(("custom_jvp", "custom_vjp", "custom_vmap"))


def _equations(jaxpr: Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _constant(value: Any) -> Hashable:
    if isinstance(value, jax.Array):
        return ByIdentity(value)
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _structure(jaxpr: Jaxpr) -> Hashable:
    position: dict[Any, int] = {}

    def define(variables: Any) -> Hashable:
        for variable in variables:
            position.setdefault(variable, len(position))
        return tuple(variable.aval for variable in variables)

    def read(atoms: Any) -> Hashable:
        return tuple(_constant(a.val) if isinstance(a, Literal) else position[a] for a in atoms)

    def summary(equation: Any) -> Hashable:
        params = equation.params
        if _is_custom(equation):  # its rules are new Python objects at every trace
            params = {name: p for name, p in params.items() if isinstance(p, ClosedJaxpr | Jaxpr | int)}
        options = tuple((name, fingerprint(p)) for name, p in params.items())
        return equation.primitive, options, read(equation.invars), define(equation.outvars)

    inputs = define([*jaxpr.constvars, *jaxpr.invars])
    return inputs, tuple(map(summary, jaxpr.eqns)), read(jaxpr.outvars)
