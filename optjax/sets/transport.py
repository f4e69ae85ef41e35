"""Non-negative matrices with given row and column sums.

Both projections have the form `rows(x - β)`, where `rows` gives each row its sum in closed form and β is one number for
each column. β minimises a convex function whose gradient is the columns' shortfall. A regularised Newton method finds
it, first for a flattened x and then for ever sharper ones, since near a vertex the problem is all but a linear program.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, brief, rounding, tree
from optjax.core.autodiff import graft
from optjax.core.checks import as_parameter, as_point, at_once, ensure, require_real
from optjax.core.groups import Blocks, onto_simplices
from optjax.functions import Caveats
from optjax.linalg.spectral import as_matrix
from optjax.linops.base import dot
from optjax.sets.base import Set

_SHARPENING, _NEAR = 4, 1 / 8  # x grows by this factor whenever each column is within this share of the mean column
_MOST_STEPS, _MOST_IDLE = 2000, 4  # in all; and at rounding level
_MISMATCH = 1e-4  # of the totals, which is put down to rounding: they may have been computed in float32


class _Geometry(NamedTuple):
    row_sums: Array
    column_sums: Array
    is_entropic: bool

    def rows(self, z: Array) -> Array:
        if self.is_entropic:
            return self.row_sums[:, None] * jax.nn.softmax(z, axis=1)
        return onto_simplices(Blocks(z.shape, 1), z.ravel(), self.row_sums).reshape(z.shape)

    def excess(self, plan: Array) -> Array:
        excess = jnp.sum(plan, axis=0) - self.column_sums
        return excess - self.column_sums * tree.ratio(jnp.sum(excess), jnp.sum(self.column_sums))

    def hessian(self, plan: Array) -> tuple[Array, Array]:
        """In β, and a typical size for each entry of its diagonal."""
        weights = plan if self.is_entropic else (plan > 0).astype(plan.dtype)
        links = dot(weights.T, tree.ratio(weights, jnp.sum(weights, axis=1, keepdims=True)))
        links *= 1 - jnp.eye(len(links), dtype=links.dtype)  # the diagonal would cancel
        typical = jnp.sum(weights, axis=0) + (self.column_sums if self.is_entropic else 1)
        return jnp.diag(jnp.sum(links, axis=1)) - links, jnp.where(typical > 0, typical, 1)


class _Search(NamedTuple):
    z: Array  # x - β, flattened by a factor
    plan: Array
    flattening: Array
    damping: Array
    idle: Array
    steps: Array


def _shifted(geometry: _Geometry, x: Array) -> tuple[Array, Array]:
    """`x - β`, and whether it was found. Each row's largest entry is kept at 0, where the digits are."""
    sums, eps = geometry.column_sums, tree.epsilon(x)
    centred = lambda z: z - jnp.max(z, axis=1, keepdims=True)
    error = lambda plan: jnp.max(jnp.abs(geometry.excess(plan)) / jnp.maximum(sums, jnp.mean(sums)), initial=0)

    def step(s: _Search) -> _Search:
        (hessian, typical), excess = geometry.hessian(s.plan), geometry.excess(s.plan)
        shift = jnp.linalg.solve(hessian + jnp.diag(s.damping * typical), excess)
        sharpens = (s.flattening > 1) & (error(s.plan) <= _NEAR)
        z = centred(jnp.where(sharpens, _SHARPENING * s.z, s.z - shift))
        plan = geometry.rows(z)
        halves = error(plan) < error(s.plan) / 2
        # By convexity, a slope that has not turned shows a descent.
        accepted = sharpens | halves | (tree.vdot(shift, geometry.excess(plan)) >= 0)
        damping = jnp.where(accepted, jnp.maximum(s.damping / 4, rounding.FORMULA * eps), 8 * s.damping)
        idle = jnp.where(halves | sharpens | (error(s.plan) > rounding.PROJECTION * eps), 0, s.idle + 1)
        z, plan = tree.select(accepted & (idle == 0), (z, plan), s[:2])
        flattening, damping = tree.select(sharpens, (s.flattening / _SHARPENING, _NEAR), (s.flattening, damping))
        return _Search(z, plan, flattening, damping, idle, s.steps + 1)

    def go_on(s: _Search) -> Array:
        is_done = (s.flattening <= 1) & ((error(s.plan) <= eps) | (s.idle >= _MOST_IDLE))
        return ~is_done & (s.steps < _MOST_STEPS) & ~jnp.isnan(error(s.plan))

    z = centred(x)
    spread = -jnp.min(jnp.where(jnp.isinf(z), 0, z)) / (8 if geometry.is_entropic else jnp.max(geometry.row_sums))
    flattening = _SHARPENING ** jnp.ceil(jnp.log(jnp.maximum(spread, 1)) / jnp.log(_SHARPENING))
    z, zero = z / flattening, jnp.int32(0)
    end = jax.lax.while_loop(
        go_on, step, _Search(z, geometry.rows(z), flattening, jnp.full_like(spread, _NEAR), zero, zero)
    )
    return end.z, (end.flattening <= 1) & (error(end.plan) <= eps**0.5)


