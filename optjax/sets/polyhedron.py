"""Any number of linear inequalities and equations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optjax import linops
from optjax.core import Array, PyTree, rounding, tree
from optjax.core.checks import as_vector, is_traced, require_real
from optjax.functions import Caveats
from optjax.functions.dual_prox import composed_prox
from optjax.linops.base import as_vector_for, row_lengths
from optjax.sets.base import Set, reprojected
from optjax.sets.box import Box

_LARGEST_CHECKED = 10**6  # entries; beyond them, looking for a feasible point would delay the caller
_NORM_MARGIN = 1.05  # the norm is estimated from below


class Polyhedron(Set):
    """`G x ≤ h`, and `A x = b` if those are given.

    The projection has no formula: it is a quadratic program, solved to rounding error at each call.
    """

    rows: linops.LinearOperator
    limits: Box  # on rows @ x

    _caveats = Caveats(prox_roundings=8)  # faces that meet at a sharp angle magnify the rounding of each row

    def __init__(self, G: Any, h: Any, A: Any = None, b: Any = None) -> None:
        if (A is None) != (b is None):
            raise ValueError("A and b must be given together")
        self.rows = linops.as_operator(G, name="G")
        upper = as_vector("h", h, self.rows.shape[0], f"G of shape {self.rows.shape}")
        lower = jnp.full_like(upper, -jnp.inf)
        if A is not None:
            equations = linops.as_operator(A)
            b = as_vector("b", b, equations.shape[0], f"A of shape {equations.shape}")
            self.rows = linops.Stack(self.rows, equations)
            lower, upper = jnp.concatenate([lower, b]), jnp.concatenate([upper, b])
        self.limits = Box(lower, upper)
        is_checked = not is_traced(self) and np.prod(self.rows.shape) <= _LARGEST_CHECKED
        if is_checked and not _is_feasible(self.rows, lower, upper):
            raise ValueError("Polyhedron is empty: no point satisfies all of its constraints")

    def project(self, x: PyTree) -> PyTree:
        require_real(self, x)
        entries, unravel = as_vector_for(self, self.rows, x)
        entries = entries.astype(jnp.result_type(entries, self.rows.dtype))

        # Rows of equal length make the dual problem better conditioned.
        units = tree.ratio(1, row_lengths(self.rows, entries), 1)
        rows = self.rows.scale_rows(units)
        limits = self.limits._replace(lower=units * self.limits.lower, upper=units * self.limits.upper)
        bound = jnp.maximum(_NORM_MARGIN * linops.norm(jax.lax.stop_gradient(rows)) ** 2, 1)
        once = lambda scaled, x: composed_prox(scaled.rows, scaled.limits.conjugate(), x, bound, refine=True)
        return unravel(reprojected(self._replace(rows=rows, limits=limits), once, entries))

    def contains(self, x: PyTree) -> Array:
        entries, _ = as_vector_for(self, self.rows, x)
        Ax, lengths = self.rows.apply(entries), row_lengths(self.rows, entries)
        reach = jnp.max(tree.ratio(jnp.abs(self.limits.upper), lengths))
        slack = rounding.PROJECTION * tree.epsilon(x) * lengths * (tree.norm(entries) + reach)
        return jnp.all(jnp.abs(Ax - self.limits.project(Ax)) <= slack)

    def x_template(self) -> PyTree:
        return jax.ShapeDtypeStruct(self.rows.shape[1:], self.rows.dtype)


def _is_feasible(rows: linops.LinearOperator, lower: Array, upper: Array) -> bool:
    from scipy.optimize import LinearConstraint, milp  # slow to import, and rarely needed

    with jax.ensure_compile_time_eval():
        tall = rows.shape[0] >= rows.shape[1]
        unit = jnp.eye(min(rows.shape), dtype=rows.dtype)
        matrix = np.asarray(rows.apply(unit) if tall else rows.adjoint(unit).T, float)
    lengths = np.linalg.norm(matrix, axis=1)
    lengths[lengths == 0] = 1
    lower, upper = np.asarray(lower, float) / lengths, np.asarray(upper, float) / lengths
    size = np.abs(upper).max() or 1
    slack = rounding.SUM * np.finfo(rows.dtype).eps
    constraint = LinearConstraint(matrix / lengths[:, None], lower / size - slack, upper / size + slack)
    return milp(np.zeros(rows.shape[1]), constraints=constraint, bounds=(-np.inf, np.inf)).status != 2
