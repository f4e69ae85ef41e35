import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import losses, models, prox, sets, solvers
from tests.support.tools import assert_close, assert_derivatives, lasso_reference, mostly_thorough, quietly, regression

A, Y = regression()
TIGHT = {"tol": 1e-12}


def lasso(A, y, lam, **options):
    return optjax.minimize(losses.LeastSquares(A, y), None, prox.L1(lam), **options)


def lasso_by_closure(A, y, lam, **options):
    return optjax.minimize(lambda x: jnp.mean((A @ x - y) ** 2) / 2, np.zeros(A.shape[1]), prox.L1(lam), **options)


@pytest.mark.parametrize("fit", [lasso, lasso_by_closure])
@pytest.mark.parametrize("shape", [pytest.param((30, 8), marks=pytest.mark.thorough), (12, 30)])
def test_solution_and_value_in_data_and_lambda(fit, shape):
    def answer(parameters):
        solution = fit(*parameters, **TIGHT)
        return solution.x, solution.value

    assert_derivatives(answer, (*regression(*shape), 0.1), h=1e-5)


def test_default_settings_give_the_closed_form_hypergradient(dtype):
    x = lasso_reference(A, Y, 0.1)[0]
    support = np.abs(x) > 1e-8
    expected = np.zeros(8)
    expected[support] = -np.linalg.solve(A[:, support].T @ A[:, support] / 30, np.sign(x[support]))
    for jacobian in (jax.jacfwd, jax.jacrev):
        assert_close(jacobian(lambda lam: lasso(A, Y, lam).x)(0.1), expected, 1e-4)


@pytest.mark.thorough
def test_second_order_and_vmap():
    def validation(lam):
        problem = models.logistic_regression(A, Y > 0, prox.ElasticNet(lam, 0.1 * lam))
        solution = optjax.solve(problem, **TIGHT)
        return jnp.sum(jnp.sin(solution.x[0])) + solution.x[1] ** 2 + solution.value

    lams = jnp.array([0.02, 0.05])
    assert_derivatives(jax.vmap(validation), lams, modes=["reverse"])
    assert_derivatives(jax.vmap(jax.grad(validation)), lams, tol=1e-4)


@pytest.mark.thorough
def test_bounds_weights_and_quadratic_terms():
    def answer(parameters):
        upper, weights, root, c = parameters
        f = losses.LeastSquares(A, Y, sample_weight=weights) + losses.Quadratic(root, c)
        solution = optjax.minimize(f, None, sets.Box(-np.inf, upper), **TIGHT)
        return solution.x, solution.value

    assert_derivatives(answer, (0.5, np.linspace(1, 2, 30), np.eye(8) + 0.1 * A[:8], 0.1 * A[0]), h=1e-5)


@pytest.mark.thorough
def test_complex_data():
    assert_derivatives(lambda p: lasso(*p, **TIGHT).x, (A + 1j * A[::-1], Y * (1 + 2j), 0.3), h=1e-5)


def test_a_closure_in_wild_units():
    units = np.logspace(-5, 5, 8)
    exact = lambda y: np.linalg.lstsq(A, y)[0] / units
    fit = lambda y: optjax.minimize(lambda x: jnp.mean((A * units @ x - y) ** 2), exact(Y)).x
    assert_close(jax.jvp(fit, (Y,), (Y[::-1],))[1] * units, exact(Y[::-1]) * units, 1e-8)


def test_a_solution_that_is_not_unique_has_true_derivatives_of_its_predictions_and_value():
    wide, y = regression(12, 30)
    problem = lambda y: optjax.minimize(losses.LeastSquares(np.vstack([wide, wide]), jnp.concatenate([y, -y / 2])))
    assert_close(jax.grad(lambda y: wide[0] @ problem(y).x)(y), np.eye(12)[0] / 4, 1e-5)
    assert_close(jax.grad(lambda y: problem(y).value)(y), 0.75**2 * y / 12, 1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", mostly_thorough([solvers.FISTA, lambda step: solvers.FISTA()], solvers.FISTA))
def test_unrolling_reaches_the_start_and_the_step(solver):
    def answer(parameters):
        x0, step, lam = parameters
        options = dict(solver=solver(step), tol=0, max_steps=7, diff="unroll")
        solution = optjax.minimize(losses.LeastSquares(A, Y), x0, prox.L1(lam), **options)
        return solution.x, solution.value

    assert_derivatives(answer, (np.ones(8), 0.2, 0.1))


@pytest.mark.thorough
def test_unrolling_to_convergence_agrees_with_implicit_under_vmap():
    slope = lambda diff: jax.vmap(jax.grad(lambda lam: lasso(A, Y, lam, diff=diff, **TIGHT).x[0]))
    lams = jnp.array([0.1, 0.4])
    assert_close(slope("unroll")(lams), slope("implicit")(lams), 1e-6)


@pytest.mark.thorough
def test_memory_of_derivatives():
    tall, y = regression(20_000, 200)

    def work_bytes(**options):
        gradient = jax.grad(lambda lam, A, y: lasso(A, y, lam, **options).x.sum())
        return jax.jit(gradient).lower(0.1, tall, y).compile().memory_analysis().temp_size_in_bytes

    assert work_bytes(max_steps=10**6) < tall.nbytes / 4
    assert work_bytes(max_steps=10**4, diff="unroll") < 10**4 * y.nbytes / 10


def test_a_bad_lane_leaves_the_gradients_of_others_alone():
    gradient = jax.grad(lambda lam: lasso(A, Y, lam).x[0])
    with quietly():
        assert_close(jax.vmap(gradient)(jnp.array([0.1, jnp.nan, -1.0]))[0], gradient(0.1), 1e-8)
