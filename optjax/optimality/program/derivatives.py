"""Differentiating a program's solution, with its limits acting as springs: rigid ones where they are active."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.backends.lanes import in_batches
from optjax.core import Array, Module, PyTree, rounding, tree
from optjax.core.autodiff import partial_jvp
from optjax.linalg.kkt.matrices import Matrix
from optjax.linalg.kkt.system import Progress, Springs, System
from optjax.linalg.programs.scaling import Units
from optjax.optimality.program.form import Program
from optjax.optimality.program.rows import as_splitting
from optjax.optimality.splitting import Splitting

_MEMORY, _MOST_PASSES = 16, 64
_CAUTION = 16  # there is no second try at the factorisation, and refinement makes up for it
_INCONSISTENT = 0.5  # a power of eps: a residual that stays above this share shows that there is no exact solution


class _Hold(NamedTuple):
    """How the limits of each of (x, Kx) hold a point."""

    x: Array
    y: Array
    shares: Array  # of the lower and of the upper limit
    stiffness: Array
    is_rigid: Array

    def residuals(self, program: Program) -> tuple[Array, Array]:
        """Of the KKT conditions: the Lagrangian's gradient, and the distance from the limits."""
        operators = program.rows()
        reactions = [op.adjoint(part) for op, part in zip(operators, program.in_blocks(self.y), strict=True)]
        gradient = sum(reactions, program.value_and_gradient(self.x)[1])
        image = jnp.concatenate([self.x, *(op.apply(self.x) for op in operators)])
        limit = jnp.sum(self.shares * jnp.where(self.shares > 0, program.limits(), 0), axis=0)
        return gradient.astype(self.x.dtype), (image - limit).astype(self.x.dtype)


class Anchored(Module):
    """A program, with the way in which its limits hold a solution."""

    program: Program
    units: Units
    active: Array  # -1 or 1 for each of (x, Kx) that is held on its lower or upper limit, and otherwise 0
    # For a relaxed derivative, a point (x, y) of the central path, and the stiffness of each limit there. All scaled.
    central: tuple[Array, Array, Array] | None = None

    def unfolded(self, problem: Any, x: PyTree) -> tuple[Splitting, PyTree]:
        return as_splitting(self.program), x

    def solution_tangents(self, x: PyTree, dual: PyTree, change: Any) -> tuple[PyTree, PyTree, Array]:
        entries, unravel = tree.ravel(x)
        y = jnp.concatenate(dual)
        columns, rows, level = self.units
        exact = self._exact(entries, y)
        hold = exact if self.central is None else self._relaxed(self.central, exact)

        force, stretch = partial_jvp(hold.residuals, self.program, change.program)
        right_side = -level * columns * force, -self.units.of_limits * stretch
        dx, dw = _solve(self.program, self.units, hold.stiffness, hold.is_rigid, *right_side)
        dy = rows * dw[len(dx) :] / level

        def lagrangian(program: Program) -> Array:
            imbalance = exact.residuals(self.program)[0]
            multipliers = jnp.where(exact.is_rigid, jnp.concatenate([-imbalance, y]), 0)
            excess = exact.residuals(program)[1]
            return program.value_and_gradient(entries)[0] + tree.vdot(multipliers, excess)

        of_value = partial_jvp(lagrangian, self.program, change.program)
        return unravel(columns * dx), self.program.in_blocks(dy), of_value

    def _exact(self, x: Array, y: Array) -> _Hold:
        is_held = jnp.stack([self.active < 0, self.active > 0])
        return _Hold(x, y, is_held.astype(y.dtype), jnp.zeros(self.active.shape, x.dtype), is_held.any(0))

    def _relaxed(self, central: tuple[Array, Array, Array], exact: _Hold) -> _Hold:
        x, y, of_sides = central
        columns, rows, level = self.units
        lower, upper = jax.lax.stop_gradient(self.program.limits())
        stiffness = of_sides.sum(0)
        # Of two limits that are one, the one that the multiplier pushes against decides.
        shares = jnp.where(lower == upper, exact.shares, tree.ratio(of_sides, stiffness))
        return _Hold(columns * x, rows * y / level, shares, stiffness, is_rigid=lower == upper)


def _solve(
    program: Program, units: Units, stiffness: Array, is_rigid: Array, force: Array, stretch: Array
) -> tuple[Array, Array]:
    """The moves of x and of all multipliers. With `dw = √tightness·u`, the matrix is symmetric."""
    matrices, size = program.matrices(), len(force)
    curvatures = jax.lax.stop_gradient(jnp.abs(units.level * units.columns * matrices[0].diagonal() * units.columns))
    of_entries = curvatures + jnp.where(curvatures.any(), jnp.mean(curvatures), 1)
    of_row = 1 / jnp.mean(1 / of_entries)  # which has a length of about 1
    metric = jnp.concatenate([of_entries, jnp.full(len(stretch) - size, of_row)])
    springs = Springs.of(stiffness, is_rigid, metric)
    roots = jnp.sqrt(springs.tightness)

    def product(v: Array) -> Array:
        Q, K = units.scaled(*matrices)
        dx = v[:size]
        dw = roots * v[size:]
        forces = Q.times(dx) + dw[:size] + K.adjoint(dw[size:])
        stretches = roots * jnp.concatenate([dx, K.times(dx)]) - springs.give * v[size:]
        return jnp.concatenate([forces, stretches])

    data = jax.lax.stop_gradient((matrices, units, springs))

    def inverse(_: Any, b: Array) -> Array:
        return in_batches(functools.partial(_inverse, program.method), program.lanes(), data, b, shares_first=True)

    v = jax.lax.custom_linear_solve(product, jnp.concatenate([force, roots * stretch]), inverse, symmetric=True)
    return v[:size], roots * v[size:]


class _Attempt(NamedTuple):
    progress: Progress
    wanted: Array
    number: Array


def _inverse(method: Any, data: tuple[tuple[Matrix, Matrix], Units, Springs], b: Array) -> Array:
    """Where limits are redundant, or the solution is not unique, this is a solution in the least-squares sense."""
    matrices, units, springs = data
    eps = tree.epsilon(b)
    system = System(method, *units.scaled(*matrices), springs, _CAUTION)
    roots = jnp.sqrt(springs.tightness)
    force, stretch = jnp.split(b, [system.size])
    weighed = system.weighed(force, roots * stretch)
    length = tree.norm(weighed)
    unit = tree.ratio(weighed, length)

    def attempt(last: _Attempt) -> _Attempt:
        wanted = last.wanted - last.progress.residual  # what has no solution is left out the second time
        start = Progress(jnp.zeros_like(wanted), wanted)
        progress = system.refined(start, rounding.FORMULA * eps, _MOST_PASSES, _MEMORY)
        return _Attempt(progress, wanted, last.number + 1)

    def goes_on(last: _Attempt) -> Array:
        is_inconsistent = tree.square(last.progress.residual) > eps ** (2 * _INCONSISTENT)
        return (last.number == 0) | ((last.number == 1) & is_inconsistent)

    first = _Attempt(Progress(unit, jnp.zeros_like(unit)), unit, jnp.int32(0))
    dx, dw = system.moves(length * jax.lax.while_loop(goes_on, attempt, first).progress.unknowns)
    of_slack_limits = -stretch * springs.metric
    return jnp.concatenate([dx, jnp.where(roots > 0, tree.ratio(dw, roots), of_slack_limits)])
