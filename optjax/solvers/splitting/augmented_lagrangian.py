"""The method of multipliers:

x⁺ = argmin f(x) + g(x) + min_z [h(z) + ‖Kx + y/R - z‖²_R / 2],    y⁺ = prox_h*(y + RKx⁺)
"""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, static, tree
from optjax.core.checks import as_scalar, as_size
from optjax.functions import Function, Sum, forwards
from optjax.optimality import Scaling, equilibrate
from optjax.problems import Composite
from optjax.solvers.base import Solver, State
from optjax.solvers.gradient.fista import FISTA
from optjax.solvers.gradient.proximal_point import INNER_ACCURACY, run_inner
from optjax.solvers.traits import COUPLING, SPLITTING, Traits

_SLOW, _GROWTH = 1 / 4, 3  # rho grows unless the violation halves; faster growth would slow the inner solves


class _Envelope(Function):
    """`min_z h(z) + ‖w + shift - z‖²_weights / 2` as a function of `w`."""

    h: Function
    shift: PyTree
    weights: PyTree

    def __call__(self, w: PyTree) -> Array:
        pushed, steps = tree.add(w, self.shift), tree.reciprocal(self.weights)
        offset = self.h.prox_residual(pushed, steps)
        return self.h.prox_and_value(pushed, steps)[1] + tree.vdot(offset, tree.scale(self.weights, offset)) / 2


@forwards("coupled", methods="linear_map linear_adjoint")
class _Augmentation(Function):
    """That envelope of `Kx`."""

    coupled: Sum
    envelope: _Envelope
    diagonal: PyTree

    def outer_function(self) -> Function:
        return self.envelope

    def hessian_diagonal(self, x: PyTree) -> PyTree:
        return self.diagonal


class AugmentedLagrangianState(State):
    multipliers: PyTree
    rho: Array  # R = rho·scaling.rows
    slip: Array  # the last change of the multipliers over R, squared
    scaling: Scaling


class AugmentedLagrangian(Solver, resumes=AugmentedLagrangianState):
    """The method of multipliers: constraints for any smooth `f`, as a sequence of penalised problems.

        x⁺ = argmin f(x) + g(x) + ρ‖Ax - b + y / ρ‖² / 2,    y⁺ = y + ρ(Ax⁺ - b)

    With a given `rho` and exact inner solves, the dual's error after `k` steps is at most `‖y₀ - y*‖²/(2ρk)`.

    Args:
        rho: the weight of the penalty. By default it is scaled row by row, and grows while the constraints' violation
            falls slowly.
        inner: the solver of each problem; by default `FISTA`.
        inner_steps: the most steps of an inner solve.

    Example:
        >>> import optjax
        >>> from optjax import prox, solvers
        >>> problem = optjax.Constrained(prox.SquaredL2(), eq=([[1.0, 2.0]], [5.0]))
        >>> print(optjax.solve(problem, solver=solvers.AugmentedLagrangian()).x.round(2))
        [1. 2.]

    References:
        - Hestenes (1969). Multiplier and gradient methods. Journal of Optimization Theory and Applications 4.
    """

    rho: Scalar | None
    inner: Solver
    inner_steps: int = static()
    traits = Traits((SPLITTING, COUPLING), max_steps=2000, costly_steps=True, wanders=True, solves_inside=True)

    def __init__(self, rho: Scalar | None = None, *, inner: Solver | None = None, inner_steps: int = 1000) -> None:
        if not isinstance(inner, Solver | None):
            raise TypeError(f"inner must be a solver such as solvers.LBFGS(), got {inner!r}")
        self.rho = None if rho is None else as_scalar("rho", rho, "positive")
        self.inner, self.inner_steps = inner or FISTA(), as_size("inner_steps", inner_steps)

    def init(self, problem: Any, x0: PyTree = None, *, key: Array | None = None) -> AugmentedLagrangianState:
        form = problem.analysis.splitting
        x = form.g.enter_domain(x0)
        value, scaling = problem.value_inside(x), equilibrate(form, x, safe=False)
        rho = scaling.first_balance(form, x, value)
        y = tree.zeros_like(form.forward(x))
        return AugmentedLagrangianState(x, value, jnp.int32(0), y, rho, rho + jnp.inf, scaling)

    def update(self, problem: Any, state: AugmentedLagrangianState) -> AugmentedLagrangianState:
        form, y, scaling = problem.analysis.splitting, state.multipliers, state.scaling
        weights = tree.scale(state.rho, scaling.rows) if self.rho is None else jnp.asarray(self.rho, state.rho.dtype)
        diagonal = tree.scale(state.rho, scaling.columns)
        springs = _Augmentation(form.coupled, _Envelope(form.h, tree.divide(y, weights), weights), diagonal)
        x = run_inner(self.inner, Composite(form.smooth + springs, form.g), state.x, self.inner_steps, INNER_ACCURACY)
        y_next = form.dual_step(y, form.forward(x), weights)[0]
        slip, size = scaling.sizes(x, tree.sub(y_next, y))[1] / state.rho**2, scaling.sizes(x, y)[0]
        slow = (slip > _SLOW * state.slip) & (slip > tree.epsilon(x) * size)
        rho = jnp.where(slow, _GROWTH * state.rho, state.rho)
        return state.moved_to(problem, x, multipliers=y_next, rho=rho, slip=slip.astype(rho.dtype))
