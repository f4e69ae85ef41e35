import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import optjax
from optjax import Composite, losses, models, plot, prox, sets, solvers, tuning
from tests.support.tools import regression

A, Y = regression()
LAMS = np.geomspace(2, 0.01, 11)
lasso = lambda lam: models.lasso(A, Y, lam)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_convergence_leaves_out_the_padding_and_lays_bounds_over_it(float32):
    solution = optjax.minimize(losses.LeastSquares(A, Y), None, prox.L1(0.1), history=True, max_steps=100)
    steps = np.arange(1, solution.steps + 1)
    drawn = lines(plot.convergence(solution, optimum=0.5, by="passes", bounds={"FISTA": lambda k: 1 / k}))
    np.testing.assert_allclose(drawn["FISTA"], np.column_stack([steps, solution.history.value[steps - 1] - 0.5]))
    np.testing.assert_allclose(drawn["FISTA, bound"][:, 1], 1 / steps)
    assert plot.convergence({"run": solution}).get_ylabel() == "duality gap"
    uncounted = solution._replace(history=solution.history._replace(passes=np.nan * solution.history.passes))
    with pytest.raises(ValueError, match="does not count its passes"):
        plot.convergence(uncounted, by="passes")
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(solution._replace(history=None))


def test_paths_and_cross_validation(float32):
    result = tuning.cross_validate(lasso, LAMS, folds=3)
    ax = plot.path(result, names=list("abcdefgh"))
    np.testing.assert_allclose(lines(ax)["c"], np.column_stack([LAMS, result.path.x[0][:, 2]]), rtol=1e-6)
    assert ax.get_xscale() == "log"
    np.testing.assert_allclose(lines(plot.cross_validation(result))["mean ± standard error"][:, 1], result.mean)
    assert len(plot.path(tuning.lars(A, Y)).lines) == 8
    with pytest.raises(ValueError, match="values has shape"):
        plot.path(LAMS[1:], result.path)


def test_iterates_are_the_solvers_own(float32):
    problem = Composite(losses.Quadratic(np.diag([1.0, 4.0])), sets.Box(0.1, 2))
    points = lines(plot.iterates(problem, np.ones(2), solvers.ProximalGradient(0.2), steps=2))["ProximalGradient"]
    np.testing.assert_allclose(points, [[1, 1], [0.8, 0.2], [0.64, 0.1]], rtol=1e-6)
    with pytest.raises(ValueError, match="two real unknowns"):
        plot.iterates(lasso(0.1), None, solvers.FISTA())


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"optjax\[plot\]"):
        plot.path(LAMS, np.ones((11, 2)))
