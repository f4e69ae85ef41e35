"""Sparing a CPU the request for full precision, which only accelerators need.

From JAX 0.12.2 on, the request makes a matrix-vector product up to nine times slower there, and no more accurate. The
platform is known only at lowering, so a program is kept in both forms until then.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version
from jax.extend.core import ClosedJaxpr, Jaxpr

from optjax.backends.platform import runs_on_one_cpu
from optjax.core.modes import lenient

_REQUEST_IS_SLOW = jaxlib.version.__version_info__ >= (0, 12, 2)
_HIGHEST, _DEFAULT = (jax.lax.Precision.HIGHEST,) * 2, (jax.lax.Precision.DEFAULT,) * 2
_LEAST_SIZE = 2**12  # of a matrix: below it the product takes less time than a kernel's launch


def with_fast_products(run: Callable[..., Any], *args: Any) -> Any:
    """`run(*args)`, which has no derivative. On a CPU its products ask for no precision."""
    if not (_REQUEST_IS_SLOW and runs_on_one_cpu(args)):
        return run(*args)
    traced, shapes = jax.make_jaxpr(jax.jit(run), return_shape=True)(*args)
    plain = _without_requests(traced.jaxpr, {})
    as_traced, as_plain = (functools.partial(jax.core.eval_jaxpr, jaxpr) for jaxpr in (traced.jaxpr, plain))

    @jax.custom_batching.custom_vmap
    def by_platform(*operands: Any) -> list[Any]:
        return jax.lax.platform_dependent(*operands, cpu=as_plain, default=as_traced)

    @by_platform.def_vmap
    @lenient
    def batched_once(size: int, differs: Any, *operands: Any) -> tuple[list[Any], list[bool]]:
        axes = tuple(jax.tree.map(lambda flag: 0 if flag else None, differs))
        results = with_fast_products(jax.vmap(as_traced, axes, axis_size=size), *operands)
        return results, [True] * len(results)

    chosen = as_traced if plain is traced.jaxpr or traced.effects else by_platform
    return jax.tree.unflatten(jax.tree.structure(shapes), chosen(traced.consts, *jax.tree.leaves(args)))


def _without_requests(part: Any, seen: dict[int, Any]) -> Any:
    """A program, or a parameter of an equation that may hold some. It is `part` itself where nothing changes."""
    if isinstance(part, Jaxpr):
        if id(part) not in seen:  # a function that is called twice is still lowered once
            equations = [_equation_without_request(equation, seen) for equation in part.eqns]
            seen[id(part)] = part if _are_same(equations, part.eqns) else part.replace(eqns=equations)
        return seen[id(part)]
    if isinstance(part, ClosedJaxpr):
        inner = _without_requests(part.jaxpr, seen)
        return part if inner is part.jaxpr else seen.setdefault(id(part), part.replace(jaxpr=inner))
    if isinstance(part, tuple) and not _are_same(items := [_without_requests(item, seen) for item in part], part):
        return getattr(part, "_make", tuple)(items)
    return part


def _equation_without_request(equation: Any, seen: dict[int, Any]) -> Any:
    params = {name: _without_requests(value, seen) for name, value in equation.params.items()}
    is_request = equation.primitive is jax.lax.dot_general_p and params["precision"] == _HIGHEST
    if is_request and any(operand.aval.size >= _LEAST_SIZE for operand in equation.invars):
        params["precision"] = _DEFAULT
    return equation if _are_same(params.values(), equation.params.values()) else equation.replace(params=params)


def _are_same(these: Any, those: Any) -> bool:
    return all(this is that for this, that in zip(these, those, strict=True))
