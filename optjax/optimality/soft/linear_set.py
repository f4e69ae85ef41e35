"""A set that a solver only projects onto, which hides its matrix and its multipliers."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import PyTree, rounding, tree
from optjax.core.checks import is_real
from optjax.functions import Function
from optjax.linalg.krylov import solve_to_rounding
from optjax.linops.base import row_lengths
from optjax.optimality.program.rows import Between, box_between
from optjax.optimality.splitting import Whole


class LinearSet(NamedTuple):
    rows: Between
    bounds: tuple[Any, Any] | None  # on the entries of x as one vector

    @classmethod
    def of(cls, term: Any, x: PyTree) -> "LinearSet | None":
        term = term.f if isinstance(term, Whole) else term
        if not (term.has_prox and hasattr(term, "linear_limits") and is_real((term, x))):
            return None
        *bounds, rows = term.linear_limits(x)
        return cls(Between(*rows), bounds[0][1:] if bounds else None)

    def parts(self, x: PyTree) -> list[Function]:
        return [self.rows] if self.bounds is None else [self.rows, box_between(*self.bounds, x)]

    def with_multipliers(self, force: PyTree, x: PyTree) -> list[tuple[Function, PyTree]]:
        """Its parts, each with the multipliers by which it bears its share of the set's `force`."""
        rows = self.rows
        entries, unravel = tree.ravel(x)
        lower, upper = self.bounds or (-jnp.inf, jnp.inf)
        is_inside = (lower < entries) & (entries < upper)
        inside = lambda v: unravel(jnp.where(is_inside, tree.ravel(v)[0], 0))

        z = rows.linear_map(x)
        lengths = row_lengths(rows.A, x)
        room = jnp.minimum(z - rows.lower, rows.upper - z)
        is_active = room <= rounding.SOLVE * tree.epsilon(x) * lengths * tree.norm(x)
        units = jnp.where(is_active, tree.ratio(1, lengths), 0)
        gram = lambda y: units * rows.linear_map(inside(rows.linear_adjoint(units * y, x)))
        right_side = units * rows.linear_map(inside(force))
        y = units * jnp.nan_to_num(solve_to_rounding(gram, right_side))
        left = tree.sub(force, rows.linear_adjoint(y, x))
        return list(zip(self.parts(x), (y, tree.sub(left, inside(left))), strict=False))
