"""Finding in its trace the matrix of samples that a loss multiplies x by."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import tree
from optjax.core.tracing.interpret import REARRANGEMENTS, Run, interpret
from optjax.core.tree import Array, PyTree


class Design(NamedTuple):
    """A loss as `outer(matrix @ entries[places], x)`, where the entries are those of `tree.ravel(x)`."""

    matrix: Array  # a row for each sample
    places: Array  # a column for each output
    outer: Callable[[Array, PyTree], Array]


class _Varying(NamedTuple):
    places: Array | None = None  # if it is only some entries of x


class _Product(NamedTuple):
    turn: int  # among all operations
    matrix: Array
    places: Array
    axes: tuple[int, int]  # of those two, along which they are summed
    is_transposed: bool  # whether the samples are the result's last axis


def design_of(f: Any, x: PyTree) -> Design | None:
    """For the largest real matrix that `f` multiplies some entries of `x` by, if there is one."""
    traced, leaves = jax.make_jaxpr(lambda x: f(x))(x), jax.tree.leaves(x)
    if traced.effects or any(map(jnp.iscomplexobj, leaves)) or not (products := _products(traced, leaves)):
        return None
    main = max(products, key=lambda product: product.matrix.size)
    twins = {p.turn: p for p in products if p.matrix is main.matrix and p.places is main.places and p.axes == main.axes}

    def outer(z: Array, x: PyTree) -> Array:
        turns = itertools.count()

        def cut(equation: Any, operands: list[Any], run: Run) -> list[Any]:
            if (product := twins.get(next(turns))) is None:
                return run(*operands)
            like = equation.outvars[0].aval
            return [(z.T if product.is_transposed else z).reshape(like.shape).astype(like.dtype)]

        return interpret(traced, jax.tree.leaves(x), cut)[0]

    places = jnp.moveaxis(main.places, main.axes[1], 0)
    return Design(jnp.moveaxis(main.matrix, main.axes[0], 1), places.reshape(len(places), -1), outer)


def _products(traced: Any, leaves: list[Array]) -> list[_Product]:
    products, turns = [], itertools.count()

    def follow(equation: Any, operands: list[Any], run: Run) -> list[Any]:
        name, turn = equation.primitive.name, next(turns)
        varying = [side for side, operand in enumerate(operands) if isinstance(operand, _Varying)]
        if not varying:
            return run(*operands)
        if len(varying) == 1 and (places := operands[side := varying[0]].places) is not None:
            if name == "convert_element_type":
                return [_Varying(places)]
            if name in REARRANGEMENTS:
                return [_Varying(part) for part in run(places)]
            if name == "dot_general":
                matrix, (summed, batched) = operands[1 - side], equation.params["dimension_numbers"]
                is_plain = len(summed[0]) == 1 and not any(batched) and places.ndim <= matrix.ndim == 2
                if is_plain and jnp.issubdtype(matrix.dtype, jnp.floating):
                    products.append(_Product(turn, matrix, places, (*summed[1 - side], *summed[side]), side == 0))
        return [_Varying()] * len(equation.outvars)

    numbering = [jax.ShapeDtypeStruct(leaf.shape, jnp.int32) for leaf in leaves]
    numbers = tree.ravel(tree.zeros_like(numbering))[1](jnp.arange(tree.size(leaves), dtype=jnp.int32))
    interpret(traced, [*map(_Varying, numbers)], follow)
    return products
