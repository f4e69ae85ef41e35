"""With no gap to go by, `converged` still means a local minimum."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import optjax
from optjax import Status, losses, prox, sets, solvers
from optjax.solvers.base import State
from tests.support.tools import assert_close, assert_solved, cvx_minimum, lasso_reference, quietly, regression

INDEFINITE = losses.Quadratic(np.diag(np.float32([1, -1])), np.float32([-1, 0]))


def jitted(f, x0, g=None, **options):
    return jax.jit(lambda x0: optjax.minimize(f, x0, g, **options))(jnp.asarray(x0))


@pytest.mark.thorough
def test_an_unbounded_function_is_not_converged():
    f = lambda x: x[0] + (x[0] + x[1]) ** 4 + x.sum() ** 10
    with quietly():
        assert not any(optjax.minimize(f, np.full(3, start), max_steps=2000).converged for start in (10.0, 3.0, -2.0))


def test_a_far_start_does_not_make_the_optimum_zero(dtype):
    A, y = regression()
    coef = np.linalg.lstsq(A, y)[0]
    for start in (1e3, 1e6, 1e9):
        solution = optjax.minimize(lambda x: jnp.mean((A @ x - y) ** 2), np.full(8, start))
        assert_solved(solution, np.mean((A @ coef - y) ** 2), dtype)


def ridge_between_wells(x):
    return x[0] ** 2 + (x[1] ** 2 - 1) ** 2 + 1


@pytest.mark.parametrize("size", [2, 200], ids=["all axes", "matrix-free"])
def test_a_saddle_is_left_under_jit(size, dtype):
    f = lambda x: ridge_between_wells(x) + jnp.sum((x[2:] - 1) ** 2)
    solution = jitted(f, np.r_[1.0, np.zeros(size - 1)])
    assert_solved(solution, 1, dtype)
    assert solution.steps < 60


@pytest.mark.parametrize("solver", [solvers.FISTA(), solvers.BFGS()], ids=["FISTA", "BFGS"])
@pytest.mark.thorough
def test_any_solver_is_restarted_off_a_saddle(solver):
    assert_solved(jitted(ridge_between_wells, [1.0, 0.0], solver=solver), 1)


@pytest.mark.parametrize("g", [None, pytest.param(sets.NonNegative(), marks=pytest.mark.thorough)], ids=repr)
def test_a_factorisation_leaves_zeros_where_no_entry_has_a_curvature(g, float32):
    matrix = np.outer([2.0, 1, 4], [1.0, 3])
    fit = lambda x0: optjax.minimize(lambda x: jnp.sum((jnp.outer(*x) - matrix) ** 2), x0, g)
    solution = jax.jit(fit)((jnp.zeros(3), jnp.zeros(2)))
    assert solution.converged
    assert_close(np.outer(*solution.x), matrix, 1e-4)


def test_an_entry_that_the_loss_ignores_stays_where_it_is(float32):
    solution = jitted(lambda x: ridge_between_wells(x) + 0 * x[2], [1.0, 0.0, 7.0])
    assert solution.converged and solution.x[2] == 7


def test_a_minimum_of_zero_at_the_origin_is_reached_exactly(float32):
    solution = jitted(lambda x: jnp.sum(x**4) + x[0] ** 2, [1.0, -2.0, 3.0])
    assert solution.converged and not solution.x.any()


def test_a_saddle_whose_curvature_overflows_is_not_converged(float32):
    fit = jax.jit(
        lambda unit: optjax.minimize(lambda x: 1e19 * jnp.sum((x / unit) ** 4 - (x / unit) ** 2), np.zeros(3))
    )
    assert not fit(1e-10).converged
    assert_solved(fit(1e6), -0.75e19, "float32")


@pytest.mark.parametrize(
    ("f", "start", "g", "optimum"),
    [
        (ridge_between_wells, [1.0, 0.0], None, 1),
        (lambda x: x[0] ** 2 - x[1] ** 4 + x[1] ** 6, [1.0, 0.0], None, -4 / 27),  # no curvature shows it
        (INDEFINITE, [0.0, 0.0], sets.Box(-2, 2), -2.5),
    ],
    ids=["saddle", "flat saddle", "indefinite quadratic"],
)
def test_every_kind_of_saddle_is_left(f, start, g, optimum, float32):
    assert_solved(jitted(f, start, g), optimum, "float32")


@pytest.mark.thorough
def test_a_plateau_is_followed_round_its_bends(dtype):
    """A narrow peak fits two samples at any height, and gains on the others only when it is much lower and wider."""
    t = np.linspace(0, 4, 24, dtype=dtype)
    y = 2 * np.exp(-(((t - 2.2) / 0.45) ** 2))

    def f(b):
        return jnp.sum((b[0] * jnp.exp(-(((t - b[1]) / b[2]) ** 2)) + b[3] - y) ** 2)

    def on_the_plateau(width):
        level, gap = np.delete(y, [11, 12]).mean(), t[12] - t[11]
        centre = (t[11] + t[12]) / 2 + width**2 * np.log((y[12] - level) / (y[11] - level)) / (2 * gap)
        return np.array([(y[12] - level) * np.exp(((t[12] - centre) / width) ** 2), centre, width, level], dtype)

    solve = jax.jit(lambda x0: optjax.minimize(f, x0))
    for width in (0.055, 0.06, 0.065, 0.07):
        solution = solve(on_the_plateau(width))
        assert solution.converged and solution.value < 1e-6


@pytest.mark.thorough
def test_a_step_that_saturates_a_sigmoid_is_walked_back(float32):
    t = np.arange(1, 16, dtype="float32")
    curve = lambda b: b[0] / (1 + jnp.exp(b[1] - b[2] * t)) ** (1 / b[3])
    y = curve([700, 5, 0.75, 1.25]) + 20 * np.cos(3 * t)
    best = 2 * scipy.optimize.least_squares(lambda b: curve(b) - y, [700, 5, 0.75, 1.25], diff_step=1e-3).cost
    for start in ([100.0, 10, 1, 1], [50.0, 8, 1, 1], [100.0, 12, 1, 2]):
        with quietly():
            solution = optjax.minimize(lambda b: jnp.sum((curve(b) - y) ** 2), start)
        assert not solution.converged or solution.value < 1.001 * best


@pytest.mark.thorough
def test_a_saddle_under_constraints_is_not_converged(float32):
    f = lambda x: ridge_between_wells(x) - 3 * x[2] ** 2  # concave only where the constraint forbids going
    solve = jax.jit(lambda x0: optjax.solve(optjax.Constrained(f, eq=([[0.0, 0, 1]], [0.0])), x0, max_steps=2000))
    assert not solve(jnp.array([1.0, 0, 0])).converged
    assert_solved(solve(jnp.array([1.0, 0.5, 0])), 1, "float32")


@pytest.mark.thorough
def test_a_plateau_is_not_a_minimum():
    """From a rate this large the model is constant to 20 digits."""
    t = np.array([1.0, 2, 3, 5, 7, 10])
    y = 200 * (1 - np.exp(-0.5 * t)) + np.cos(t)
    residuals = lambda b, xp=np: b[0] * (1 - xp.exp(-b[1] * t)) - y
    optimum = 2 * scipy.optimize.least_squares(residuals, [200, 0.5], ftol=1e-14).cost
    f = lambda b: jnp.sum(residuals(b, jnp) ** 2)
    assert_solved(jitted(f, [100.0, 50.0]), optimum)


def test_a_rate_that_is_orders_of_magnitude_out_on_a_plateau_is_no_minimum(dtype):
    t = np.arange(8, dtype=dtype)
    y = 1 + 2 * np.exp(-0.5 * t)
    f = lambda b: jnp.sum((b[0] + b[1] * jnp.exp(-b[2] * t) - y) ** 2)
    solve = jax.jit(lambda x0: optjax.minimize(f, x0))
    for rate in (1e3, 1e6, 1e9, 1e15):
        start = np.array([y[1:].mean(), y[0] - y[1:].mean(), rate], dtype)
        solution = solve(start)
        assert solution.converged and solution.value < 1e-6


@pytest.mark.thorough
def test_a_valley_too_flat_for_float32_is_not_a_minimum(float32):
    """The solver stalls up to 35% above the optimum, where the curvature along the valley is all rounding."""
    t = np.linspace(7.5, 12.5, 60)
    model = lambda b: b[0] * (b[1] + t) ** (-1 / b[2])
    fit = jax.jit(lambda y, start: optjax.minimize(lambda b: jnp.sum((model(b) - y) ** 2), start))
    for rng in map(np.random.default_rng, range(40)):
        y = (model([-2500, 47, 0.93]) + 2e-3 * rng.standard_normal(60)).astype("float32")
        solution = fit(y, [-2000, 50, 0.8] * rng.uniform(0.9, 1.1, 3))
        if solution.converged:
            x = np.asarray(solution.x, float)
            optimum = (
                2 * scipy.optimize.least_squares(lambda b, y=y: model(b) - y, x, x_scale=np.abs(x), gtol=1e-14).cost
            )
            assert np.sum((model(x) - y) ** 2) <= optimum * (1 + 1e-4)


def test_minima_that_are_not_isolated_converge(dtype, rng):
    matrix = rng.standard_normal((5, 5))
    f = lambda x: jnp.sum((x[0] @ x[1].T - matrix) ** 2)
    assert_solved(jitted(f, rng.standard_normal((2, 5, 2))), np.sum(np.linalg.svd(matrix)[1][2:] ** 2), dtype)


def test_a_kink_is_converged_only_at_the_optimum():
    run = jax.jit(lambda A, y, lam: optjax.minimize(lambda w: jnp.linalg.norm(A @ w - y), np.zeros(20), prox.L1(lam)))
    converged = []
    for seed, lam in enumerate([0.1, 0.3, 0.3, 1.5]):
        (A, y), w = regression(10, 20, seed), cp.Variable(20)
        solution, optimum = run(A, y, lam), cvx_minimum(cp.norm(A @ w - y) + lam * cp.norm1(w))
        assert not solution.converged or solution.value <= optimum * (1 + 1e-6)
        converged.append(bool(solution.converged))
    assert converged[-1]  # its residual is not 0, so it is smooth there


@pytest.mark.thorough
def test_a_penalty_with_no_value_is_not_judged_by_the_loss_alone():
    (A, y), shrink = regression(), prox.Custom(prox.L1(0.1).prox)
    fit = jax.jit(lambda tol: optjax.minimize(lambda x: jnp.mean((A @ x - y) ** 2) / 2, np.zeros(8), shrink, tol=tol))
    converged, stalled = fit(1e-9), fit(1e-30)
    assert converged.converged and stalled.status == Status.STALLED
    for solution in (converged, stalled):
        assert_close(solution.x, lasso_reference(A, y, 0.1)[0], 1e-6)


@pytest.mark.thorough
def test_an_exact_fit_under_bounds_that_exclude_an_origin_where_the_loss_is_zero_too():
    t = np.linspace(0.1, 1, 10)
    f = lambda b: jnp.sum((jnp.exp(-t * b[0]) - jnp.exp(-t * b[1]) - b[2] * (np.exp(-t) - np.exp(-10 * t))) ** 2)
    solution = jitted(f, [0.0, 10, 1], sets.Box([-np.inf, -np.inf, 1], [np.inf, np.inf, 1]))
    assert solution.converged
    assert_close(solution.x, [1, 10, 1], 1e-6)


def test_a_constant_in_a_callable_leaves_x_as_accurate(float32):
    f = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + 1e5
    solution = jitted(f, [-1.2, 1.0])
    assert solution.converged and np.abs(solution.x - 1).max() < 0.1


@pytest.mark.parametrize("solver", [None, solvers.FISTA()], ids=["default", "FISTA"])
@pytest.mark.thorough
def test_the_warning_names_a_norm_at_zero(solver, float32):
    with pytest.warns(optjax.ConvergenceWarning, match=r"gradient is NaN.*jnp\.sum\(x\*\*2\).*start away from 0"):
        solution = optjax.minimize(lambda x: jnp.linalg.norm(x) ** 2 + x.sum(), np.zeros(3), solver=solver)
    assert solution.status == Status.NON_FINITE
    with pytest.warns(optjax.ConvergenceWarning, match="check x0 and the data"):
        optjax.minimize(lambda x: jnp.log(x - 1), 0.0)


class Dawdler(solvers.Solver):
    """It travels along an entry that changes nothing, creeps along another, and at last jumps to the minimum."""

    creep: float
    delay: int

    def init(self, problem, x0=None, *, key=None):
        return State(x0, problem.f(x0), jnp.int32(0))

    def update(self, problem, state):
        x = state.x.at[1].add(self.creep).at[2].add(1e-3)
        x = x.at[1].set(jnp.where(state.steps >= self.delay, 1, x[1]))
        return State(x, problem.f(x), state.steps + 1)


@pytest.mark.thorough
@pytest.mark.parametrize(("stiffness", "creep", "delay"), [(1e40, 0.0, 180), (1e24, 1e-9, 1500)])
def test_a_solver_that_is_still_on_its_way_has_not_stalled(stiffness, creep, delay):
    """The stiff entry makes every plain step round to nothing."""
    f = lambda x: stiffness * (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2 + 1
    solution = jitted(f, [1.0, 1e-4, 1.0], solver=Dawdler(creep, delay))
    assert solution.converged and solution.value == 1
