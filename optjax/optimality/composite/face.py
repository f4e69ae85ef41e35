"""The objective `f + g` near a point, as a smooth function of a move `u` along the face that `g` leaves free.

Newton's model of it is `-⟨pull, u⟩ + ⟨u, hessian(u)⟩/2`, less a `known` gain from reaching that face.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.core.differences import may_lack_rules
from optjax.functions import Function, caveats_in
from optjax.functions.base import sharp_residual
from optjax.linalg.fixed_point import Linearisation
from optjax.linalg.krylov import LinearMap
from optjax.optimality import Point, smooth
from optjax.optimality.accuracy import NOISE_FLOOR

_SHORT_STEP = 1e-4  # a step that an entry shares with stiffer ones is short if it is below this share of its own


class Visit(NamedTuple):
    """The objective after a move."""

    x: PyTree
    value: Array
    rise: Array
    gradient: PyTree  # of f
    slope: PyTree  # of the objective, along the face


class Face:
    """With no `g`, the face is the whole space."""

    known: Any = 0.0
    unseen: Any = 0.0  # a gain that the prox is too coarse to rule out
    is_batched = True  # whether visits may be vmapped
    has_ties: Any = False  # whether g holds an entry with no force, and so would let it go

    def __init__(self, f: Function, point: Point, hessian: LinearMap, metric: PyTree) -> None:
        self.f = f
        self.point = point
        self.hessian = hessian
        self.metric = metric
        self.pull = tree.neg(point.gradient)
        self.centre = point.x  # what u is added to

    def is_held(self) -> PyTree:
        """The entries that no move changes."""
        return tree.tmap(lambda leaf: jnp.zeros(leaf.shape, bool), self.point.x)

    def unopposed(self, u: PyTree) -> PyTree:
        """The part of `u` against which `g` puts up no force."""
        return u

    def step(self, u: PyTree) -> PyTree:
        """The change of x, to first order."""
        return u

    def visit(self, u: PyTree) -> Visit:
        there = smooth.point_at(self.f, tree.add(self.centre, u))
        return Visit(there.x, there.loss, there.loss - self.point.loss, there.gradient, there.gradient)


class ProxFace(Face):
    """The move is one of the prox's argument, so every point that it leads to is in the domain of `g`."""

    def __init__(self, f: Function, g: Function, point: Point, hessian: LinearMap, metric: PyTree) -> None:
        x, gradient, steps = point.x, point.gradient, smooth.probing_steps(g, metric)
        system = Linearisation(lambda w: g.prox(w, steps), x, gradient, hessian, steps, metric, g)
        super().__init__(f, point, system.reduced, metric)
        self.g = g
        self.is_batched = g.separable and not may_lack_rules(g)
        self.steps = steps
        self.free = system.prox_jacobian
        self.penalty = g.value_inside(x)

        # prox(w) - x loses all digits below those of x. Along free directions they can be had another way.
        shrinkage = sharp_residual(g, system.pushed, steps)
        coarse = tree.sub(system.target, x)
        fine = tree.neg(tree.axpy(steps, gradient, shrinkage))
        move = tree.add(coarse, self.free(tree.sub(fine, coarse)))
        self.onto_face = system.held(move)
        self.pull = self.free(system.force(move, self.onto_face))
        self.centre = tree.sub(system.pushed, move)
        self.known = self._gain_from_reaching(system.target, coarse)
        self.is_tie = tree.tmap(lambda is_held, force: is_held & (force == 0), self.is_held(), shrinkage)
        self.has_ties = ~tree.every(tree.tmap(jnp.logical_not, self.is_tie))
        if not g.separable:
            self.unseen = self._gain_of_soft_entries(move)

    def is_held(self) -> PyTree:
        return tree.tmap(lambda change: change == 0, self.free(tree.probe(self.point.x)))

    def unopposed(self, u: PyTree) -> PyTree:
        return tree.tmap(jnp.where, self.is_tie, u, self.free(u))

    def step(self, u: PyTree) -> PyTree:
        return tree.add(self.onto_face, self.free(u))

    def visit(self, u: PyTree) -> Visit:
        argument = tree.add(self.centre, u)
        there = smooth.point_at(self.f, self.g.prox(argument, self.steps))
        subgradient = tree.divide(self.g.prox_residual(argument, self.steps), self.steps)
        penalty = self.g.value_inside(there.x)
        if caveats_in(self.g).lacks_value:  # convexity bounds its rise
            penalty_rise = tree.vdot(subgradient, tree.sub(there.x, self.point.x))
        else:
            penalty_rise = penalty - self.penalty
        rise = there.loss - self.point.loss + penalty_rise
        slope = self.free(tree.add(there.gradient, subgradient))
        return Visit(there.x, there.loss + penalty, rise, there.gradient, slope)

    def _gain_from_reaching(self, target: PyTree, move: PyTree) -> Array:
        """Reaching a kink or a face gains in proportion to the distance, which no quadratic model sees."""
        eps = tree.epsilon(target)
        noise = rounding.PRODUCT * eps

        def of_entries(x: Array, move: Array, held: Array, gradient: Array, step: Array, metric: Array) -> Array:
            gain = tree.product(held, held / step) - tree.product(move, move / step + gradient)
            gain -= noise * jnp.abs(gradient * x)
            # One step shared by entries of unlike units is too short to resolve the soft ones.
            return gain if self.g.separable else gain + tree.abs2(eps * x / step / jnp.sqrt(metric))

        of_penalty = self.penalty - self.g.value_inside(target) - noise * jnp.abs(self.penalty)
        parts = self.point.x, move, self.onto_face, self.point.gradient, self.steps, self.metric
        return jnp.maximum(of_penalty + tree.total_of(of_entries, *parts), 0)

    def _gain_of_soft_entries(self, move: PyTree) -> Array:
        """What they would gain if the loss alone resisted them.

        They may have much further to go than x is long, and the curvature of a norm does not last that far.
        """
        reach = tree.total_of(lambda x, step: tree.product(x, x / step), self.point.x, self.steps)
        noise = NOISE_FLOOR * tree.epsilon(move) * jnp.sqrt(reach)

        def gain(gradient: Array, move: Array, step: Array, metric: Array) -> Array:
            # A prox is accurate only beside its largest entries, and says nothing about a push that is lost there.
            force = jnp.where(jnp.abs(gradient) * jnp.sqrt(step) <= noise, gradient, move / step)
            return jnp.where(step * metric < _SHORT_STEP, tree.product(force, force / metric) / 2, 0)

        return tree.total_of(gain, self.point.gradient, move, self.steps, self.metric)


def face_at(f: Function, g: Function, point: Point, hessian: LinearMap, metric: PyTree) -> Face:
    """`metric` holds a curvature for each entry."""
    return ProxFace(f, g, point, hessian, metric) if g.summands() else Face(f, point, hessian, metric)
