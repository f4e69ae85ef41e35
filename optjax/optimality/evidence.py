"""What a solver has already computed at its state, and hands over to the problem's certificate."""

from collections.abc import Callable
from typing import Any, NamedTuple

from optjax.core import Array
from optjax.functions import Function
from optjax.linalg.krylov import LinearMap
from optjax.optimality.report import Report, StoppingTest


class DualBound(NamedTuple):
    """A duality gap from a dual point that the solver keeps."""

    gap: Array
    noise: Array  # by which rounding may have lowered it
    stationarity: Array | None = None  # given where measuring it would take a costly prox
    is_sharp: bool = False  # whether no Newton step could improve that dual point


class Bracket(NamedTuple):
    """An interval at whose ends a residual differs in sign."""

    ends: Array
    has_jump: Array  # whether the residual has failed to shrink with it


class Evidence(NamedTuple):
    """Which of these a solver gives must not depend on its state's numbers."""

    # For Newton's decrement:
    curvatures: Array | None = None  # a guess for each real entry
    precondition: LinearMap | None = None  # an approximate inverse Hessian
    work: Any = 0  # the steps taken, and so the products that a better point is worth
    fit: Any = None  # a least-squares problem, factorised
    # For the duality gap:
    terms: tuple[Function, Function] | None = None  # f and g, sorted as the products in the state are
    gain: Any = 0.0  # about what the last step gained
    bound: DualBound | None = None
    optimum: Any = None  # for which the user vouches
    # For the KKT conditions, if each step has to assess them anyway:
    assessment: Report | None = None
    # For a root, and for the nearest common point of sets:
    bracket: Bracket | None = None
    drift: Any = 0.0  # the last change of the multipliers, relative to x


EvidenceAt = Callable[[Any], Evidence]


def no_evidence(state: Any) -> Evidence:
    return Evidence()


def as_assessed(evidence_at: EvidenceAt) -> StoppingTest:
    """The certificate that only reads the `assessment`."""

    def test(state: Any, tol: Any, last: Any = False) -> Any:
        return evidence_at(state).assessment

    return test
