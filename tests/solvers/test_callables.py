"""A user's own function within bounds or under a penalty, against SciPy and CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import optjax
from optjax import prox, sets, solvers
from tests.support.tools import assert_close, cvx_minimum, mostly_thorough, over_solvers, promise, regression

A, Y = regression()
FOR_BOXES = [solvers.ProjectedNewton(), solvers.LBFGSB(), solvers.PANOC()]


def valley(x):
    return 1 + jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@over_solvers(FOR_BOXES, "ProjectedNewton", "LBFGSB")
def test_drawn_boxes_in_any_units(solver, dtype, rng):
    """Convex, so that SciPy's answer in natural units is the one to reach."""
    loss = lambda u, xp=jnp: xp.sum(xp.logaddexp(0, A.copy() @ u - Y.copy())) + xp.sum(u**4)

    @jax.jit
    def fit(units, lower, upper):
        return optjax.minimize(
            lambda x: loss(x / units), 0 * units, sets.Box(lower * units, upper * units), solver=solver
        )

    for _ in range(6):
        units, (lower, upper) = 10 ** rng.uniform(-5, 5, 8), np.sort(rng.uniform(-1, 1, (2, 8)), axis=0)
        lower[0], upper[1], upper[2] = -np.inf, np.inf, lower[2]
        best = scipy.optimize.minimize(loss, np.zeros(8), (np,), bounds=np.c_[lower, upper], tol=1e-14).fun
        solution = fit(units, lower, upper)
        assert solution.converged and solution.steps < 150 and abs(solution.value / best - 1) <= promise(dtype)


@over_solvers([solvers.LBFGS(), solvers.BFGS()], "LBFGS")
def test_units_do_not_matter_without_bounds(solver):
    units = np.geomspace(1e-7, 1e7, 8)
    solution = optjax.minimize(lambda x: valley(x / units), np.zeros(8), solver=solver)
    assert solution.converged and solution.steps < 300
    assert_close(solution.x / units, np.ones(8), 1e-4)


@over_solvers(FOR_BOXES[:2])
def test_the_loss_is_never_evaluated_outside_the_box(solver, float32):
    seen = []

    def loss(x):
        jax.debug.callback(seen.append, x)
        return jnp.sum((x - jnp.array([-3.0, 0.4, 7.0])) ** 2 + x**4)

    problem = optjax.Composite(loss, sets.Box(1e-9, 0.7))
    update, state = jax.jit(lambda state: solver.update(problem, state)), solver.init(problem, jnp.array([0.6, 9, 0.1]))
    for _ in range(8):
        state = update(state)
    assert len(seen) > 8 and np.min(seen) == state.x[0] == np.float32(1e-9) and np.max(seen) == np.float32(0.7)


@over_solvers([solvers.ProjectedNewton(), solvers.BFGS()])
def test_convergence_is_superlinear(solver):
    problem = optjax.Composite(lambda x: jnp.sum(jnp.exp(A[:, :3] @ x)))
    step = lambda state, _: (state := solver.update(problem, state), jnp.linalg.norm(jax.grad(problem.f)(state.x)))
    slopes = np.asarray(jax.lax.scan(step, solver.init(problem, np.ones(3)), length=40)[1])
    slopes = slopes[slopes > 1e-12]
    assert len(slopes) < 40 and (slopes[1:] / slopes[:-1])[-2:].min() < 0.02


@pytest.mark.thorough
def test_newton_leaves_a_saddle_and_surveys_a_finite_box():
    wells = lambda x: jnp.sum((x**2 - 1) ** 2 + jnp.array([0.3, 0]) * x)
    fit = lambda solver: jax.jit(lambda: optjax.minimize(wells, np.array([1.0, 0]), sets.Box(-2, 2), solver=solver))()
    local, surveyed = fit(solvers.ProjectedNewton(survey=0)), fit(None)
    shallow, _, deep = np.sort(np.roots([4, 0, -4, 0.3]))[::-1]
    assert local.converged and surveyed.converged
    assert_close([local.x[0], abs(local.x[1]), surveyed.x[0]], [shallow, 1, deep], 1e-6)


