"""What a solver says of its answer."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.functions import Sum, Zero, total
from optjax.linalg.krylov import solve_to_rounding
from optjax.linops.base import row_lengths
from optjax.optimality import smooth
from optjax.optimality.program.rows import Between
from optjax.optimality.splitting import Splitting


class Claim(NamedTuple):
    """That `x` solves a problem to within `tol`."""

    form: Any  # its splitting, if it has one
    x: PyTree
    y: PyTree  # the multipliers of that, or None if the solver has none
    value: Array
    tol: Array

    @property
    def has_multipliers(self) -> bool:
        return self.form is not None and (self.y is not None or not self.form.coupled.terms)

    @property
    def multipliers(self) -> tuple[PyTree, ...]:
        """One for each coupled term. A program with no rows keeps a spare one."""
        return tuple(self.y or ())[: len(self.form.coupled.terms)]

    def pull(self) -> PyTree:
        """The slope that `g` has to answer."""
        return tree.add(smooth.point_at(self.form.smooth, self.x).gradient, self.form.adjoint(self.multipliers, self.x))

    def with_smooth_terms_together(self) -> "Claim":
        form = self.form
        if not form.g.smooth:
            return self
        return self._replace(form=Splitting(total(form.smooth.summands() + form.g.summands()), Zero(), form.coupled))

    def with_rows_of_set(self) -> "Claim":
        """If `g` projects onto the rows of a matrix, with those as one more coupled term."""
        form = self.form
        blocks = form.g.linear_limits(self.x) if hasattr(form.g, "linear_limits") else []
        if len(blocks) != 1 or blocks[0][0].shape[0] == 1:
            return self
        rows = Between(*blocks[0])
        opened = Splitting(form.smooth, Zero(), Sum((*form.coupled.terms, rows)))
        return self._replace(form=opened, y=(*self.multipliers, _answering(rows, self.pull(), self.x)))


def _answering(rows: Between, pull: PyTree, x: PyTree) -> Array:
    """The multipliers, of the rows that are at a limit, which leave the least of the `pull`."""
    z, lengths = rows.linear_map(x), row_lengths(rows.A, x)
    room = jnp.minimum(z - rows.lower, rows.upper - z)
    is_active = room <= rounding.SOLVE * tree.epsilon(x) * lengths * tree.norm(x)
    units = jnp.where(is_active, tree.ratio(1, lengths), 0)
    gram = lambda y: units * rows.linear_map(rows.linear_adjoint(units * y, x))
    return -units * jnp.nan_to_num(solve_to_rounding(gram, units * rows.linear_map(pull)))
