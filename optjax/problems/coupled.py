"""The base of problems that only splitting methods solve."""

from typing import Any

from optjax.optimality import StoppingTest
from optjax.optimality.evidence import as_assessed
from optjax.optimality.saddle.certificate import SaddleCertificate
from optjax.problems.base import Problem, multipliers_of


class CoupledProblem(Problem):
    """Its optimality conditions are those of its splitting."""

    iterates_are_feasible = False

    def stopping_test(self, start: Any) -> StoppingTest:
        if self.evidence_at(start).assessment is not None:
            return as_assessed(self.evidence_at)
        if multipliers_of(start) is None:
            raise TypeError(f"a {type(self).__name__} problem needs a solver with multipliers, such as ADMM")
        return SaddleCertificate(self.analysis.splitting, start)
