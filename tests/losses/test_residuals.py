"""Curve fits, against SciPy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import optjax
from optjax import losses, prox, sets, solvers
from tests.support.tools import (
    assert_close,
    assert_derivatives,
    cvx_minimum,
    mostly_thorough,
    over_solvers,
    promise,
    quietly,
    regression,
)

TIGHT = dict(xtol=1e-15, ftol=1e-15, gtol=1e-15)
times = lambda: np.linspace(0, 4, 30)
decay = lambda b, xp=jnp: b[0] * xp.exp(-b[1] * times()) + b[2]


def noisy(seed=0, outliers=0):
    rng = np.random.default_rng(seed)
    y = decay(rng.uniform([1, 0.5, -1], [5, 3, 1]), np) + 0.05 * rng.standard_normal(30)
    return y + outliers * (np.arange(30) % 7 == 3)


def by_scipy(y, **options):
    return scipy.optimize.least_squares(lambda b: decay(b, np) - y, np.ones(3), **TIGHT, **options)


@over_solvers([solvers.LevenbergMarquardt(), solvers.GaussNewton()], "LevenbergMarquardt")
def test_many_bounded_fits_in_any_units(solver, dtype, rng):
    def fit(y, units):
        misfit = losses.Residuals(lambda b: decay(b / units) - y)
        return optjax.minimize(misfit, units, sets.Box(0, 2.5 * units), solver=solver)

    Y, units = np.array([noisy(seed) for seed in range(16)]), 10 ** rng.uniform(-6, 6, (16, 3))
    solutions, expected = jax.vmap(fit)(Y, units), [by_scipy(y, bounds=(0, 2.5)) for y in Y]
    assert solutions.converged.all() and solutions.steps.max() < 40
    np.testing.assert_allclose(solutions.value, [found.cost for found in expected], rtol=promise(dtype))
    assert_close(solutions.x / units, [found.x for found in expected], promise(dtype) ** 0.5)
    assert len({tuple(found.active_mask) for found in expected}) > 3


@pytest.mark.parametrize("loss", mostly_thorough(["huber", "soft_l1", "cauchy"], "cauchy"))
def test_a_robust_loss_is_scipys(loss):
    y = noisy(outliers=3)
    solution = optjax.minimize(losses.Residuals(lambda b: decay(b) - y, loss, 0.1), np.ones(3))
    expected = by_scipy(y, loss=loss, f_scale=0.1)
    assert solution.converged and solution.steps < 60 and abs(solution.value / expected.cost - 1) < 1e-9
    assert_close(solution.x, expected.x, 1e-5)


@pytest.mark.parametrize("absolute", [False, True])
def test_the_covariance_is_that_of_curve_fit(absolute):
    y, sigma = noisy(), np.linspace(0.03, 0.1, 30)
    model = lambda _, *b: decay(b, np)
    best, expected = scipy.optimize.curve_fit(model, times(), y, np.ones(3), sigma, absolute)
    misfit = losses.Residuals(lambda b: {"scaled": (decay([b["a"], *b["rest"]]) - y) / sigma})
    covariance = jax.jit(lambda b: misfit.covariance(b, absolute_sigma=absolute))({"a": best[0], "rest": best[1:]})
    np.testing.assert_allclose(covariance, expected, rtol=1e-4)


@pytest.mark.parametrize("fn", [lambda b: (b[0] + b[1]) * times() - 1, lambda b: b - 1, lambda b: b[0] - times()])
def test_the_covariance_of_an_undetermined_fit_is_infinite(fn):
    assert np.isinf(losses.Residuals(fn).covariance(np.ones(2))).all()


@pytest.mark.thorough
def test_derivatives_reach_the_data_and_the_bounds():
    def fit(at):
        y, upper = at
        return optjax.minimize(losses.Residuals(lambda b: decay(b) - y), np.ones(3), sets.Box(-2, upper), tol=1e-11).x

    assert by_scipy(noisy()).x[0] > 3
    assert_derivatives(fit, (noisy(), 3.0), h=1e-5, modes=["reverse"])


def test_qr_keeps_digits_that_the_normal_equations_lose():
    V = np.vander(np.linspace(1, 2, 30), 10)
    solution = optjax.minimize(losses.Residuals(lambda c: V @ c - V.sum(1)), np.zeros(10))
    assert np.linalg.cond(V) > 1e10 and solution.converged
    assert_close(solution.x, np.ones(10), 1e-4)


@pytest.mark.thorough
def test_a_curved_valley_from_far_away():
    """Meyer's thermistor model, on data made from it."""
    t = np.arange(50.0, 130, 5)
    model = lambda b, xp=jnp: b[0] * xp.exp(b[1] / (t + b[2]))
    y = model([0.0056, 6200, 345], np).round()
    solution = optjax.minimize(losses.Residuals(lambda b: model(b) - y), [2, 4e5, 2.5e4])
    expected = scipy.optimize.least_squares(lambda b: model(b, np) - y, [0.0056, 6200, 345], x_scale="jac", **TIGHT)
    assert solution.converged and solution.steps < 400 and abs(solution.value / expected.cost - 1) < 1e-6


