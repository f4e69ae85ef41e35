"""The objective around a point, as the walks that look for a way down see it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.functions import Function, caveats_in
from optjax.optimality import smooth

_VALUE_ROUNDINGS = 4  # a change of the objective must be this many roundings of the terms behind it


class Findings(NamedTuple):
    imbalance: Array  # at kinks, the largest gradient relative to the jump in it; 0 if there are none
    x: PyTree  # the lowest point that was found
    fall: Array  # how far below the objective that is
    doubted: Array  # whether the gradient nearby was not as the model says


class Visit(NamedTuple):
    x: PyTree
    gradient: PyTree
    rise: Array
    fallen: Array  # by more than is allowed, and than rounding explains


class Terrain:
    """The objective `f + g` around a point."""

    def __init__(
        self, f: Function, g: Function, point: smooth.Point, curvature: smooth.Curvature, allowed: Array, energy: Array
    ) -> None:
        self.f, self.g, self.point, self.curvature, self.allowed, self.energy = f, g, point, curvature, allowed, energy
        self.steps, self.penalty = smooth.probing_steps(g, curvature.metric), g.value_inside(point.x)
        self.rounding = _VALUE_ROUNDINGS * tree.epsilon(point.x)
        # Within this change the objective is level.
        self.band = jnp.maximum(allowed, self.rounding * jnp.abs(point.loss + self.penalty))

    def visit(self, target: PyTree, steps: PyTree) -> Visit:
        """The objective at the prox of `target`."""
        y = self.g.prox(target, steps)
        there, move = smooth.evaluate(self.f, y), tree.sub(y, self.point.x)
        gradient, penalty_rise = smooth.gradient(self.f, there), self.g.value_inside(y) - self.penalty
        if caveats_in(self.g).lacks_value:  # its subgradient at y bounds the rise
            penalty_rise = tree.vdot(tree.divide(tree.sub(target, y), steps), move)
        # Without the barrier each use may round it differently, and a walk's decisions then contradict each other.
        rise = jax.lax.optimization_barrier(there.loss - self.point.loss + penalty_rise)
        # A sum that cancels can seem to fall by the rounding of its terms, but its slope does not.
        grad = tree.vdot(gradient, move) + penalty_rise
        downhill = (grad < 0) | (rise < -self.rounding * self.energy - self.band)
        # No solver could start again where the gradient is NaN.
        return Visit(y, gradient, rise, (rise < -self.band) & downhill & ~jnp.isnan(grad))
