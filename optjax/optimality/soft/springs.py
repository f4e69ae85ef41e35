"""The kinks and limits of a splitting as springs, as stiff as its answer suggests."""

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.functions import Function
from optjax.linops import LinearOperator
from optjax.optimality import smooth
from optjax.optimality.composite.entries import as_vector
from optjax.optimality.soft.claim import Claim
from optjax.optimality.soft.flat import flat_weights
from optjax.optimality.splitting import Splitting

_NEGLIGIBLE = 1e-2  # of the allowed fall


class Springs(Function):
    """How far the terms with kinks rise from the answer's `rows`, at which they have the slopes `y`."""

    form: Splitting
    rows: PyTree
    y: PyTree
    stiffness: PyTree  # as the prox takes it, which may be one number for many rows

    @classmethod
    def of(cls, form: Splitting, stiffness: PyTree, claim: Claim) -> "Springs":
        """For a `form` that has the claim's `g` as its first coupled term."""
        stiffness = form.admissible_dual(stiffness)
        steps = tree.reciprocal(stiffness[0])
        pushed = tree.axpy(tree.neg(steps), claim.pull(), claim.x)
        of_g = tree.divide(claim.form.g.prox_residual(pushed, steps), steps)
        return cls(form, form.forward(claim.x), (of_g, *claim.multipliers), stiffness)

    @property
    def of_each_row(self) -> PyTree:
        return self._by_row(self.stiffness)

    def _by_row(self, numbers: PyTree) -> PyTree:
        return tree.tmap(lambda k, z: jnp.broadcast_to(k, z.shape), tree.spread(numbers, self.rows), self.rows)

    def force(self, z: PyTree) -> PyTree:
        return self.form.dual_step(self.y, z, self.stiffness)[0]

    def __call__(self, z: PyTree) -> Array:
        # The trapezoid rule needs no value of a set, and no derivative of a prox.
        change = tree.sub(self.force(jax.lax.stop_gradient(z)), self.force(self.rows))
        return tree.vdot(tree.axpy(0.5, change, self.y), tree.sub(z, self.rows))

    def holding(self, costs: PyTree, claim: Claim) -> PyTree:
        """The stiffness of the rows that bear a force, or resist a move both ways; 0 for the others.

        `costs` are slopes in x, such as a slack variable's, which hold an entry as a multiplier would.
        """
        energy = jnp.abs(claim.value)
        on_x, *on_others = tree.tmap(jnp.maximum, tree.absolute(self.y), self._resistance(energy))
        forces = tree.add(on_x, tree.absolute(costs)), *on_others
        least = claim.tol * energy / tree.size(forces)
        held = tree.tmap(lambda force, k: jnp.where(force * (force / k) > least, k, 0), forces, self.of_each_row)
        return self._by_row(self.form.admissible_dual(held))  # rows that a norm ties are held together

    def _resistance(self, energy: Array) -> PyTree:
        """The lesser of the forces against a move each way, which would put this `energy` into each spring."""
        stretch = tree.tmap(lambda way, k: way * jnp.sqrt(energy / k), tree.probe(self.rows), self.of_each_row)
        against = lambda sign: tree.absolute(self.force(tree.axpy(sign, stretch, self.rows)))
        forces = jax.lax.map(against, jnp.array([1, -1], energy.dtype))
        return tree.tmap(lambda both: jnp.min(both, axis=0), forces)


def stiffness_for(A: LinearOperator, rows: PyTree, curvatures: PyTree, claim: Claim) -> PyTree:
    """Of the springs on x and on each coupled row, whatever the units of rows and columns."""
    x, y, energy = claim.x, claim.multipliers, jnp.abs(claim.value)
    count = max(tree.size(y), 1)
    # Each column is as stiff as the loss makes it, and as it would be if all multipliers stored the same energy.
    loads = tree.tmap(lambda force: tree.ratio(jnp.abs(force), energy) * jnp.abs(force) * count, y)
    columns = A.column_squares(flat_weights((curvatures, tree.zeros_like(x), loads), rows))
    # Multipliers that are only noise leave a pull, and what that can gain must not pass for a fall.
    pull = as_vector(claim.pull())
    columns = smooth.positive(jnp.maximum(columns, tree.ratio(pull, _NEGLIGIBLE * claim.tol * energy) * pull))
    share = min(1, len(columns) / count)  # keeps many rows from drowning the loss
    stiffness = share / smooth.positive(A.row_squares(1 / columns))
    on_x, *on_others = tree.ravel(tree.tmap(jnp.real, rows))[1](stiffness[: tree.size(rows)])[1]

    # Together the multipliers store no more than the objective.
    balance = tree.ratio(tree.vdot(y, tree.divide(y, tuple(on_others))), 2 * energy)
    balance = jnp.where(tree.total(curvatures) > 0, jnp.maximum(balance, 1), balance)
    return tree.scale(balance, (tree.divide(on_x, share), *on_others))
