"""Conjugate gradients, with a preconditioner M:

x⁺ = x + αp,    p⁺ = -M∇f(x⁺) + βp

For a quadratic, α and β come from one product with the Hessian. Otherwise α comes from an exact line
search and β from Polak and Ribière's formula, or Fletcher and Reeves's.
"""

from typing import Any

import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, static, tree
from optjax.core.checks import as_choice
from optjax.core.tracing.capture import UserCallable
from optjax.linalg.krylov import Krylov, krylov_start, krylov_step
from optjax.linops import LinearOperator, as_operator
from optjax.optimality import smooth
from optjax.problems import Composite
from optjax.solvers.base import Solver, State
from optjax.solvers.search.line_search import minimise_along
from optjax.solvers.traits import QUADRATIC, SMOOTH, Traits, objective


class ConjugateGradientState(State):
    krylov: Krylov  # its residual is the negative gradient
    first_rho: Array
    diagonal: PyTree  # for preconditioner="diagonal"


class ConjugateGradient(Solver, resumes=ConjugateGradientState):
    """Linear conjugate gradients for a quadratic, and nonlinear ones for any other smooth objective.

        x⁺ = x + αp,    p⁺ = -M∇f(x⁺) + βp

    On a quadratic the error in the energy norm shrinks as `2((√κ-1)/(√κ+1))^k`, and vanishes after as many steps as
    there are distinct eigenvalues.

    Args:
        variant: `"linear"`, `"polak-ribiere"` or `"fletcher-reeves"`. By default the first for a quadratic, else the
            second.
        preconditioner: `M`, an approximate inverse of the Hessian, as a matrix, an operator or a callable; or
            `"diagonal"`. By default there is none.

    Example:
        >>> import optjax
        >>> from optjax import losses, solvers
        >>> f = losses.Quadratic([[2.0, 1.0], [1.0, 2.0]], [-4.0, -5.0])
        >>> print(optjax.minimize(f, solver=solvers.ConjugateGradient()).x.round(2))
        [1. 2.]

    References:
        - Hestenes and Stiefel (1952). Methods of conjugate gradients for solving linear systems. Journal of Research of
          the National Bureau of Standards 49.
    """

    preconditioner: LinearOperator | UserCallable | None
    diagonal: bool = static(repr=False)
    variant: str | None = static()

    def __init__(self, *, variant: str | None = None, preconditioner: Any = None) -> None:
        self.variant = as_choice("variant", variant, (None, "linear", "polak-ribiere", "fletcher-reeves"))
        is_named = isinstance(preconditioner, str)
        self.diagonal = is_named and bool(as_choice("preconditioner", preconditioner, ("diagonal",)))
        if preconditioner is None or self.diagonal:
            self.preconditioner = None
        elif callable(preconditioner):
            self.preconditioner = UserCallable("preconditioner", preconditioner)
        else:
            self.preconditioner = as_operator(preconditioner, name="preconditioner")

    @property
    def traits(self) -> Traits:
        return Traits((*SMOOTH, *[QUADRATIC] * (self.variant == "linear")))

    def trace_callables(self, x: PyTree) -> Any:
        return self._precondition(None, x)

    def _precondition(self, diagonal: PyTree, v: PyTree) -> PyTree:
        if self.preconditioner is None:
            return v if diagonal is None else tree.divide(v, diagonal)
        apply = self.preconditioner if callable(self.preconditioner) else self.preconditioner.apply
        return tree.cast_like(apply(v), v)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> ConjugateGradientState:
        f = objective(problem)
        point = smooth.evaluate(f, x0)
        diagonal = smooth.local_metric(f, point, smooth.units(f, x0)) if self.diagonal else None
        start = krylov_start(x0, tree.neg(smooth.gradient(f, point)), lambda v: self._precondition(diagonal, v))
        krylov = tree.copy(start._replace(x=None))
        return ConjugateGradientState(x0, point.loss, jnp.int32(0), krylov, start.rho, diagonal)

    def update(self, problem: Composite, state: ConjugateGradientState) -> ConjugateGradientState:
        f, old = objective(problem), state.krylov._replace(x=state.x)
        precondition = lambda v: self._precondition(state.diagonal, v)
        point = smooth.evaluate(f, state.x)
        if f.is_quadratic and self.variant in (None, "linear"):
            new = krylov_step(old._replace(decrease=0 * old.decrease), smooth.hessian(f, point), precondition)
            # A direction of negative curvature shows the quadratic to be unbounded below.
            value = jnp.where(new.curvature < 0, -jnp.inf, state.value - new.decrease)
            # Past rounding level the recurrence describes only its own noise, and on a singular system blows up.
            spent = old.rho <= (tree.epsilon(state.x) / rounding.FORMULA) ** 2 * state.first_rho
            new, value = tree.select(spent, (old, state.value), (new, value))
        else:
            x = tree.axpy(minimise_along(f, point, old.direction), old.direction, state.x)
            point = smooth.evaluate(f, x)
            new, value = krylov_start(x, tree.neg(smooth.gradient(f, point)), precondition), point.loss
            overlap = 0 if self.variant == "fletcher-reeves" else tree.vdot(old.residual, new.direction)
            direction = tree.axpy(jnp.maximum(tree.ratio(new.rho - overlap, old.rho), 0), old.direction, new.direction)
            new = new._replace(direction=tree.select(tree.vdot(direction, new.residual) > 0, direction, new.direction))
        return state._replace(x=new.x, value=value, steps=state.steps + 1, krylov=new._replace(x=None))
