"""The problem types. The public ones are exported by `optjax`."""

from optjax.problems.base import Problem
from optjax.problems.composite import Composite
from optjax.problems.consensus import Consensus
from optjax.problems.constrained import Constrained
from optjax.problems.feasibility import Feasibility
from optjax.problems.roots import FixedPoint, Root
from optjax.problems.split import Split
