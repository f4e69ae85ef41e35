"""The degree of a traced program as a polynomial in one of its inputs."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

_LINEAR = "add add_any sub neg copy reshape squeeze broadcast_in_dim reduce_sum"


def polynomial_degree(jaxpr: Jaxpr, of_inputs: list[float]) -> list[float]:
    """An upper bound for each output, given the degree of each input; `inf` if it may be no polynomial."""
    degrees = dict(zip(jaxpr.invars, of_inputs, strict=True))
    read = lambda atom: 0 if isinstance(atom, Literal) else degrees.get(atom, 0)
    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, [*map(read, equation.invars)]
        if name == "jit":
            found = polynomial_degree(next(jaxprs_in_params(equation.params)), given)
        else:
            found = [_of_primitive(equation, given) if any(given) else 0] * len(equation.outvars)
        degrees.update(zip(equation.outvars, found, strict=True))
    return [*map(read, jaxpr.outvars)]


def _of_primitive(equation: Any, given: list[float]) -> float:
    name, exponent = equation.primitive.name, equation.params.get("y", getattr(equation.invars[-1], "val", 0))
    is_cast = name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.floating)
    if name in _LINEAR.split() or is_cast or (name == "select_n" and not given[0]) or (name == "div" and not given[1]):
        return max(given)
    if name == "square" or (name in ("integer_pow", "pow") and np.all(exponent == 2)):
        return 2 * given[0]
    return sum(given) if name in ("mul", "dot_general") else math.inf
