"""The step that minimises the Gauss-Newton model, in units that give the Jacobian's columns like lengths:

‖r + Jd‖²/2 + damping·‖d‖²/2 + g(x + d)
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.core.rounding import power_of_two
from optjax.functions import Function, caveats_in
from optjax.linalg.bounded import step_within
from optjax.linalg.krylov import krylov_start, krylov_until, linear_solve
from optjax.linalg.qr import least_squares
from optjax.linops.base import dot
from optjax.optimality.bounds import bounds_of, is_box, moved
from optjax.problems import Composite
from optjax.solvers.gradient.proximal_point import run_inner
from optjax.solvers.least_squares.jacobian import Expansion, normal_product
from optjax.solvers.second_order.panoc import PANOC

_FORCING, _MOST_PRODUCTS = 1e-3, 2000  # an iterative solve cuts its residual by this factor, in at most so many steps
_MOST_FACES, _PROX_STEPS, _PROX_ACCURACY = 16, 400, 1e-6


class _Triangle(NamedTuple):
    R: Array
    c: Array
    damping: Array

    def change(self, d: Array) -> Array:
        mapped = dot(self.R, d)
        return jnp.sum(mapped * (mapped / 2 - self.c) + self.damping * d**2 / 2)

    def minimiser(self, fixed: Array, d: Array) -> Array:
        known, springs = jnp.where(fixed, d, 0), jnp.diag(jnp.where(fixed, 1, jnp.sqrt(self.damping)))
        columns = jnp.concatenate([jnp.where(fixed, 0, self.R), springs]).T
        return least_squares(columns, jnp.concatenate([self.c - dot(self.R, known), known]))


class _Products(NamedTuple):
    f: Function
    x: PyTree
    unit: Array
    gradient: Array
    damping: Array

    def _hessian(self) -> tuple[Any, bool]:
        normal, is_exact = normal_product(self.f, self.x)
        return lambda d: self.unit * normal(self.unit * d) + self.damping * d, is_exact

    def change(self, d: Array) -> Array:
        hessian, is_exact = self._hessian()
        if is_exact:
            return tree.vdot(d, self.gradient + hessian(d) / 2)
        fixed = jax.lax.stop_gradient(d)  # the same value and gradient, without differentiating a difference
        return tree.vdot(d, self.gradient) + tree.vdot(d - fixed / 2, hessian(fixed))

    def minimiser(self, fixed: Array, d: Array) -> Array:
        known, (hessian, is_exact) = jnp.where(fixed, d, 0), self._hessian()
        on_face = lambda v: jnp.where(fixed, v, hessian(jnp.where(fixed, 0, v)))

        def inverse(b: Array) -> Array:
            start = krylov_start(jnp.zeros_like(b), b, lambda v: v)
            return krylov_until(start, on_face, lambda v: v, _FORCING**2 * start.rho, _MOST_PRODUCTS)

        pull = jnp.where(fixed, 0, -self.gradient - hessian(known))
        return known + (linear_solve(on_face, pull, inverse, inverse) if is_exact else inverse(pull))


class _AsLoss(Function):
    """The model as a function of the point that the step leads to."""

    model: Any
    x: PyTree
    unit: Array

    is_quadratic = True

    def __call__(self, x: PyTree) -> Array:
        return self.model.change(tree.ravel_real(tree.sub(x, self.x))[0] / self.unit)

    def hessian_diagonal(self, x: PyTree) -> PyTree:
        return tree.tmap(jnp.real, tree.ravel_real(x)[1]((1 + self.model.damping) / self.unit**2))


def least_damping(like: Array) -> float:
    """Below its root, a singular value of the scaled Jacobian is rounding."""
    return (rounding.FORMULA * tree.epsilon(like)) ** 2


class Proposal(NamedTuple):
    x: PyTree
    modelled: Array  # the change of the loss, without the damping
    penalty_rise: Array


def propose(owner: object, problem: Composite, x: PyTree, here: Expansion, scaling: Array, damping: Array) -> Proposal:
    """The step from `x`, where each entry is measured in 1 over its `scaling`."""
    g, entries = problem.g, tree.ravel_real(x)[0]
    unit = power_of_two(tree.ratio(1, jax.lax.stop_gradient(scaling), 1))
    model: Any = _Products(problem.f, x, unit, unit * here.gradient, damping)
    if here.R is not None:
        model = _Triangle(here.R * unit, here.c, damping)
    if is_box(g, x):
        bounds = bounds_of(owner, g, x)
        d = step_within(model, bounds and bounds.room(entries).scaled(1 / unit), here.gradient, _MOST_FACES)
        target, rise = moved(x, unit * d, bounds), jnp.zeros_like(damping)
    else:
        target = run_inner(PANOC(), Composite(_AsLoss(model, x, unit), g), x, _PROX_STEPS, _PROX_ACCURACY)
        d, rise = (tree.ravel_real(target)[0] - entries) / unit, g.value_inside(target) - g.value_inside(x)
        # At the model's minimum its slope is minus a subgradient, which gives the rise where the values cannot.
        by_slope, noise = (
            -tree.vdot(jax.grad(model.change)(d), d),
            rounding.SUM * tree.epsilon(x) * abs(g.value_inside(x)),
        )
        rise = jnp.where(caveats_in(g).lacks_value | (jnp.abs(rise - by_slope) <= noise), by_slope, rise)
    return Proposal(target, model._replace(damping=0 * damping).change(d), rise)
