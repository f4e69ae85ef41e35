"""Running a traced function on values of one's own making."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, Literal, Var

Run = Callable[..., list[Any]]  # one equation, as a function of its operands
Rule = Callable[[Any, list[Any], Run], list[Any]]  # (equation, operands, run) -> results

# These rearrange the entries of their one operand, and repeat none.
REARRANGEMENTS = "copy", "convert_element_type", "reshape", "rev", "slice", "split", "squeeze", "transpose"


def run_equation(equation: Any, debug_info: Any, *operands: Any) -> list[Any]:
    inputs = [Var(atom.aval) for atom in equation.invars]
    names = debug_info._replace(arg_names=None, result_paths=None)
    alone = Jaxpr([], inputs, equation.outvars, [equation.replace(invars=inputs)], equation.effects, names)
    return jax.core.eval_jaxpr(alone, [], *operands)


def interpret(traced: Any, arguments: Sequence[Any], rule: Rule, enters: Callable[[Any], bool] = bool) -> list[Any]:
    """The outputs of a closed jaxpr, with `rule` in the place of each equation, also in the jitted ones it `enters`."""
    jaxpr = getattr(traced, "jaxpr", traced)  # newer versions of JAX have one class for both
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True))
    read = lambda atom: atom.val if isinstance(atom, Literal) else values[atom]
    for equation in jaxpr.eqns:
        operands = [*map(read, equation.invars)]
        if equation.primitive.name == "jit" and enters(equation):
            results = interpret(equation.params["jaxpr"], operands, rule, enters)
        else:
            results = rule(equation, operands, functools.partial(run_equation, equation, jaxpr.debug_info))
        values.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]
