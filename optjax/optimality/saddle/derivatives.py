"""Differentiating a solution `(x, y)` of a splitting by its optimality conditions."""

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.core.autodiff import partial_jvp
from optjax.core.differences import linearised
from optjax.linalg.fixed_point import SaddleLinearisation
from optjax.optimality import smooth
from optjax.optimality.scaling import Scaling, equilibrate
from optjax.optimality.splitting import Splitting, envelope

_LEAST_BALANCE = 0.1  # beside a curvature of 1, so that small multipliers still mark their rows as active


def saddle_tangents(form: Splitting, change: Splitting, x: PyTree, y: PyTree) -> tuple[PyTree, PyTree, Array]:
    """How `x`, `y` and the optimal value move when the splitting moves by `change`."""
    fixed, *at = jax.lax.stop_gradient((form, x, y))
    scaling = equilibrate(fixed, at[0], safe=False)
    steps = _derivative_steps(fixed, scaling, *at)

    def field(form: Splitting, pair: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        gradient = smooth.point_at(form.smooth, pair[0]).gradient
        return tree.add(gradient, form.adjoint(pair[1], x)), tree.cast_like(tree.neg(form.forward(pair[0])), y)

    inverse_steps = tree.reciprocal(steps[1])

    def resolve(pair: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        return form.g.prox(pair[0], steps[0]), form.h.prox_residual(pair[1], inverse_steps)

    def advance(form: Splitting) -> tuple[PyTree, PyTree]:
        pushed = tree.axpy(tree.neg(steps[0]), field(form, (x, y))[0], x)
        return form.g.prox(pushed, steps[0]), tree.cast_like(form.dual_step(y, form.forward(x), steps[1])[0], y)

    here, jacobian, _ = linearised(lambda pair: field(form, pair), (x, y), form.smooth)
    system = SaddleLinearisation(resolve, (x, y), here, jacobian, steps, None, (form.g, form.h))

    def envelopes(form: Splitting) -> Array:
        pushed = tree.add(form.forward(x), tree.divide(y, steps[1]))
        coupled = envelope(form.h, pushed, inverse_steps)
        return form.smooth(x) + envelope(form.g, system.pushed[0], steps[0]) + coupled

    return *system.solve(partial_jvp(advance, form, change)), partial_jvp(envelopes, form, change)


def _derivative_steps(form: Splitting, scaling: Scaling, x: PyTree, y: PyTree) -> tuple[PyTree, PyTree]:
    """Steps that tell active constraints from inactive ones, and that scale the linear system well."""
    primal, dual = scaling.lengths(x, y)
    balance = tree.ratio(dual, primal)
    balance = jnp.where(tree.total(scaling.curvatures) > 0, jnp.maximum(balance, _LEAST_BALANCE), balance)
    return scaling.steps(form, jnp.where(balance > 0, balance, 1), 1.0)
