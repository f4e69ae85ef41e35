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
from optjax.functions import Function, PerLeaf, Sum, Zero, total
from optjax.linops import LinearOperator
from optjax.optimality import smooth
from optjax.optimality.soft.claim import Claim
from optjax.optimality.soft.flat import FlatFunction, flat, flat_weights
from optjax.optimality.soft.model import NOTICEABLE, Model
from optjax.optimality.splitting import Splitting, Whole, power_of_two


def has_image(term: Function) -> bool:
    return term.outer_function() is not term


class _Springs(Function):
    """How far the terms with kinks rise from the answer's `rows`, at which they have the slopes `y`."""

    form: Splitting
    rows: PyTree
    y: PyTree
    stiffness: PyTree  # as the prox takes it, which may be one number for many rows

    @property
    def of_each_row(self) -> PyTree:
        spread = tree.spread(self.stiffness, self.rows)
        return tree.tmap(lambda k, z: jnp.broadcast_to(k, z.shape), spread, self.rows)

    def force(self, z: PyTree) -> PyTree:
        return self.form.dual_step(self.y, z, self.stiffness)[0]

    def __call__(self, z: PyTree) -> Array:
        # The trapezoid rule needs no value of a set, and no derivative of a prox.
        change = tree.sub(self.force(jax.lax.stop_gradient(z)), self.force(self.rows))
        return tree.vdot(tree.axpy(0.5, change, self.y), tree.sub(z, self.rows))

    def resistance(self, energy: Array) -> PyTree:
        """The lesser of the forces against a move each way, which would put this `energy` into each spring."""
        stretch = tree.tmap(lambda way, k: way * jnp.sqrt(energy / k), tree.probe(self.rows), self.of_each_row)
        against = lambda sign: tree.absolute(self.force(tree.axpy(sign, stretch, self.rows)))
        forces = jax.lax.map(against, jnp.array([1, -1], energy.dtype))
        return tree.tmap(lambda both: jnp.min(both, axis=0), forces)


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
        if form.g.smooth:
            form = Splitting(total(form.smooth.summands() + form.g.summands()), Zero(), form.coupled)
        claim = claim._replace(form=form)
        curved = Sum(tuple(form.smooth.summands()))
        kinked = Splitting(Zero(), Zero(), Sum((Whole(form.g), *form.coupled.terms)))  # x itself makes the first rows
        stack = FlatFunction(Sum((curved, kinked.coupled)), x)
        A, rows = stack.linear_operator().stored_if_small(), stack.f.linear_map(x)

        curvatures = tuple(map(_curvatures, curved.terms, rows[0]))
        stiffness = kinked.admissible_dual(_stiffness(A, rows, curvatures, claim))
        steps = tree.reciprocal(stiffness[0])
        pushed = tree.axpy(tree.neg(steps), claim.pull(), x)
        slopes = tree.divide(form.g.prox_residual(pushed, steps), steps), *claim.multipliers
        springs = _Springs(kinked, rows[1], slopes, stiffness)

        squares = flat_weights((curvatures, springs.of_each_row), rows)
        units = jnp.where(squares > 0, power_of_two(jnp.sqrt(squares)), 1)
        is_held = flat_weights((curvatures, _holding(springs, curved, claim)), rows) > 0
        outer = FlatFunction(PerLeaf((curved.outer_function(), springs)), rows)
        loss = _OfStack(A.scale_rows(units), _InUnits(outer, units, squares / units / units, is_held))
        return cls(loss, Zero(), flat(x))

    def nothing_held(self) -> Array:
        return jnp.zeros_like(self.loss.outer.is_held)

    def holding(self, is_held: Array) -> Self:
        outer = self.loss.outer
        return dataclasses.replace(self, loss=self.loss._replace(outer=outer._replace(is_held=outer.is_held | is_held)))

    def in_the_way(self, step: Array, change: Array, cost: Array) -> Array:
        outer = self.loss.outer
        extra_slopes = jax.grad(outer)(self.loss.linear_map(self.x) + change) - self.dual()
        return ~outer.is_held & (extra_slopes * change > NOTICEABLE * cost)

    def height(self, value: Array) -> Array:
        return jnp.abs(value)


def _stiffness(A: LinearOperator, rows: PyTree, curvatures: PyTree, claim: Claim) -> PyTree:
    """Of the springs on x and on each coupled row, whatever the units of rows and columns."""
    x, y, energy = claim.x, claim.multipliers, jnp.abs(claim.value)
    count = max(tree.size(y), 1)
    # Each column is as stiff as the loss makes it, and as it would be if all multipliers stored the same energy.
    loads = tree.tmap(lambda force: tree.ratio(jnp.abs(force), energy) * jnp.abs(force) * count, y)
    columns = smooth.positive(A.column_squares(flat_weights((curvatures, tree.zeros_like(x), loads), rows)))
    share = min(1, len(columns) / count)  # keeps many rows from drowning the loss
    stiffness = share / smooth.positive(A.row_squares(1 / columns))
    on_x, *on_others = tree.ravel(tree.tmap(jnp.real, rows))[1](stiffness[: tree.size(rows)])[1]

    # Together the multipliers store no more than the objective.
    balance = tree.ratio(tree.vdot(y, tree.divide(y, tuple(on_others))), 2 * energy)
    balance = jnp.where(tree.total(curvatures) > 0, jnp.maximum(balance, 1), balance)
    return tree.scale(balance, (tree.divide(on_x, share), *on_others))


def _holding(springs: _Springs, curved: Sum, claim: Claim) -> PyTree:
    """The stiffness of the rows that have a force on them, or that resist a move both ways. The others give way."""
    x, energy = claim.x, jnp.abs(claim.value)
    on_x, *on_others = tree.tmap(jnp.maximum, tree.absolute(springs.y), springs.resistance(energy))
    # The cost of an entry, such as a slack variable's, holds it as a multiplier would.
    costs = total([term for term in curved.terms if not has_image(term)])
    forces = tree.add(on_x, tree.absolute(tree.value_and_gradient(costs, x)[1])), *on_others
    least = claim.tol * energy / tree.size(forces)
    return tree.tmap(lambda force, k: jnp.where(force * (force / k) > least, k, 0), forces, springs.of_each_row)


def _curvatures(term: Function, z: PyTree) -> PyTree:
    outer = term.outer_function()
    if (diagonal := outer.hessian_diagonal(z)) is not None:
        return diagonal
    return tree.absolute(second_derivatives(outer, z)) if outer.separable else smooth.curvatures(outer, z)
