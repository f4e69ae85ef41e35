"""A program's rows as functions, in the order of its multipliers."""

import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.functions import Function, Sum
from optjax.linops import LinearOperator
from optjax.linops.base import as_vector_for
from optjax.optimality.program.form import Program
from optjax.optimality.splitting import Splitting
from optjax.sets import Box


class Rows(Function):
    """Limits on `A x`, for `x` as one vector. A subclass gives them as its outer function."""

    A: LinearOperator

    smooth = False

    def value_inside(self, x: PyTree) -> Array:
        return jnp.zeros((), tree.real_dtype(x))

    def linear_map(self, x: PyTree) -> Array:
        return tree.cast_like(self.A.apply(as_vector_for(self, self.A, x)[0]), tree.ravel(x)[0])

    def linear_adjoint(self, y: PyTree, x: PyTree) -> PyTree:
        return tree.ravel(x)[1](self.A.adjoint(y))


class Between(Rows):
    lower: Array
    upper: Array

    def outer_function(self) -> Function:
        return Box._unflatten((), (self.lower, self.upper))


def box_between(lower: Array | float, upper: Array | float, x: PyTree) -> Function:
    """From bounds on the entries of `x` as one vector."""
    entries, unravel = tree.ravel(x)
    return Box._unflatten((), tuple(unravel(jnp.broadcast_to(end, entries.shape)) for end in (lower, upper)))


def as_splitting(program: Program) -> Splitting:
    """With the rows of its sets as coupled terms too, where a projection would hide them."""
    lower, upper = program.limits()[:, : tree.size(program.origin)]
    bounds = box_between(lower, upper, program.origin)
    rows = tuple(Between(*block) for block in program.given_blocks() if block[0] is not None)
    return Splitting(program.objective, bounds, Sum(rows))
