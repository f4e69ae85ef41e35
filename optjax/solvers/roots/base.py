"""What the methods for roots share."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, rounding, tree
from optjax.core.differences import linearised
from optjax.optimality import Restart
from optjax.optimality.roots.certificate import flat_residual
from optjax.problems import FixedPoint, Root
from optjax.solvers.base import Solver, State
from optjax.solvers.traits import Need

_FIRST_SLACK = 1.0  # the share by which the residual may rise in a step
_SLACK_STEPS = 16  # until it is a quarter of that
_AHEAD = 8  # a test is due at a residual so many times below tol

is_root = lambda problem, x0=None: isinstance(problem, Root)
is_fixed_point = lambda problem, x0=None: isinstance(problem, FixedPoint)
ROOT = Need("a Root or a FixedPoint", is_root, "Leave solver= out, and solve() picks one")


class RootState(State):
    residual: Array  # at x, as one real vector

    @classmethod
    def at(cls, problem: Root, x: PyTree, *fields: Any) -> Any:
        residual = flat_residual(problem, x)(tree.ravel_real(x)[0])
        return cls(x, tree.rough_norm(residual).astype(tree.real_dtype(x)), jnp.int32(0), residual, *fields)

    @property
    def cached_products(self) -> tuple[PyTree, ...]:
        return (self.residual,)

    def after(self, problem: Root, step: Array) -> Any:
        """The state one update later, with x moved by `step`."""
        entries, unravel = tree.ravel_real(self.x)
        residual = flat_residual(problem, self.x)(entries + step)
        value = tree.rough_norm(residual).astype(self.value.dtype)
        return self._replace(x=unravel(entries + step), value=value, steps=self.steps + 1, residual=residual)

    def restarted(self, restart: Restart) -> Any:
        """The state at the end of the certificate's Newton step, if that is wanted."""
        value = tree.rough_norm(restart.gradient).astype(self.value.dtype)
        there = self._replace(x=restart.x, value=value, residual=restart.gradient)
        return tree.select(restart.is_wanted, there, self)

    def allows(self, value: Array) -> Array:
        """Whether the residual may go to this norm. The rises that are allowed have a finite product."""
        return value <= self.value * (1 + _FIRST_SLACK / (1 + self.steps / _SLACK_STEPS) ** 2)


class MapSolver(Solver):
    """A solver whose steps cost no more than those of the stopping test, so that it waits until that should pass."""

    _tol: Scalar = dataclasses.field(repr=False)

    def prepared_for(self, problem: Root, tol: Scalar, repeated: bool = False) -> Self:
        return self._replace(_tol=tol)

    def may_be_done(self, problem: Root, state: RootState) -> Any:
        if not is_fixed_point(problem):  # its residual has units of its own
            return True
        share = jnp.maximum(self._tol / _AHEAD, rounding.FORMULA * tree.epsilon(state.x))
        return state.value <= share * tree.rough_norm(state.x)


def plain_step_size(problem: Root, x: PyTree) -> Array:
    """The β for which `x + β·residual` is a fair step: 1 for a fixed point, and otherwise about `-1/J`."""
    entries = tree.ravel_real(x)[0]
    if is_fixed_point(problem):
        return jnp.ones((), entries.dtype)
    r, times, _ = linearised(flat_residual(problem, x), entries, problem)
    way = tree.ratio(r, tree.norm(r))
    size = jnp.where(tree.vdot(way, slope := times(way)) < 0, 1, -1) / tree.norm(slope)
    return jnp.where(jnp.isfinite(size) & (size != 0), size, -1)
