"""The plain iteration for `fn(x) = x`:

x⁺ = (1 - β)x + β·fn(x)
"""

from optjax.core import Array, PyTree, Scalar
from optjax.core.checks import as_scalar
from optjax.problems import FixedPoint
from optjax.solvers.roots.base import MapSolver, RootState, is_fixed_point
from optjax.solvers.traits import Need, Traits


class FixedPointIterationState(RootState):
    pass


class FixedPointIteration(MapSolver, resumes=FixedPointIterationState):
    """The map of a `FixedPoint`, applied again and again.

        x⁺ = (1 - β)x + β·fn(x)

    For a contraction by `q` the error shrinks by `1 - β(1 - q)` a step.

    Args:
        mixing: `β`. Below 1, it also converges for a map that only does not expand.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import solvers
        >>> print(f"{optjax.solve(optjax.FixedPoint(jnp.cos), 1.0, solver=solvers.FixedPointIteration()).x:.3f}")
        0.739

    References:
        - Mann (1953). Mean value methods in iteration. Proceedings of the American Mathematical Society 4.
    """

    mixing: Scalar
    traits = Traits(
        (Need("a FixedPoint", is_fixed_point, "For a Root, use Newton, Broyden or Anderson"),), longest_wait=64
    )

    def __init__(self, mixing: Scalar = 1.0) -> None:
        self.mixing, self._tol = as_scalar("mixing", mixing, "positive"), 1.0

    def init(self, problem: FixedPoint, x0: PyTree = None, *, key: Array | None = None) -> FixedPointIterationState:
        return FixedPointIterationState.at(problem, x0)

    def update(self, problem: FixedPoint, state: FixedPointIterationState) -> FixedPointIterationState:
        return state.after(problem, (self.mixing * state.residual).astype(state.residual.dtype))
