import jax
import pytest

import optjax
from optjax import solvers

MUST_FAIL = pytest.mark.xfail(strict=True, raises=(AssertionError, optjax.ConvergenceWarning), reason="it must bite")


@pytest.fixture(params=["live", pytest.param("frozen", marks=[MUST_FAIL, pytest.mark.thorough])])
def guarantee(request, monkeypatch):
    """Runs a test a second time with solvers whose `update` leaves x alone, and requires that it then fails."""
    if request.param == "live":
        yield
        return
    for name in set(solvers.__all__) - {"Solver", "Need", "Traits", "steps"}:
        monkeypatch.setattr(getattr(solvers, name), "update", lambda self, problem, state: state)
    jax.clear_caches()
    yield
    jax.clear_caches()