@pytest.mark.thorough
def test_a_thousand_bounds_are_found_in_few_steps(rng):
    target = rng.standard_normal(1000)
    loss = lambda x, xp=jnp: xp.sum((x - target) ** 2) + 30 * xp.sum(xp.diff(x) ** 2)
    solution, x = optjax.minimize(loss, np.ones(1000), sets.Box(0, 0.2)), cp.Variable(1000)
    best = cvx_minimum(cp.sum_squares(x - target) + 30 * cp.sum_squares(cp.diff(x)), [x >= 0, x <= 0.2])
    assert solution.method == "LBFGSB" and solution.converged and solution.steps < 120
    assert abs(solution.value / best - 1) < 1e-6


PENALTIES = {
    "L1": (prox.L1(0.01), lambda x: 0.01 * cp.norm1(x)),
    "no value": (prox.Custom(lambda x, step: prox.L1(0.01).prox(x, step)), lambda x: 0.01 * cp.norm1(x)),
    "L2": (prox.L2(0.05), lambda x: 0.05 * cp.norm2(x)),
    "TV1D": (prox.TV1D(0.01), lambda x: 0.01 * cp.tv(x)),
}


@pytest.mark.parametrize("name", mostly_thorough(PENALTIES, "L1"))
def test_panoc_sees_curvature_that_fista_does_not(name):
    (g, formula), B, x = PENALTIES[name], A + 6 * A[:, :1], cp.Variable(8)
    best = cvx_minimum(cp.sum_squares(B @ x - Y) / 60 + formula(x))
    solution = optjax.minimize(lambda x: jnp.mean((B @ x - Y) ** 2) / 2, np.zeros(8), g)
    x.value = np.asarray(solution.x)
    assert solution.method == "PANOC" and solution.converged and solution.steps < 150
    assert abs((np.mean((B @ x.value - Y) ** 2) / 2 + formula(x).value) / best - 1) < 1e-6


@pytest.mark.thorough
def test_newtons_steps_finish_where_the_memory_is_too_short():
    H = 1 / (1 + np.add.outer(np.arange(40), np.arange(40))) + 1e-7 * np.eye(40)
    b = np.cos(np.arange(40))
    solution = jax.jit(lambda b: optjax.minimize(lambda x: x @ H @ x / 2 - b @ x, np.zeros(40)))(b)
    assert solution.converged and abs(solution.value / (-b @ np.linalg.solve(H, b) / 2) - 1) < 1e-6


@pytest.mark.parametrize("solver", FOR_BOXES[:2], ids=lambda solver: type(solver).__name__)
def test_a_box_is_needed(solver):
    with pytest.raises(TypeError, match="needs g to be a box.*PANOC"):
        optjax.minimize(valley, np.zeros(3), prox.L1(), solver=solver)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("name", mostly_thorough(["a box", "l1"], "a box"))
def test_entries_that_g_holds_lightly_do_not_look_like_kinks_of_the_loss(name, rng):
    """Among correlated columns the forces on them are small, and a probe could push them off their face."""
    g = sets.Box(-0.3, 0.9) if name == "a box" else prox.L1(0.003)
    fit = jax.jit(lambda A, y: optjax.minimize(lambda x: jnp.mean((A @ x - y) ** 2) / 2, jnp.zeros(120), g))
    for _ in range(4):
        A = np.cumsum(rng.standard_normal((300, 120)), axis=1) / np.sqrt(np.arange(1, 121))
        A *= np.geomspace(0.01, 100, 120)
        y = A[:, 55:65].sum(axis=1) + rng.standard_normal(300)
        x = cp.Variable(120)
        loss = cp.sum_squares(A @ x - y) / 600
        if name == "a box":
            best = cp.Problem(cp.Minimize(loss), [x >= -0.3, x <= 0.9]).solve("CLARABEL")
        else:
            best = cp.Problem(cp.Minimize(loss + 0.003 * cp.norm1(x))).solve("CLARABEL")
        solution = fit(A, y)
        assert solution.converged and abs(solution.value / best - 1) <= 1e-4
