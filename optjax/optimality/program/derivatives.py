"""Differentiating a program's solution, with its limits acting as springs: rigid ones where they are active."""

import functools
from typing import Any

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
        limits = jax.lax.stop_gradient(self.program.limits())
        is_fixed = limits[0] == limits[1]
        held = jnp.stack([self.active < 0, self.active > 0])
        # Of two limits that are one, the one that the multiplier pushes against decides.
        stiffness = jnp.zeros_like(limits[0])
        is_rigid = held.any(0)
        shares = held.astype(y.dtype)
        at = entries, y
        if self.central is not None:
            at, stiffness = (columns * self.central[0], rows * self.central[1] / level), self.central[2].sum(0)
            is_rigid, shares = is_fixed, jnp.where(is_fixed, shares, tree.ratio(self.central[2], stiffness))

        def conditions(program: Program, x: Array, y: Array, shares: Array) -> tuple[Array, Array]:
            operators = program.rows()
            reactions = (op.adjoint(part) for op, part in zip(operators, program.in_blocks(y), strict=True))
            image = jnp.concatenate([x, *(op.apply(x) for op in operators)])
            limit = jnp.sum(shares * jnp.where(shares > 0, program.limits(), 0), axis=0)
            return sum(reactions, program.value_and_gradient(x)[1]).astype(x.dtype), (image - limit).astype(x.dtype)

        def lagrangian(program: Program) -> Array:
            balance = conditions(self.program, entries, y, held.astype(y.dtype))[0]
            multipliers = jnp.where(held.any(0), jnp.concatenate([-balance, y]), 0)
            excess = conditions(program, entries, y, held.astype(y.dtype))[1]
            return program.value_and_gradient(entries)[0] + tree.vdot(multipliers, excess)

        force, stretch = partial_jvp(lambda program: conditions(program, *at, shares), self.program, change.program)
        pushes = -level * columns * force, -self.units.of_limits * stretch
        dx, dw = _solve(self.program, self.units, stiffness, is_rigid, *pushes)
        moves = unravel(columns * dx), self.program.in_blocks(rows * dw[len(dx) :] / level)
        return *moves, partial_jvp(lagrangian, self.program, change.program)


def _solve(
    program: Program, units: Units, stiffness: Array, is_rigid: Array, force: Array, stretch: Array
) -> tuple[Array, Array]:
    """The moves of x and of all multipliers. With `dw = √tightness·u`, the matrix is symmetric."""
    matrices, size = program.matrices(), len(force)
    curvatures = jax.lax.stop_gradient(jnp.abs(units.level * units.columns * matrices[0].diagonal() * units.columns))
    metric = curvatures + jnp.where(curvatures.any(), jnp.mean(curvatures), 1)
    # A row has a length of about 1.
    metric = jnp.concatenate([metric, jnp.full(len(stretch) - size, 1 / jnp.mean(1 / metric))])
    springs = Springs.of(stiffness, is_rigid, metric)
    roots = jnp.sqrt(springs.tightness)

    def product(v: Array) -> Array:
        Q, K = units.scaled(*matrices)
        dx = v[:size]
        dw = roots * v[size:]
        stretched = roots * jnp.concatenate([dx, K.times(dx)])
        return jnp.concatenate([Q.times(dx) + dw[:size] + K.adjoint(dw[size:]), stretched - springs.give * v[size:]])

    data, run = jax.lax.stop_gradient((matrices, units, springs)), functools.partial(_inverse, program.method)
    inverse = lambda _, b: in_batches(run, program.lanes(), data, b, shares_first=True)
    v = jax.lax.custom_linear_solve(product, jnp.concatenate([force, roots * stretch]), inverse, symmetric=True)
    return v[:size], roots * v[size:]


def _inverse(method: Any, data: tuple[tuple[Matrix, Matrix], Units, Springs], b: Array) -> Array:
    """Where limits are redundant, or the solution is not unique, this is a solution in the least-squares sense."""
    matrices, units, springs = data
    eps = tree.epsilon(b)
    system, roots = System(method, *units.scaled(*matrices), springs, _CAUTION), jnp.sqrt(springs.tightness)
    residual = system.weighed(b[: system.size], roots * b[system.size :])
    length = tree.norm(residual)
    residual = tree.ratio(residual, length)

    def attempt(carry: tuple[Progress, Array, Array]) -> tuple[Progress, Array, Array]:
        wanted = carry[1] - carry[0].residual  # what has no solution is left out the second time
        start = Progress(jnp.zeros_like(wanted), wanted)
        return system.refined(start, rounding.FORMULA * eps, _MOST_PASSES, _MEMORY), wanted, carry[2] + 1

    is_short = lambda carry: tree.square(carry[0].residual) > eps ** (2 * _INCONSISTENT)
    go_on = lambda carry: (carry[2] == 0) | ((carry[2] == 1) & is_short(carry))
    start = Progress(residual, jnp.zeros_like(residual)), residual, jnp.int32(0)
    dx, dw = system.moves(length * jax.lax.while_loop(go_on, attempt, start)[0].unknowns)
    return jnp.concatenate([dx, jnp.where(roots > 0, tree.ratio(dw, roots), -b[system.size :] * springs.metric)])
