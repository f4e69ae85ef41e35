"""Any number of linear inequalities and equations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optjax import linops
from optjax.core import Array, PyTree, rounding, tree
from optjax.core.checks import is_traced, require_real
from optjax.functions import Caveats
from optjax.functions.dual_prox import Direct, composed_prox
from optjax.linalg.kkt.dense import dense_method
from optjax.linalg.kkt.matrices import in_full
from optjax.linalg.least_squares.active_set import within_bounds
from optjax.linalg.least_squares.design import Design
from optjax.linalg.programs.nearest import shortest_move_multipliers
from optjax.linops.base import as_vector_for, dot, row_lengths
from optjax.linops.convert import as_limited_rows
from optjax.sets.base import reprojected
from optjax.sets.box import Box
from optjax.sets.linear import RowSet, unless_rounded_off

_LARGEST_CHECKED = 10**6  # entries; beyond them, looking for a feasible point would delay the caller
_MOST_ENTRIES, _MOST_ACTIVE = 2**17, 256  # up to these, the active rows are found one by one
_MOST_UNITS, _MOST_FITS = 8, 3  # a longer distance is found again in longer units, at most so often
_MOST_FACTORED = 2**23  # entries of the rows in full, or of their factor
_FLOPS_A_ROUND, _LEAST_ROUNDS = 200, 2  # a round of steps takes as long as so many in a factorisation, for each entry
_NORM_MARGIN = 1.05  # the norm is estimated from below


class Polyhedron(RowSet):
    """Linear inequalities, and equations too if they are given.

        Gx ≤ h,    Ax = b

    The projection has no formula: it is a quadratic program, solved to rounding error at each call. With a quadratic
    objective, `solve` does not project, and takes the whole problem as one program.

    Args:
        G: a matrix or an operator, with a row for each inequality.
        h: their limits, which may be infinite.
        A: likewise for the equations; by default there are none.
        b: their right-hand sides.

    Example:
        >>> from optjax import sets
        >>> print(sets.Polyhedron([[1.0, 1.0], [1.0, -1.0]], [3.0, 1.0]).project([5.0, 1.0]).round(2))
        [2. 1.]
    """

    rows: linops.LinearOperator
    limits: Box  # on rows @ x

    # Faces that meet at a sharp angle magnify the rounding of each row.
    _caveats = Caveats(prox_roundings=8, may_refuse=True)

    def __init__(self, G: Any, h: Any, A: Any = None, b: Any = None) -> None:
        if (A is None) != (b is None):
            raise ValueError("A and b must be given together")
        self.rows, upper = as_limited_rows(G, h, ("G", "h"), equality=False)
        lower = jnp.full_like(upper, -jnp.inf)
        if A is not None:
            equations, b = as_limited_rows(A, b, ("A", "b"), equality=True)
            self.rows = linops.Stack(self.rows, equations)
            lower, upper = jnp.concatenate([lower, b]), jnp.concatenate([upper, b])
        self.limits = Box(lower, upper)
        is_checked = not is_traced(self) and np.prod(self.rows.shape) <= _LARGEST_CHECKED
        if is_checked and not _is_feasible(self.rows, lower, upper):
            raise ValueError("Polyhedron is empty: no point satisfies all of its constraints")

    def _limited_rows(self) -> tuple[linops.LinearOperator, Array, Array]:
        return self.rows, self.limits.lower, self.limits.upper

    def _nearest(self, x: Array) -> tuple[Array, Array]:
        require_real(self, x)
        entries = x.astype(jnp.result_type(x, self.rows.dtype))

        # Rows of equal length make the dual problem better conditioned.
        units = tree.ratio(1, row_lengths(self.rows, entries), 1)
        rows = self.rows.scale_rows(units)
        limits = self.limits._replace(lower=units * self.limits.lower, upper=units * self.limits.upper)
        bound = jnp.maximum(_NORM_MARGIN * linops.norm(jax.lax.stop_gradient(rows)) ** 2, 1)
        direct = _direct_solver(self.rows)

        def solved(scaled: Any, x: Array) -> tuple[Array, Array]:
            point, multipliers = composed_prox(scaled.rows, scaled.limits.conjugate(), x, bound, True, direct)
            return unless_rounded_off(point, x, multipliers), multipliers

        scaled = self._replace(rows=rows, limits=limits)
        first, multipliers = solved(scaled, entries)
        return reprojected(scaled, lambda *args: solved(*args)[0], entries, first), multipliers

    def contains(self, x: PyTree) -> Array:
        entries, _ = as_vector_for(self, self.rows, x)
        Ax, lengths = self.rows.apply(entries), row_lengths(self.rows, entries)
        reach = jnp.max(tree.ratio(jnp.nan_to_num(jnp.abs(self.limits.upper), posinf=0), lengths))
        slack = rounding.PROJECTION * tree.epsilon(x) * lengths * (tree.norm(entries) + reach)
        return jnp.all(jnp.abs(Ax - self.limits.project(Ax)) <= slack)

    def x_template(self) -> PyTree:
        return jax.ShapeDtypeStruct(self.rows.shape[1:], self.rows.dtype)


def _direct_solver(rows: linops.LinearOperator) -> Direct | None:
    """Steps are quickest if the rows are sparse or far from dependent, and then get as long as a factor would take."""
    count, size = rows.shape
    side, other = dense_method(count, size, is_separable=True).sides(count, size)
    if side * max(side, other) > _MOST_FACTORED:
        return None
    is_small = min(count, size) <= _MOST_ACTIVE and count * size <= _MOST_ENTRIES
    rounds = side**2 * other // (_FLOPS_A_ROUND * (stored := tree.size(rows) + count + size))
    is_hard = count >= size and (is_small or stored > count * size)
    return Direct(_least_distance if is_small else _by_central_path, 0 if is_hard else max(rounds, _LEAST_ROUNDS))


def _by_central_path(dual: Any) -> Array:
    K, limits = in_full(dual.K).astype(dual.x.dtype), dual.conjugate.conjugate()
    return shortest_move_multipliers(K, (jnp.stack([limits.lower, limits.upper]) - dot(K, dual.x)).astype(K.dtype))


def _least_distance(dual: Any) -> Array:
    """The projection's multipliers, for rows of length 1, by a non-negative fit (Lawson and Hanson, 1974), or NaN.

    With slacks s, the u that minimises `‖Kᵀu‖² + (1 + s·u)²` gives them as u over that minimum.
    """
    K, limits, eps = in_full(dual.K).astype(dual.x.dtype), dual.conjugate.conjugate(), tree.epsilon(dual.x)
    slacks, is_equation = (limits.upper - dot(K, dual.x)).astype(K.dtype), limits.lower == limits.upper
    excess = jnp.max(jnp.where(is_equation, jnp.abs(slacks), -slacks), initial=0)
    lower, target = jnp.where(is_equation, -jnp.inf, 0 * K[:, 0]), -jnp.eye(K.shape[1] + 1, dtype=K.dtype)[-1]

    def fit(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        _, unit, growth, rounds = carry
        unit *= growth
        design = Design.of(jnp.concatenate([K.T, jnp.minimum(slacks / unit, 1 / eps)[None]]), None)
        u = within_bounds(design, target, lower, jnp.full_like(lower, jnp.inf), jnp.zeros_like(lower))
        least = tree.square(design.times(u) - target)
        return unit * u / least, unit, jax.lax.rsqrt(jnp.maximum(least, eps**2)), rounds + 1

    # The fit is accurate if the distance is about one unit. At a sharp angle it far exceeds the largest excess.
    start = jnp.zeros_like(lower), excess + (excess == 0), jnp.ones_like(excess), jnp.int32(0)
    go_on = lambda carry: (excess > 0) & ((carry[3] == 0) | (carry[2] > _MOST_UNITS) & (carry[3] < _MOST_FITS))
    multipliers, _, growth, _ = jax.lax.while_loop(go_on, fit, start)
    return jnp.where((growth <= _MOST_UNITS) & ~jnp.isnan(excess), multipliers, jnp.nan)


def _is_feasible(rows: linops.LinearOperator, lower: Array, upper: Array) -> bool:
    from scipy.optimize import LinearConstraint, milp  # slow to import, and rarely needed

    with jax.ensure_compile_time_eval():
        matrix = np.asarray(in_full(rows), float)
    lengths = np.linalg.norm(matrix, axis=1)
    lengths[lengths == 0] = 1
    matrix = matrix / lengths[:, None]
    matrix /= np.maximum(np.abs(matrix).max(axis=0), np.finfo(float).tiny)  # HiGHS drops entries below 1e-9
    lower, upper = np.asarray(lower, float) / lengths, np.asarray(upper, float) / lengths
    size = np.abs(upper[upper < np.inf]).max(initial=0) or 1
    slack = rounding.SUM * np.finfo(rows.dtype).eps
    constraint = LinearConstraint(matrix, lower / size - slack, upper / size + slack)
    return milp(np.zeros(rows.shape[1]), constraints=constraint, bounds=(-np.inf, np.inf)).status != 2
