"""Bringing out the data that jitted functions inside a trace have closed over.

Left inside, they would be part of the compiled solve, whose cache would keep them alive after their owner has gone.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from optjax.core.tracing.fingerprint import abstract
from optjax.core.tracing.interpret import Run, interpret

_FEW_NUMBERS = 1024  # so many may stay, such as the coefficients of a special function
_known: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def _bodies(equation: Any) -> list[Any]:
    if equation.primitive.name not in ("jit", "scan", "while", "cond") or equation.params.get("branches_platforms"):
        return []
    values = (part for value in equation.params.values() for part in (value if type(value) is tuple else [value]))
    return [value for value in values if isinstance(value, ClosedJaxpr | Jaxpr)]


def _holds_data(equation: Any) -> bool:
    for body in (bodies := _bodies(equation)):
        if body not in _known:
            _known[body] = any(np.size(value) > _FEW_NUMBERS for value in body.consts) or hides_data(body)
    return any(_known[body] for body in bodies)


def on_copies_of_refs(jaxpr: Jaxpr, values: Sequence[Any]) -> Jaxpr:
    """`jaxpr`, taking the contents of the refs among its first inputs, `values`. It writes only to copies of them."""
    refs = {place for place, value in enumerate(values) if isinstance(value, jax.Ref)}
    if not refs:
        return jaxpr

    def on_copies(*inputs: Any) -> list[Any]:
        copies = [jax.new_ref(value) if place in refs else value for place, value in enumerate(inputs)]
        return jax.core.eval_jaxpr(jaxpr, [], *copies)

    return jax.make_jaxpr(on_copies)(*(abstract(variable.aval) for variable in jaxpr.invars)).jaxpr


def hides_data(traced: Any) -> bool:
    return any(map(_holds_data, traced.eqns))


def opened(traced: Any, arguments: Sequence[Any]) -> list[Any]:
    """The outputs of `traced`. In a trace of this call, all data are constants of the outermost level."""
    return interpret(traced, arguments, _rule, enters=_holds_data)


def _rule(equation: Any, operands: list[Any], run: Run) -> list[Any]:
    return _CONTROL[equation.primitive.name](equation, operands) if _holds_data(equation) else run(*operands)


def _cond(equation: Any, operands: list[Any]) -> list[Any]:
    branches = [lambda args, branch=branch: opened(branch, args) for branch in equation.params["branches"]]
    return jax.lax.switch(operands[0], branches, operands[1:])


def _while(equation: Any, operands: list[Any]) -> list[Any]:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    go_on = lambda carry: opened(params["cond_jaxpr"], [*operands[:first], *carry])[0]
    step = lambda carry: opened(params["body_jaxpr"], [*operands[first:second], *carry])
    return jax.lax.while_loop(go_on, step, operands[second:])


def _scan(equation: Any, operands: list[Any]) -> list[Any]:
    params, body = equation.params, equation.params["jaxpr"]
    # What is stacked has one more axis outside than inside.
    unstacked = lambda outer, inner: sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))
    carried, end = unstacked(equation.outvars, body.out_avals), unstacked(equation.invars, body.in_avals)

    def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        results = opened(body, [*operands[: end - carried], *carry, *rows])
        return results[:carried], results[carried:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    last, stacked = jax.lax.scan(step, operands[end - carried : end], operands[end:], **options)
    return [*last, *stacked]


_CONTROL: dict[str, Callable[[Any, list[Any]], list[Any]]] = {"cond": _cond, "while": _while, "scan": _scan}