@pytest.mark.thorough
@pytest.mark.parametrize("g", [None, sets.NonNegative(), prox.L1(0.3)], ids=repr)
def test_a_large_jacobian_is_not_formed(g, rng):
    target, x = rng.standard_normal(3000), cp.Variable(3000)
    misfit = losses.Residuals(lambda x: [x - target, 3 * jnp.diff(x)])
    solve = jax.jit(lambda x0: optjax.minimize(misfit, x0, g)).lower(0 * target).compile()
    penalty, limits = 0.3 * cp.norm1(x) * isinstance(g, prox.L1), [x >= 0] * isinstance(g, sets.Box)
    best = cvx_minimum(cp.sum_squares(x - target) / 2 + 4.5 * cp.sum_squares(cp.diff(x)) + penalty, limits)
    solution = solve(0 * target)
    assert solution.converged and solution.steps < 40 and abs(solution.value / best - 1) < 1e-6
    assert solve.memory_analysis().temp_size_in_bytes < 3000**2


def test_gauss_newton_solves_a_linear_fit_in_one_step():
    A, y = regression()
    problem = optjax.Composite(3 * losses.Residuals(lambda x: A[:9] @ x - y[:9]) + losses.Residuals(lambda x: x))
    solver = solvers.GaussNewton()
    found = jax.jit(lambda: solver.update(problem, solver.init(problem, np.zeros(8))).x)()
    assert_close(found, np.linalg.solve(3 * A[:9].T @ A[:9] + np.eye(8), 3 * y[:9] @ A[:9]), 1e-12)


def test_a_saddle_that_gauss_newton_cannot_see_does_not_converge():
    """At 0 the Jacobian has full rank and the gradient vanishes, but the residual's curvature makes a maximum."""
    misfit = losses.Residuals(lambda b: [b - 1e-9, 2 * (b - 1e-9) ** 2 - 1])
    with quietly():
        solution = jax.jit(lambda b: optjax.minimize(misfit, b, max_steps=0))(1e-9)
    assert not solution.converged


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: losses.Residuals(decay, "l1"), "loss must be one of 'linear', 'huber'"),
        (lambda: losses.Residuals(decay, "huber", 0), "scale must be positive"),
        (lambda: losses.Residuals(np.ones(3)), "fn must be callable"),
        (lambda: optjax.minimize(losses.Residuals(lambda b: None), 1.0), "at least one residual"),
        (lambda: optjax.minimize(jnp.cos, 1.0, solver=solvers.LevenbergMarquardt()), "needs f to be losses.Residuals"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


DOSES = np.r_[0, np.geomspace(0.01, 100, 19)]
# Each has a model, the samples, the true parameters and a start. Autodiff gives 0·inf at some samples.
STEEP = {
    "a dose of 0": (lambda xp, b, t: b[0] / (1 + (b[1] / t) ** b[2]), DOSES, [3, 2, 0.7], [1, 1, 1]),
    "a power of 0": (lambda xp, b, t: b[0] * xp.exp(-((t / b[1]) ** b[2])), DOSES / 10, [3, 2, 0.5], [1, 1, 1]),
    "a logarithm of 0": (lambda xp, b, t: b[0] + xp.exp(b[1] * xp.log(t)), DOSES / 10, [1, 0.6], [0, 1]),
    "an overflow": (lambda xp, b, t: b[0] / (1 + b[1] * xp.exp(-b[2] * t)), np.arange(-30.0, 9), [2, 3, 4], [1, 1, 1]),
}


@pytest.mark.parametrize("name", mostly_thorough(STEEP, "a dose of 0", "an overflow"))
def test_a_curve_with_an_infinite_slope_on_the_way_is_fitted_and_differentiated(name, float32):
    model, t, truth, start = STEEP[name]
    with np.errstate(all="ignore"):
        y = model(np, truth, t) + 0.01 * np.cos(7 * np.arange(len(t)))
        fit_by_scipy = lambda y: scipy.optimize.curve_fit(lambda t, *b: model(np, b, t), t, y, truth, **TIGHT)
        best, covariance = fit_by_scipy(y)
        slope = (fit_by_scipy(1.001 * y)[0] - fit_by_scipy(0.999 * y)[0])[0] / 0.002

    def fit(factor):
        misfit = losses.Residuals(lambda b: model(jnp, b, jnp.asarray(t)) - factor * y)
        solution = optjax.minimize(misfit, np.array(start, float))
        return solution.x[0], (solution, misfit.covariance(solution.x))

    derivative, (solution, found) = jax.jit(jax.grad(fit, has_aux=True))(1.0)
    assert solution.converged
    np.testing.assert_allclose(solution.x, best, rtol=1e-3)
    np.testing.assert_allclose(np.diag(found), np.diag(covariance), rtol=2e-2)
    np.testing.assert_allclose(derivative, slope, rtol=1e-2)


@pytest.mark.parametrize("order", [[0, 1, 2], pytest.param([2, 0, 1], marks=pytest.mark.thorough)])
def test_a_rate_that_has_run_off_is_no_converged_fit(order, dtype):
    """At such a rate the curve is the mean of y, whatever the amplitude."""
    t = np.linspace(30, 50, 20)
    curve = lambda xp, b: b[order[0]] * xp.exp(-b[order[1]] * t) + b[order[2]]
    placed = lambda *values: np.array(values, float)[np.argsort(order)]
    y = curve(np, placed(5, 0.06, 0.1)) + 0.003 * np.cos(9 * t)
    best = scipy.optimize.least_squares(lambda b: curve(np, b) - y, placed(5, 0.06, 0.1))
    fit = jax.jit(lambda start: optjax.minimize(losses.Residuals(lambda b: curve(jnp, b) - y), start))
    for amplitude, rate in (1, 1), (1, 1e3), (-1e5, 1e6), (3, 0.1):
        solution = fit(placed(amplitude, rate, 1))
        assert not solution.converged or solution.value < 1.001 * best.cost
    assert solution.converged
