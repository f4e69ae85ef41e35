"""The base of problems that only splitting methods solve."""

from typing import Any

from jax import Array

from optjax.core.tree import PyTree
from optjax.problems.base import Examiner, Problem
from optjax.problems.saddle import SaddleCertificate
from optjax.problems.saddle_derivatives import saddle_tangents


class CoupledProblem(Problem):
    """Its optimality conditions are those of its splitting."""

    _starts_feasible = False

    def _examiner(self, start: Any) -> Examiner:
        if self._dual_of(start) is None:
            raise TypeError(f"a {type(self).__name__} problem needs a solver with multipliers, such as ADMM")
        return SaddleCertificate(self._splitting(), start)

    def _tangents(self, x: PyTree, dual: PyTree, change: Problem) -> tuple[PyTree, PyTree, Array]:
        return saddle_tangents(type(self)._splitting, self, change, x, dual)
