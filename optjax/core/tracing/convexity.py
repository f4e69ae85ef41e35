"""Reading from its trace that a function is strongly convex, by the rules for composing convex functions.

The shape of the trace is known when it is compiled, but not the signs of its numbers. So each value that depends on x
is described by arrays, which the linear operations of the trace carry along as they would the value itself.
"""

import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params

from optjax.core import tree
from optjax.core.tracing.interpret import REARRANGEMENTS, Run, interpret
from optjax.core.tree import Array, PyTree

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_SELECTIONS = *REARRANGEMENTS, "broadcast_in_dim", "concatenate", "dynamic_slice", "gather", "select_n", "split"
_SUMS = "add", "add_any", "reduce_sum"


class _Unreadable(Exception):
    pass


class _Term(NamedTuple):
    """An array that depends on x. Its entries are described as sums of `squares` and a rest."""

    up: Array  # 0 where the entry is concave
    down: Array  # 0 where it is convex, and so are both its parts
    squares: Array  # Σ cⱼxⱼ², with a weight in the place of each xⱼ²
    is_affine: bool = False
    squared: Array | None = None  # for entries that are a·xⱼ + b, the `squares` of their square
    is_positive: Any = False
    log_down: Array | None = None  # `down` of its logarithm
    multiple: "tuple[Any, _Term] | None" = None  # a factor, and the term that it multiplies


def curvature_floor(f: Any, x: PyTree) -> PyTree | None:
    """For each entry a `μ` such that `f(x) - Σ μx²/2` is convex. It is NaN if the signs in `f` do not show convexity,
    and None if no signs could."""
    traced, leaves = jax.make_jaxpr(lambda x: f(x))(x), jax.tree.leaves(x)

    def read(weights: list[Array]) -> tuple[Array, Array]:
        (total,) = interpret(traced, [_affine(weight)._replace(squared=weight) for weight in weights], _rule)
        if not isinstance(total, _Term):
            raise _Unreadable
        return 2 * total.squares, total.down

    if traced.effects or any(map(jnp.iscomplexobj, leaves)):
        return None
    try:
        floors, down = jax.grad(read, has_aux=True)(tree.zeros_like(leaves))
    except _Unreadable:
        return None
    return jax.tree.unflatten(jax.tree.structure(x), [jnp.where(down == 0, floor, jnp.nan) for floor in floors])


def _affine(like: Any) -> _Term:
    zero = jnp.zeros(like.shape, like.dtype)
    return _Term(zero, zero, zero, is_affine=True)


def _name(equation: Any) -> str:
    """The primitive's; or that of a function of JAX's own, whose custom derivative can be trusted."""
    if equation.primitive.name != "custom_jvp_call":
        return equation.primitive.name
    source = next(jaxprs_in_params(equation.params)).debug_info
    return source.func_name if str(source.func_filename).startswith(_JAX_FOLDER) else ""


def _rule(equation: Any, operands: list[Any], run: Run) -> list[Any]:
    terms, name = [operand for operand in operands if isinstance(operand, _Term)], _name(equation)
    if not terms:
        return run(*operands)
    like, first, last = equation.outvars[0].aval, operands[0], operands[-1]
    if like.dtype not in (jnp.float32, jnp.float64):
        raise _Unreadable
    if name in _SELECTIONS or name in _SUMS:
        return _combined(equation, operands, run)
    if name == "sub":
        return _combined(equation, [first, _times(-1, last, last.up) if last is terms[-1] else -last], _adding)
    if name == "neg":
        return [_times(-1, first, like)]
    if name == "div" and len(terms) == 1 and first is terms[0]:
        return [_times(1 / jnp.asarray(last), first, like)]
    if name == "mul" and len(terms) == 1:
        return [_times(last if first is terms[0] else first, terms[0], like)]
    if name == "mul":
        return [_product(first, last, like)]
    if name == "dot_general":
        return [_contracted(equation, first, last, run)]
    return [_bent(name, equation.params.get("y", last), operands, like)]


def _adding(a: Array, b: Array) -> list[Array]:
    return [a + b]


