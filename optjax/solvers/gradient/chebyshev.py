"""Chebyshev's method for a quadratic whose Hessian has its eigenvalues in `[μ, L]`:

    ω⁺ = 1 / (1 - ρ²ω/4),    ρ = (L - μ)/(L + μ)
    x⁺ = x⁻ + ω⁺·(x - 2∇f(x)/(L + μ) - x⁻)

The first step has weight 1, and the recurrence then starts from ω = 2.
"""

import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, rounding, tree
from optjax.optimality import smooth
from optjax.problems import Composite
from optjax.solvers.base import Solver, State
from optjax.solvers.gradient.heavy_ball import as_spectrum
from optjax.solvers.traits import QUADRATIC, SMOOTH, Traits, objective

_MARGIN = 1.02  # on Lanczos's estimate: too low an L diverges, while too high a μ only slows the method down


class ChebyshevState(State):
    previous: PyTree
    gradient: PyTree
    weight: Array  # ω
    spectrum: tuple[Array, Array]  # L and μ


class Chebyshev(Solver, resumes=ChebyshevState):
    """The best schedule of momentum for a quadratic whose spectrum lies between known bounds.

        x⁺ = x⁻ + ω(x - 2∇f(x) / (L + μ) - x⁻)

    It guarantees

        ‖x_k - x*‖ ≤ 2q^k R,    q = (√κ - 1) / (√κ + 1)

    Args:
        smoothness: `L`, the largest eigenvalue of the Hessian; by default estimated by Lanczos's method.
        strong_convexity: `μ`, the least. Give both or neither.

    Example:
        >>> import optjax
        >>> from optjax import losses, solvers
        >>> f = losses.Quadratic([[2.0, 1.0], [1.0, 2.0]], [-4.0, -5.0])
        >>> print(optjax.minimize(f, solver=solvers.Chebyshev(smoothness=3, strong_convexity=1)).x.round(2))
        [1. 2.]

    References:
        - Golub and Varga (1961). Chebyshev semi-iterative methods, successive overrelaxation iterative methods, and
          second order Richardson iterative methods. Numerische Mathematik 3.
    """

    smoothness: Scalar | None
    strong_convexity: Scalar | None
    traits = Traits((*SMOOTH, QUADRATIC))

    def __init__(self, *, smoothness: Scalar | None = None, strong_convexity: Scalar | None = None) -> None:
        self.smoothness, self.strong_convexity = as_spectrum(smoothness, strong_convexity)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> ChebyshevState:
        f = objective(problem)
        point, high, low = smooth.evaluate(f, x0), self.smoothness, self.strong_convexity
        if high is None:
            values = smooth.ritz_values(f, point)
            high = _MARGIN * jnp.where(values[-1] > 0, values[-1], 1)
            low = jnp.min(jnp.where(values > rounding.RANK * tree.epsilon(x0) * high, values, high / 2))
        two = jnp.full((), 2, tree.real_dtype(x0))
        spectrum = jnp.asarray(high, two.dtype), jnp.asarray(low, two.dtype)
        return ChebyshevState(x0, point.loss, jnp.int32(0), tree.copy(x0), smooth.gradient(f, point), two, spectrum)

    def update(self, problem: Composite, state: ChebyshevState) -> ChebyshevState:
        f, (high, low) = objective(problem), state.spectrum
        weight = jnp.where(state.steps == 0, 2, 1 / (1 - ((high - low) / (high + low)) ** 2 * state.weight / 4))
        descended = tree.axpy(-2 / (high + low), state.gradient, state.x)
        x = tree.axpy(jnp.where(state.steps == 0, 1, weight), tree.sub(descended, state.previous), state.previous)
        point = smooth.evaluate(f, x)
        return ChebyshevState(x, point.loss, state.steps + 1, state.x, smooth.gradient(f, point), weight, (high, low))
