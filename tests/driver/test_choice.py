import jax
import numpy as np
import pytest

import optjax
from optjax import Composite, linops, losses, models, prox, sets
from optjax.driver.choice import choose
from tests.support.tools import regression

SMALL, (A, Y) = regression(), regression(60, 520)


@pytest.mark.parametrize(
    ("make", "method"),
    [
        (lambda: Composite(losses.LeastSquares(A, Y)), "LBFGS"),
        (lambda: models.ridge(*SMALL, 0.1), "DirectLeastSquares"),
        (lambda: Composite(2 * losses.LeastSquares(*SMALL), sets.NonNegative()), "DirectLeastSquares"),
        (lambda: Composite(losses.Quadratic(np.eye(3)), sets.Box(0, 1)), "FISTA"),
        (lambda: models.quadratic_program(np.eye(3), np.ones(3), lower=0), "InteriorPoint"),
        (lambda: models.quadratic_program(np.eye(8), np.ones(8), eq=(SMALL[0][:2], Y[:2])), "InteriorPoint"),
        (lambda: models.quadratic_program(np.eye(3), np.ones(3)), "InteriorPoint"),
        (lambda: Composite(losses.LeastSquares(*SMALL), prox.L1()), "FISTA"),
        (lambda: models.lasso(*SMALL, 0.1), "WorkingSet"),
        (lambda: Composite(losses.LeastSquares(A, Y), 2 * prox.L1() + prox.SquaredL2()), "WorkingSet"),
        (lambda: Composite(losses.Logistic(A, Y > 0), sets.NonNegative()), "WorkingSet"),
        (lambda: Composite(losses.LeastSquares(A, Y), prox.MCP()), "FISTA"),
        (lambda: Composite(losses.LeastSquares(A, 1j * Y), prox.L1()), "FISTA"),
        (lambda: Composite(losses.LeastSquares(linops.Product(A, A.T), Y), prox.L1()), "FISTA"),
        (lambda: Composite(losses.LinearModel(A, Y), prox.L1()), "WorkingSet"),
        (lambda: models.matrix_completion(A, 0.1), "FISTA"),
        (lambda: models.matrix_completion(np.ones((100, 100)), 0.1), "LowRankFISTA"),
    ],
)
def test_the_documented_choice(make, method):
    problem = make()
    assert type(choose(problem, problem.initial_point(None))[1]).__name__ == method


def test_unrolling_takes_a_solver_that_allows_it():
    assert jax.eval_shape(lambda: optjax.solve(models.lasso(A, Y, 0.1), diff="unroll", max_steps=5)).method == "FISTA"


@pytest.mark.parametrize("solver", [None, optjax.solvers.FISTA()])
def test_a_state_resumes_when_a_smooth_penalty_joins_the_loss(solver):
    problem = models.tikhonov_smoothing(Y, 1.0)
    first = lambda: optjax.solve(problem, solver=solver).state
    assert jax.eval_shape(lambda: optjax.solve(problem, state=first())).method == ("FISTA" if solver else "LBFGS")


bowl = lambda x: ((x - 1) ** 2).sum()


@pytest.mark.parametrize(
    ("problem", "size", "method"),
    [
        (Composite(bowl), 3, "LBFGS"),
        (Composite(bowl, sets.Box(0, 1)), 3, "ProjectedNewton"),
        (Composite(bowl, sets.NonNegative()), 300, "LBFGSB"),
        (Composite(bowl, prox.L1()), 3, "PANOC"),
        (Composite(bowl, sets.Sparse(1)), 3, "FISTA"),
        (Composite(2 * losses.Residuals(lambda x: x), prox.L1()), 3, "LevenbergMarquardt"),
        (Composite(losses.Residuals(lambda x: x) + bowl), 3, "LBFGS"),
        (optjax.Root(lambda x: x), 3, "Newton"),
        (optjax.FixedPoint(lambda x: x), 3, "Anderson"),
    ],
)
def test_the_choice_for_a_callable(problem, size, method):
    assert type(choose(problem, problem.initial_point(np.ones(size)))[1]).__name__ == method


def test_a_state_of_fista_still_resumes_on_a_callable():
    problem = Composite(bowl, sets.Box(0, 0.5))
    state = optjax.solvers.FISTA().init(problem, np.zeros(3))
    assert jax.eval_shape(lambda: optjax.solve(problem, state=state)).method == "FISTA"


@pytest.mark.parametrize(
    ("f", "x0", "g", "method"),
    [
        (lambda x: ((A[:, :8] @ x).sum() - A.sum()) ** 2 + (A * x[0]).sum(), np.ones(8), sets.Box(0, 1), "LBFGSB"),
        (lambda x: (abs(x - 1) ** 2).sum(), np.ones(3, complex), sets.LinfBall(0.5), "PANOC"),
        (losses.Residuals(lambda x: x - 1), np.ones(3, complex), sets.LinfBall(0.5), "LevenbergMarquardt"),
        (losses.LogDet(np.eye(2) + 0j), np.eye(2) + 0j, prox.L1(), "PANOC"),
    ],
    ids=["much data", "discs", "a fit in discs", "a Hermitian matrix"],
)
def test_what_only_looks_like_a_small_box_or_a_graphical_lasso(f, x0, g, method):
    assert jax.eval_shape(lambda: optjax.minimize(f, x0, g)).method == method
