"""A splitting near an answer, as one smooth loss of all its matrices, stacked.

Data may sit in a constraint or under a norm, where no gradient shows them. Each such row gets its multiplier as a
slope, and a spring. At a solution, this augmented Lagrangian falls in no direction.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.core.autodiff import second_derivatives
from optjax.core.rounding import power_of_two
from optjax.functions import Function, PerLeaf, Sum, Zero, has_image, total
from optjax.linalg.cancelling.products import has_entries
from optjax.linops import LinearOperator
from optjax.optimality import smooth
from optjax.optimality.composite.entries import as_vector
from optjax.optimality.soft.claim import Claim
from optjax.optimality.soft.flat import FlatFunction, flat_weights
from optjax.optimality.soft.model import NOTICEABLE, SOFT, Model
from optjax.optimality.soft.springs import Springs, stiffness_for
from optjax.optimality.splitting import Splitting, Whole


class _InUnits(Function):
    """A function of all rows as one vector, in `units` that give each a curvature near 1."""

    f: FlatFunction
    units: Array
    curvatures: Array
    is_held: Array  # the other rows give way, and count for nothing in the search for a direction

    def __call__(self, z: Array) -> Array:
        return self.f(z / self.units)

    def hessian_diagonal(self, z: Array | None = None) -> Array:
        return jnp.where(self.is_held, self.curvatures, 0)


class _OfStack(Function):
    """`outer(Ax)`, for the real entries of x as one vector."""

    A: LinearOperator
    outer: _InUnits

    def linear_operator(self) -> LinearOperator:
        return self.A

    def outer_function(self) -> Function:
        return self.outer

    def hessian_diagonal(self, x: Array) -> Array:
        return self.A.column_squares(self.outer.hessian_diagonal())


class Lagrangian(Model):
    """Its loss is all of the problem, and what it holds are rows."""

    @classmethod
    def of(cls, claim: Claim) -> Self:
        form, x = claim.form, claim.x
        curved = Sum(tuple(form.smooth.summands()))
        kinked = Splitting(Zero(), Zero(), Sum((Whole(form.g), *form.coupled.terms)))  # x itself makes the first rows
        stack = FlatFunction(Sum((curved, kinked.coupled)), x)
        A = stack.linear_operator().stored_if_small()
        rows = stack.f.linear_map(x)

        curvatures = tuple(map(_curvatures, curved.terms, rows[0]))
        springs = Springs.of(kinked, stiffness_for(A, rows, curvatures, claim), claim)
        costs = tree.value_and_gradient(total([term for term in curved.terms if not has_image(term)]), x)[1]

        squares = flat_weights((curvatures, springs.of_each_row), rows)
        units = jnp.where(squares > 0, power_of_two(jnp.sqrt(squares)), 1)
        is_held = flat_weights((curvatures, springs.holding(costs, claim)), rows) > 0
        outer = FlatFunction(PerLeaf((curved.outer_function(), springs)), rows)
        loss = _OfStack(A.scale_rows(units), _InUnits(outer, units, squares / units / units, is_held))
        return cls(loss, Zero(), as_vector(x), has_entries(stack.f))

    def dual(self) -> Array:
        """Without the springs that give way. A slope with no curvature would draw Newton's step along flat ways."""
        outer = self.loss.outer
        return jnp.where(outer.is_held | (outer.curvatures == 0), super().dual(), 0)

    def nothing_held(self) -> Array:
        return jnp.zeros_like(self.loss.outer.is_held)

    def holding(self, is_held: Array) -> Self:
        outer = self.loss.outer._replace(is_held=self.loss.outer.is_held | is_held)
        return dataclasses.replace(self, loss=self.loss._replace(outer=outer))

    def in_the_way(self, step: Array, change: Array, cost: Array) -> Array:
        outer = self.loss.outer
        extra_slopes = jax.grad(outer)(self.loss.linear_map(self.x) + change) - self.dual()
        return ~outer.is_held & (extra_slopes * change > NOTICEABLE * cost)

    def height(self, value: Array) -> Array:
        return jnp.abs(value)


def has_loose_entries(claim: Claim) -> Array:
    """False if every entry has a curvature of its own, beside which no direction is soft. It takes one product."""
    x, terms = claim.x, claim.form.smooth.summands()
    own = [flat_weights(_curvatures(term, x), x) for term in terms if not has_image(term)]
    if not own:
        return jnp.asarray(True)
    curved = Sum(tuple(terms))
    slopes = smooth.evaluate(curved, x).dual, claim.multipliers
    mixed = tree.tmap(jnp.multiply, slopes, tree.probe(slopes))  # so that the forces on an entry do not cancel
    forces = as_vector(Sum((curved, claim.form.coupled)).linear_adjoint(mixed, x))
    columns = tree.size(slopes) * forces * (forces / jnp.abs(claim.value))
    return jnp.any(sum(own) <= SOFT * tree.epsilon(x) * columns)


def _curvatures(term: Function, z: PyTree) -> PyTree:
    outer = term.outer_function()
    if (diagonal := outer.hessian_diagonal(z)) is not None:
        return diagonal
    return tree.absolute(second_derivatives(outer, z)) if outer.separable else smooth.curvatures(outer, z)
