"""What really holds each entry of a splitting: the smooth term's curvature, and the rows that carry a force.

A scaling made for taking steps can overstate that by any factor. It counts rows that are slack, and gives an entry
with no curvature that of the others. A set such as a ball then gives all entries the step of the stiffest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.optimality import smooth
from optjax.optimality.scaling import Scaling
from optjax.optimality.splitting import Splitting

# The scaling stands unless it is too stiff by this factor, which a few probes seldom report by chance.
_MARGIN, _PROBES = 64, 3


class Resistance(NamedTuple):
    columns: PyTree  # of the loaded rows
    curvatures: PyTree

    def weigh(self, balance: Array, steps: PyTree, pull: PyTree, force: PyTree) -> tuple[Array, Array]:
        """The squared size of the `force` that g leaves of the `pull`, and its largest share where nothing holds x."""
        holds = tree.axpy(balance, self.columns, tree.scale(_MARGIN, self.curvatures))
        squared = lambda f, hold, step: [tree.abs2(f * jnp.where(hold * step < 1, tree.ratio(1, jnp.sqrt(hold)), 0))]
        share = lambda p, f, hold: jnp.where(hold == 0, tree.ratio(jnp.abs(f), jnp.abs(p)), 0)
        return tree.rough_totals(squared, force, holds, steps)[0], tree.largest(tree.tmap(share, pull, force, holds))


def own_curvatures(form: Splitting, scaling: Scaling, x: PyTree) -> PyTree:
    """Those of the scaling, but 0 where one only stands in for a curvature that is 0 or too small for the dtype."""
    diagonal = form.smooth.hessian_diagonal(x)
    if diagonal is None:
        return tree.tmap(lambda m: jnp.where(smooth.is_cut_short(m, False), 0, m), scaling.curvatures)
    return tree.tmap(lambda m, d: jnp.where(d == 0, 0, m), scaling.curvatures, diagonal)


def loaded_columns(form: Splitting, scaling: Scaling, x: PyTree, y: PyTree) -> PyTree:
    """The scaling's columns, or less where the rows with a multiplier account for far less."""

    def reaction(seed: Array) -> PyTree:
        loads = tree.tmap(lambda v, p: jnp.where(v == 0, 0, p), y, tree.probe(y, seed))
        return form.adjoint(tree.scale(tree.sqrt(scaling.rows), loads), x)

    least = lambda c, samples: jnp.fmin(c, _MARGIN / _PROBES * sum(tree.abs2(samples))).astype(c.dtype)
    return tree.tmap(least, scaling.columns, jax.vmap(reaction)(jnp.arange(_PROBES)))