def _projected(geometry: _Geometry, x: Array) -> Array:
    fixed = _Geometry(*jax.lax.stop_gradient(geometry[:2]), geometry.is_entropic)
    z, is_found = _shifted(fixed, jax.lax.stop_gradient(x))
    moving = graft(z, x)

    def divide(linear: Any, b: Array) -> Array:
        hessian, typical = fixed.hessian(fixed.rows(z))
        unit = jax.lax.rsqrt(typical)
        inverse = jnp.linalg.pinv(unit[:, None] * hessian * unit, rtol=rounding.SUM * tree.epsilon(z), hermitian=True)
        apply = lambda _, b: -unit * dot(inverse, unit * b)
        return jax.lax.custom_linear_solve(linear, b, apply, apply)

    shortfall = lambda shift: jnp.sum(geometry.rows(moving - shift), axis=0) - geometry.column_sums
    shift = jax.lax.custom_root(shortfall, jnp.zeros_like(z[0]), lambda _, zero: zero, divide)
    return geometry.rows(moving - shift) * jnp.where(is_found, 1, jnp.nan).astype(z.dtype)


class Transport(Set):
    """Transport plans. The default is the Birkhoff polytope of doubly stochastic matrices.

        x ≥ 0,    Σ_j x_ij = r_i,    Σ_i x_ij = c_j

    A projection is solved to rounding error, by some tens of linear systems as large as the shorter side.
    `MirrorDescent` takes the KL projection, and with it a gradient step is one of Sinkhorn's problems.

    Args:
        row_sums: `r`, as a vector or one number for all rows.
        column_sums: `c`, likewise. The two totals must agree.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import sets
        >>> print(sets.Transport().project(jnp.array([[1.0, 0.5], [0.0, 0.5]])))
        [[0.75 0.25]
         [0.25 0.75]]
    """

    row_sums: Any
    column_sums: Any

    _caveats = Caveats(prox_roundings=4)

    def __init__(self, row_sums: Any = 1.0, column_sums: Any = 1.0) -> None:
        self.row_sums, self.column_sums = as_parameter("row_sums", row_sums), as_parameter("column_sums", column_sums)
        for name, sums in [("row_sums", self.row_sums), ("column_sums", self.column_sums)]:
            if not isinstance(sums, float | jax.Array) or jnp.ndim(sums) > 1:
                raise ValueError(f"{name} must be a number or a vector, got {brief(sums)}")
        if (template := self.x_template()) is not None:
            self._sums(template)

    def x_template(self) -> PyTree | None:
        shape = jnp.shape(self.row_sums) + jnp.shape(self.column_sums)
        return (
            jax.ShapeDtypeStruct(shape, jnp.result_type(self.row_sums, self.column_sums)) if len(shape) == 2 else None
        )

    def _sums(self, matrix: Any) -> tuple[Array, Array]:
        """For each row and column, with totals that are equal."""
        for sums, count, name in zip((self.row_sums, self.column_sums), matrix.shape, ("row", "column"), strict=True):
            if jnp.shape(sums) not in ((), (count,)):
                raise ValueError(f"{name}_sums has {len(sums)} entries, but x has {count} {name}s")
        with at_once(self):
            pair = zip((self.row_sums, self.column_sums), matrix.shape, strict=True)
            rows, columns = (jnp.broadcast_to(jnp.asarray(sums, matrix.dtype), (count,)) for sums, count in pair)
            share = tree.ratio(jnp.sum(rows), jnp.sum(columns), 1 + jnp.sum(rows))
            message = (
                f"Transport is empty: row_sums and column_sums have different totals for x of shape {matrix.shape}"
            )
            return rows, columns * ensure(share, lambda share: abs(share - 1) <= _MISMATCH, message)

    def _nearest(self, x: PyTree, is_entropic: bool) -> PyTree:
        require_real(self, x)
        matrix, restore = as_matrix(self, x)
        rows, columns = self._sums(matrix)
        is_wide = len(rows) < len(columns)
        matrix, rows, columns = (matrix.T, columns, rows) if is_wide else (matrix, rows, columns)
        has_mass = jnp.sum(rows) != 0
        rows, columns = tree.select(has_mass, (rows, columns), (0 * rows + len(columns), 0 * columns + len(rows)))
        if is_entropic:  # an empty column would need an infinite β
            matrix = jnp.where(columns > 0, jnp.where(rows[:, None] > 0, matrix, 0), -jnp.inf)
        plan = has_mass * _projected(_Geometry(rows, columns, is_entropic), matrix)
        return restore(plan.T if is_wide else plan)

    def project(self, x: PyTree) -> PyTree:
        return self._nearest(x, False)

    def kl_project(self, logits: PyTree) -> PyTree:
        """The projection of `exp(logits)` in Kullback-Leibler divergence.

        Args:
            logits: a matrix. An entry of `-inf` forbids that route.

        Returns:
            The nearest point of the set. For `logits = -cost / ε` it is the entropic transport plan.
        """
        return self._nearest(as_point(logits, "logits"), True)

    def contains(self, x: PyTree) -> Array:
        matrix = as_matrix(self, x)[0]
        slack = rounding.SOLVE * tree.epsilon(x)
        near = lambda sums, axis: jnp.abs(jnp.sum(matrix, axis) - sums) <= slack * jnp.maximum(sums, jnp.mean(sums))
        return tree.every([*map(near, self._sums(matrix), (1, 0)), matrix >= -slack * jnp.max(matrix)])
