import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import optjax
from optjax import losses, prox, solvers
from optjax.solvers import steps
from tests.support.tools import assert_close, regression

A, Y = regression()


def test_fista_is_the_textbook_recurrence():
    step, x, y, t = 0.2, np.zeros(8), np.zeros(8), 1.0
    for _ in range(10):
        w = y - step * A.T @ (A @ y - Y) / 30
        x, previous = np.sign(w) * np.maximum(np.abs(w) - step * 0.1, 0), x
        t, before = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
        y = x + (before - 1) / t * (x - previous)
    options = dict(solver=solvers.FISTA(step, restart=None), tol=0, max_steps=10)
    assert_close(optjax.minimize(losses.LeastSquares(A, Y), None, prox.L1(0.1), **options).x, x, 1e-12)


@pytest.mark.parametrize("solver", [solvers.FISTA(), solvers.ProximalGradient()])
@pytest.mark.parametrize("loss", [losses.LeastSquares, losses.Logistic])
def test_a_step_with_its_search_is_two_passes_and_no_loop(solver, loss):
    problem = optjax.Composite(3 * loss(A, Y > 0, intercept=True), prox.PerLeaf((prox.L1(0.1), None)))
    text = jax.jit(solver.update).lower(problem, jax.eval_shape(solver.init, problem)).as_text()
    assert text.count("stablehlo.dot_general") == 2
    assert not any(word in text for word in ("stablehlo.while", "stablehlo.case", "tensor<8x30"))


@pytest.mark.parametrize("shape", [(3000, 400), (200, 6000)])
def test_no_second_copy_of_the_data(shape):
    fit = lambda A, y: optjax.solve(optjax.models.lasso(A, y, 0.1), solver=solvers.FISTA()).x
    matrix, y = regression(*shape)
    assert jax.jit(fit).lower(matrix, y).compile().memory_analysis().temp_size_in_bytes < matrix.nbytes / 3


@pytest.mark.parametrize("rule", [steps.Backtracking(1e6), steps.Armijo(1e6)])
def test_searches_never_go_uphill(rule):
    options = dict(solver=solvers.ProximalGradient(rule), tol=0, max_steps=60, history=True)
    values = optjax.minimize(losses.Logistic(A, Y > 0), None, prox.L1(0.02), **options).history.value
    assert (np.diff(values) <= 1e-15).all() and values[-1] < 0.6 * values[0]


def test_exact_line_search_finds_the_minimum_along_the_gradient():
    f = losses.Logistic(A, np.arange(30) % 2)
    direction = -jax.grad(f)(jnp.ones(8))
    length = scipy.optimize.minimize_scalar(lambda t: float(f(1 + t * direction)), tol=1e-12).x
    solver = solvers.ProximalGradient(steps.ExactLineSearch())
    assert_close(optjax.minimize(f, 1.0, solver=solver, tol=0, max_steps=1).x, 1 + length * direction, 1e-6)
