"""A slice of the bench's drawn problems, each judged outside optjax."""

import pytest

from bench.trust import FAMILIES, tally

# One of each kind of stopping test, and those in which faults were most common.
QUICK = {
    "float32": ["wide lasso, intercept", "linear program", "kinked callable, root lasso", "double wells"],
    "float64": ["lasso, intercept", "callable, squares", "unbounded"],
}
SEEDS = range(12)
# Most starts in this family are on a ridge, which a traced solve cannot leave.
MORE_SEEDS = {"double wells": range(40)}


def cases():
    for dtype, quick in QUICK.items():
        for family in FAMILIES:
            if family.name in quick or dtype == "float32":
                marks = [] if family.name in quick else [pytest.mark.thorough]
                yield pytest.param(family, dtype, id=f"{family.name}-{dtype}", marks=marks)


@pytest.mark.parametrize(("family", "precision"), list(cases()))
def test_no_claim_gap_or_derivative_is_wrong(family, precision):
    outcomes = list(tally.outcomes(family, precision, MORE_SEEDS.get(family.name, SEEDS), eager=False))
    wrong = set(tally.FAULTS) - {"false alarm"}
    assert [outcome for outcome in outcomes if wrong & set(outcome.jitted)] == []
    assert sum("false alarm" in outcome.jitted for outcome in outcomes) <= 2
    assert family.name == "unbounded" or any("converged" in outcome.jitted for outcome in outcomes)
