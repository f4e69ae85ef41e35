"""What a solver says of its answer."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.core.checks import is_real
from optjax.functions import Sum, Zero, total
from optjax.linalg.krylov import solve_to_rounding
from optjax.linops.base import row_lengths
from optjax.optimality import smooth
from optjax.optimality.program.rows import Between
from optjax.optimality.splitting import Splitting, Whole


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

    def with_rows_of_sets(self) -> "Claim":
        """With each set that is given by a matrix as a coupled term of those rows."""
        form, x = self.form, self.x
        g, terms, y = form.g, list(form.coupled.terms), list(self.multipliers)
        for index, term in enumerate(form.coupled.terms):
            if (rows := rows_of_set(term, x)) is not None:
                terms[index], y[index] = rows, _answering(rows, tree.neg(y[index]), x)
        if (rows := rows_of_set(g, x)) is not None:
            g, terms, y = Zero(), [*terms, rows], [*y, _answering(rows, self.pull(), x)]
        return self._replace(form=Splitting(form.smooth, g, Sum(tuple(terms))), y=tuple(y))


def rows_of_set(term: Any, x: PyTree) -> Between | None:
    """If `term` is a real set of one matrix, which a solver only projects onto."""
    term = term.f if isinstance(term, Whole) else term
    if not (term.has_prox and hasattr(term, "linear_limits") and is_real((term, x))):
        return None
    blocks = term.linear_limits(x)
    return Between(*blocks[0]) if len(blocks) == 1 else None


def _answering(rows: Between, pull: PyTree, x: PyTree) -> Array:
    """The multipliers, of the rows that are at a limit, which leave the least of the `pull`."""
    z, lengths = rows.linear_map(x), row_lengths(rows.A, x)
    room = jnp.minimum(z - rows.lower, rows.upper - z)
    is_active = room <= rounding.SOLVE * tree.epsilon(x) * lengths * tree.norm(x)
    units = jnp.where(is_active, tree.ratio(1, lengths), 0)
    gram = lambda y: units * rows.linear_map(rows.linear_adjoint(units * y, x))
    return -units * jnp.nan_to_num(solve_to_rounding(gram, units * rows.linear_map(pull)))
