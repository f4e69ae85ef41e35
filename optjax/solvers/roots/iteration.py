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
    """Applies the map again and again, with the weight `mixing` on its result.

    For a contraction by `q` the error shrinks by `1 - mixing·(1 - q)` a step. With `mixing` below 1 it also converges
    for a map that only does not expand (Krasnoselskii, 1955; Mann, 1953).

    >>> print(optjax.solve(optjax.FixedPoint(jnp.cos), 1.0, solver=solvers.FixedPointIteration()).x.round(3))
    0.739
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
