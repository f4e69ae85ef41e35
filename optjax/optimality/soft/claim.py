"""What a solver says of its answer."""

from typing import Any, NamedTuple

from optjax.core import Array, PyTree, tree
from optjax.functions import Sum, Zero, total
from optjax.optimality import smooth
from optjax.optimality.soft.linear_set import LinearSet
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

    def with_rows_of_sets(self) -> "Claim":
        """With each set that is given by a matrix as coupled terms: its rows, and any bounds."""
        form, x, g = self.form, self.x, self.form.g
        given = list(zip(form.coupled.terms, self.multipliers, strict=True))
        if LinearSet.of(g, x) is not None:
            given.append((g, tree.neg(self.pull())))
            g = Zero()
        pairs: list[tuple[Any, PyTree]] = []
        for term, y in given:
            opened = LinearSet.of(term, x)
            pairs += [(term, y)] if opened is None else opened.with_multipliers(y, x)
        terms = Sum(tuple(term for term, _ in pairs))
        return self._replace(form=Splitting(form.smooth, g, terms), y=tuple(y for _, y in pairs))
