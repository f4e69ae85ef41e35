"""A splitting near an answer, as one smooth loss of all its matrices, stacked.

Data may sit in a constraint or under a norm, where no gradient shows them. Each such row gets its multiplier as a
slope, and a spring. At a solution, this augmented Lagrangian falls in no direction.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.core.autodiff import second_derivatives
from optjax.functions import Function, PerLeaf, Sum, Zero, total
from optjax.linops import LinearOperator
from optjax.optimality import smooth
from optjax.optimality.soft.flat import FlatFunction, flat_weights
from optjax.optimality.splitting import Splitting, Whole, equilibrate, power_of_two


class Claim(NamedTuple):
    """That `x` solves a problem to within `tol`."""

    form: Splitting | None
    x: PyTree
    y: PyTree  # the multipliers of the form, or None if the solver has none
    value: Array
    tol: Array


def has_image(term: Function) -> bool:
    return term.outer_function() is not term


class _Springs(Function):
    """How far the terms with kinks rise from the answer's `rows`, at which they have the slopes `y`."""

    form: Splitting
    rows: PyTree
    y: PyTree
    stiffness: PyTree

    def force(self, z: PyTree) -> PyTree:
        return self.form.dual_step(self.y, z, self.stiffness)[0]

    def __call__(self, z: PyTree) -> Array:
        # The trapezoid rule needs no value of a set, and no derivative of a prox.
        change = tree.sub(self.force(jax.lax.stop_gradient(z)), self.force(self.rows))
        return tree.vdot(tree.axpy(0.5, change, self.y), tree.sub(z, self.rows))

    def resistance(self, energy: Array) -> PyTree:
        """The lesser of the forces against a move each way, which would put this `energy` into each spring."""
        stretch = tree.tmap(lambda way, k: way * jnp.sqrt(energy / k), tree.probe(self.rows), self.stiffness)
        against = lambda sign: tree.absolute(self.force(tree.axpy(sign, stretch, self.rows)))
        forces = jax.lax.map(against, jnp.array([1, -1], energy.dtype))
        return tree.tmap(lambda both: jnp.min(both, axis=0), forces)


class _InUnits(Function):
    """A function of all rows as one vector, in `units` that give each a curvature near 1."""

    f: FlatFunction
    units: Array
    weights: Array  # that curvature, or 0 for a row that gives way

    def __call__(self, z: Array) -> Array:
        return self.f(z / self.units)

    def hessian_diagonal(self, z: Array) -> Array:
        return self.weights


class Lagrangian(Function):
    """Of the real entries of x, as one vector."""

    A: LinearOperator
    outer: _InUnits

    @classmethod
    def of(cls, claim: Claim) -> "Lagrangian":
        form, x, y, value, tol = claim
        assert form is not None
        energy = jnp.abs(value)
        if form.g.smooth:
            form = Splitting(form.smooth + form.g, Zero(), form.coupled)
        curved, springs = Sum(tuple(form.smooth.summands())), _springs(form, x, y or (), energy)
        z = curved.linear_map(x)
        curvatures = tuple(map(_curvatures, curved.terms, z))
        holding = _holding(springs, curved, x, energy, tol)

        rows = z, springs.rows
        stiffness = flat_weights((curvatures, springs.stiffness), rows)
        units = jnp.where(stiffness > 0, power_of_two(jnp.sqrt(stiffness)), 1)
        weights = flat_weights((curvatures, holding), rows) / units / units
        outer = FlatFunction(PerLeaf((curved.outer_function(), springs)), rows)
        A = FlatFunction(Sum((curved, springs.form.coupled)), x).linear_operator()
        return cls(A.stored_if_small().scale_rows(units), _InUnits(outer, units, weights))

    def linear_operator(self) -> LinearOperator:
        return self.A

    def outer_function(self) -> Function:
        return self.outer

    def hessian_diagonal(self, x: Array) -> Array:
        return self.A.column_squares(self.outer.weights)


def _springs(form: Splitting, x: PyTree, y: PyTree, energy: Array) -> _Springs:
    """With x itself as the first rows, under `g`."""
    scaling = equilibrate(form, x, safe=False)
    # Springs must match the smooth term's curvature, and bear the multipliers with no more than the objective's energy.
    balance = tree.ratio(scaling.sizes(x, y)[1], 2 * energy)
    balance = jnp.where(tree.total(scaling.curvatures) > 0, jnp.maximum(balance, 1), balance)
    steps, of_rows = scaling.steps(form, balance, 1.0)
    steps = tree.tmap(lambda step, leaf: jnp.broadcast_to(step, leaf.shape), tree.spread(steps, x), x)

    pull = tree.add(smooth.point_at(form.smooth, x).gradient, form.adjoint(y, x))
    admissible = form.g.admissible_steps(steps)
    of_g = tree.divide(form.g.prox_residual(tree.axpy(tree.neg(steps), pull, x), admissible), steps)
    whole = Splitting(Zero(), Zero(), Sum((Whole(form.g), *form.coupled.terms)))
    return _Springs(whole, whole.forward(x), (of_g, *y), (tree.reciprocal(steps), *of_rows))


def _holding(springs: _Springs, curved: Sum, x: PyTree, energy: Array, tol: Array) -> PyTree:
    """The stiffness of the rows that have a force on them, or that resist a move both ways. The others give way."""
    on_x, *on_others = tree.tmap(jnp.maximum, tree.absolute(springs.y), springs.resistance(energy))
    # The cost of an entry, such as a slack variable's, holds it as a multiplier would.
    costs = total([term for term in curved.terms if not has_image(term)])
    forces = tree.add(on_x, tree.absolute(tree.value_and_gradient(costs, x)[1])), *on_others
    least = tol * energy / tree.size(forces)
    return tree.tmap(lambda force, k: jnp.where(force * (force / k) > least, k, 0), forces, springs.stiffness)


def _curvatures(term: Function, z: PyTree) -> PyTree:
    outer = term.outer_function()
    if (diagonal := outer.hessian_diagonal(z)) is not None:
        return diagonal
    return tree.absolute(second_derivatives(outer, z)) if outer.separable else smooth.curvatures(outer, z)