def _combined(equation: Any, operands: list[Any], run: Run) -> list[_Term]:
    """The results of an operation that only selects or adds entries."""
    terms = [operand for operand in operands if isinstance(operand, _Term)]
    adds = equation.primitive.name not in _SELECTIONS

    def carried(field: str, of_constant: Any = jnp.zeros_like) -> list[Any]:
        if any(getattr(term, field) is None for term in terms):
            return [None] * len(equation.outvars)
        constant = lambda c: of_constant(c) if jnp.issubdtype(jnp.result_type(c), jnp.floating) else c
        return run(*(getattr(u, field) if isinstance(u, _Term) else constant(u) for u in operands))

    is_affine = all(term.is_affine for term in terms)
    mixes_entries = adds and len(terms) != len(operands) - 1
    log_downs = carried("log_down", lambda c: jnp.asarray(c < 0, jnp.result_type(c)))
    fields = zip(*map(carried, ("up", "down", "squares", "squared")), log_downs, strict=True)
    return [
        _Term(up, down, squares, is_affine, None if mixes_entries else squared, log_down=log_down)
        for up, down, squares, squared, log_down in fields
    ]


def _times(factor: Any, term: _Term, like: Any) -> _Term:
    factor = jnp.broadcast_to(jnp.asarray(factor, like.dtype), like.shape)
    signed = lambda same, opposite: jnp.where(factor > 0, same, jnp.where(factor == 0, 0, opposite))
    squared = None if term.squared is None else factor**2 * term.squared
    earlier, base = term.multiple or (1, term)
    bends = signed(term.up, term.down), signed(term.down, term.up)
    return _Term(*bends, factor * term.squares, term.is_affine, squared, multiple=(factor * earlier, base))


def _product(first: _Term, second: _Term, like: Any) -> _Term:
    """Of two multiples of one term."""
    (a, base), (b, other) = (term.multiple or (1, term) for term in (first, second))
    if base is not other:
        raise _Unreadable
    return _times(a * b, _bent("square", 2, [base], base.up), like)


def _contracted(equation: Any, first: Any, second: Any, run: Run) -> _Term:
    like, (contracted, batched) = equation.outvars[0].aval, equation.params["dimension_numbers"]
    if isinstance(first, _Term) and isinstance(second, _Term):
        if contracted[0] != contracted[1] or any(batched) or like.shape:
            raise _Unreadable
        return _contracted(equation, _product(first, second, first.up), jnp.ones_like(first.up), run)
    term, matrix = (first, second) if isinstance(first, _Term) else (second, first)
    if term.is_affine:
        return _affine(like)
    through = lambda entries, matrix: run(*((entries, matrix) if term is first else (matrix, entries)))[0]
    above, below = (jnp.asarray(side, matrix.dtype) for side in (matrix > 0, matrix < 0))
    signed = lambda same, opposite: through(same, above) + through(opposite, below)
    return _Term(signed(term.up, term.down), signed(term.down, term.up), through(term.squares, matrix))


def _bent(name: str, exponent: Any, operands: list[Any], like: Any) -> _Term:
    """The result of a function that is not linear."""
    terms = [operand for operand in operands if isinstance(operand, _Term)]
    term, zero = terms[0], jnp.zeros(like.shape, like.dtype)
    if name in ("exp", "logaddexp", "max", "relu"):  # convex and increasing
        down = sum((term.down for term in terms), zero)
        is_positive = name in ("exp", "relu") or sum(u >= 0 for u in operands if not isinstance(u, _Term)) > 0
        return _Term(zero + 1, down, zero, is_positive=is_positive, log_down=down if name == "exp" else None)
    if name in ("log", "log1p"):
        return _Term(term.up, zero + 1, zero) if term.log_down is None else _Term(zero + 1, term.log_down, zero)
    if name not in ("abs", "square", "integer_pow", "pow") or name == "pow" and isinstance(exponent, _Term):
        raise _Unreadable
    power = {"abs": 1, "square": 2}.get(name, exponent)
    is_even = name == "abs" or (power > 0) & (power % 2 == 0)
    down = zero + term.down + jnp.where(term.is_positive, 0, term.up) + jnp.where(is_even, 0, 1)
    squares = zero if term.squared is None else zero + jnp.where(power == 2, term.squared, 0)
    return _Term(zero + 1, down.astype(like.dtype), squares, is_positive=is_even)
