"""Roots and fixed points, against SciPy, NumPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import optjax
from optjax import FixedPoint, Root, Status, solve, solvers
from optjax.linalg.square import solve_by_products
from tests.support.tools import assert_close, assert_derivatives, mostly_thorough, over_solvers, promise, quietly

# A residual, a start, and the root or else the status. They share one compiled solve.
SCALARS = {
    "diverges under plain Newton": (jnp.arctan, 10.0, 0.0),
    "overflows": (lambda x: jnp.exp(x) - 1e6, 0.0, np.log(1e6)),
    "leaves the domain": (lambda x: jnp.log(x) + 5, 3.0, np.exp(-5)),
    "tiny units": (lambda x: 1e-12 * (1e9 * x - 2) ** 3 + 1e-12 * (1e9 * x - 2), 1e-8, 2e-9),
    "double root": (lambda x: (x - 1) ** 2, 3.0, 1.0),
    "flat start": (lambda x: (x**2 - 2) * (1 + jnp.minimum(x, 0) ** 2 * 4), 0.0, 2**0.5),
    "a far start, and 0 a root too": (lambda x: x * (x - 1), 1e6, 1.0),
    "no root": (lambda x: x**2 + 1, 2.0, Status.NO_ROOT),
    "a dip beside the root": (lambda x: x**3 - 2 * x + 2, 0.9, Status.NO_ROOT),
    "nearly a root": (lambda x: (x - 1) ** 2 + 1e-3, 3.0, Status.NO_ROOT),
    "underflows": (lambda x: jnp.exp(-x), 0.0, None),
    "saturates": (lambda x: jnp.tanh(x) - 1, 0.5, None),
    "pole": (lambda x: 1 / (x - 1), 1 + 2.0**-23, None),
}


def any_scalar(index, x0, solver=None):
    return solve(Root(lambda x: jax.lax.switch(index, [case[0] for case in SCALARS.values()], x)), x0, solver=solver)


@over_solvers([solvers.Newton(), solvers.Broyden(), solvers.Anderson()], "Newton")
def test_hard_scalars(solver, dtype):
    """Newton's method solves all that can be. No method claims a wrong answer."""
    run, is_newton = jax.jit(lambda index, x0: any_scalar(index, x0, solver)), isinstance(solver, solvers.Newton)
    for index, (name, (_, x0, expected)) in enumerate(SCALARS.items()):
        solution = run(index, x0)
        if solution.converged and name == "a dip beside the root":
            expected = np.roots([1, 0, -2, 2]).real.min()
        if isinstance(expected, float):
            assert solution.converged or not is_newton, name
            error = abs(abs(solution.x) - abs(expected)) / abs(expected or x0)
            assert not solution.converged or error <= promise(dtype), name
        else:
            assert not solution.converged and (expected is None or solution.status == expected or not is_newton), name


def test_a_local_minimum_of_the_norm_says_so():
    with pytest.warns(optjax.ConvergenceWarning, match="not a root.*local minimum of the residual's norm"):
        solution = solve(Root(lambda x: x**2 + 1), 2.0)
    assert solution.status == Status.NO_ROOT and np.isnan([solution.x, solution.value]).all()
    assert abs(solution.state.x) < 1e-6 and solution.state.value == pytest.approx(1)


@over_solvers([solvers.Newton(), solvers.Broyden()], "Newton")
def test_drawn_systems_in_any_units(solver, dtype, rng):
    fn = lambda u, M, xp=jnp: u + u**3 + M @ xp.sin(u) - xp.arange(1, 6)
    run = jax.jit(lambda M, rows, units: solve(Root(lambda x: rows * fn(x / units, M)), 0 * units, solver=solver))
    for _ in range(8):
        M, (rows, units) = rng.standard_normal((5, 5)) / 5, 10 ** rng.uniform(-5, 5, (2, 5))
        solution, expected = run(M, rows, units), scipy.optimize.fsolve(fn, np.ones(5), (M, np), xtol=1e-12)
        assert solution.converged
        assert_close(solution.x / units, expected, promise(dtype))


def weights(size, radius=0.9):
    return np.random.default_rng(0).standard_normal((size, size)) * radius / size**0.5


@pytest.mark.parametrize("size", mostly_thorough([4, 150], 150))
def test_derivatives_need_no_symmetry(size):
    layer = lambda at: solve(FixedPoint(lambda z: jnp.tanh(at[0] @ z + at[1])), np.zeros(size), tol=1e-11).x
    assert_derivatives(layer, (weights(size), np.cos(np.arange(size))))


@pytest.mark.thorough
@pytest.mark.parametrize("size", [1, 150])
def test_second_derivatives(size):
    root = lambda t: solve(Root(lambda x: x**3 - t), np.ones(size), tol=1e-12).x.mean()
    assert_close(jax.hessian(root)(8.0), -2 / 9 * 8 ** (-5 / 3), 1e-9)


def test_a_fixed_point_that_is_not_isolated_has_the_derivative_of_its_shares(rng):
    logits = rng.standard_normal((5, 5))
    P = jax.nn.softmax(logits)
    settled = lambda P: solve(FixedPoint(lambda p: p @ P), np.ones(5) / 5)
    share = lambda logits: (x := settled(jax.nn.softmax(logits)).x)[0] / x.sum()
    by_powers = lambda logits: jnp.linalg.matrix_power(jax.nn.softmax(logits), 256)[0, 0]
    solution = settled(P)
    assert solution.converged
    assert_close(jax.grad(share)(logits), jax.grad(by_powers)(logits), 1e-5)
    assert_close(solution.x, np.linalg.matrix_power(P, 200)[0], 1e-6)


@pytest.mark.parametrize("size", mostly_thorough([20, 200], 200))
def test_a_slow_contraction_is_judged_by_its_error_and_not_its_step(size, float32, rng):
    P, reward = rng.dirichlet(np.ones(size), size), rng.uniform(size=size)
    run = jax.jit(
        lambda x0, q: solve(FixedPoint(lambda v: reward + q * P @ v), x0, solver=solvers.FixedPointIteration())
    )
    for q in 0.9, 0.99, 0.99999:
        exact = np.linalg.solve(np.eye(size) - q * P, reward)
        solution = run(1.001 * exact, q)
        assert solution.converged == (q < 0.999)
        assert not solution.converged or np.abs(solution.x / exact - 1).max() <= 1e-4


def test_noise_in_the_residual_does_not_hide_a_slow_contraction(float32, rng):
    reward, noise = rng.uniform(size=200), 4e-7 * (-1) ** np.arange(200)
    start = reward + 1e5 * reward.mean()
    passes = jax.jit(lambda r, q, x0: solve(FixedPoint(lambda v: r + q * v.mean()), x0, max_steps=0).converged)
    assert not passes(reward, 0.99999, 1.001 * start * (1 + noise))
    assert passes(0 * reward, 1.0, 1 + noise)  # any multiple of a fixed point is one


def test_the_plain_iteration_keeps_banachs_bound_and_anderson_ends_on_a_linear_map(rng):
    W, b = np.linalg.qr(weights(6))[0] * 0.8, rng.standard_normal(6)
    problem, exact = FixedPoint(lambda x: W @ x + b), np.linalg.solve(np.eye(6) - W, b)

    def errors(solver):
        step = lambda state, _: (state := solver.update(problem, state), jnp.linalg.norm(state.x - exact))
        return jax.lax.scan(step, solver.init(problem, np.zeros(6)), length=8)[1] / np.linalg.norm(exact)

    np.testing.assert_allclose(errors(solvers.FixedPointIteration()), 0.8 ** np.arange(1, 9))
    assert errors(solvers.Anderson())[-1] < 1e-8


@pytest.mark.thorough
def test_a_stiff_system_of_many_unknowns():
    """Bratu's equation, whose solution is known in closed form."""
    bratu = lambda u: jnp.diff(jnp.pad(u, 1), 2) * 501**2 + jnp.exp(u)
    theta, t = scipy.optimize.brentq(lambda t: t - 2**0.5 * np.cosh(t / 4), 0, 3), np.arange(1, 501) / 501
    solution = solve(Root(bratu), np.zeros(500))
    assert solution.converged and solution.steps < 8
    assert_close(solution.x, -2 * np.log(np.cosh((t - 0.5) * theta / 2) / np.cosh(theta / 4)), 1e-5)


@pytest.mark.parametrize("kind", ["general", "rotation", "singular"])
def test_the_linear_solve(kind, rng):
    M = {"general": np.eye(60) + weights(60, 0.5), "rotation": np.roll(np.eye(60), 1, 0), "singular": np.ones((60, 60))}
    x, is_solved = jax.jit(lambda M, b: solve_by_products(M.dot, b, 1e-12))(M[kind], b := np.eye(60)[0])
    assert is_solved == (kind != "singular") == (np.abs(M[kind] @ x - b).max() < 1e-11)


def test_bisection_halves_its_interval_and_tells_a_root_from_a_jump_or_a_pole():
    shapes = [lambda x: x**3 - 2, lambda x: jnp.cbrt(x - 0.7), jnp.sin, lambda x: jnp.sign(x - 0.7) + x / 9, jnp.tan]
    problem = lambda index: Root(lambda x: jax.lax.switch(index, shapes, x))
    run = jax.vmap(lambda index, *ends: solve(problem(index), 0.0, solver=solvers.Bisection(*ends)))
    solutions = run(jnp.arange(6), jnp.array([0, 0, -1, 0, 1, 2.0]), jnp.array([2, 2, 2, 2, 2, 3.0]))
    assert list(solutions.status) == [*[Status.CONVERGED] * 3, *[Status.NO_ROOT] * 2, Status.NON_FINITE]
    assert_close(solutions.state.x[:5], [2 ** (1 / 3), 0.7, 0, 0.7, np.pi / 2], 1e-6)
    assert solutions.steps[0] <= np.log2(2e6) + 2


def test_bisection_finds_an_interval_and_has_derivatives():
    root = lambda t: solve(Root(lambda x: jnp.log(x) - t), 1.0, solver=solvers.Bisection()).x
    values, slopes = jax.vmap(jax.value_and_grad(root))(t := jnp.array([-9.0, 0, 20]))
    np.testing.assert_allclose([values, slopes], [np.exp(t)] * 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: solve(Root(lambda x: x[1:]), np.ones(3)), "as many entries as x has, 3.*losses.Residuals"),
        (lambda: solve(FixedPoint(lambda x: x.sum()), np.ones(3)), "fn must return a point like x"),
        (lambda: solve(Root(lambda x: x - 1j), 1.0), "start from a complex x0"),
        (lambda: solve(Root(jnp.sin)), "x0 is needed"),
        (lambda: solve(Root(jnp.sin), 1.0, solver=solvers.FixedPointIteration()), "needs a FixedPoint.*Broyden"),
        (lambda: solve(Root(jnp.sin), 1.0, solver=solvers.LBFGS()), "needs a Composite"),
        (lambda: optjax.minimize(jnp.sin, 1.0, solver=solvers.Broyden()), "needs a Root"),
        (lambda: solve(Root(jnp.sin), np.ones(2), solver=solvers.Bisection()), "one real unknown"),
        (lambda: solve(Root(jnp.sin), 1.0, solver=solvers.Bisection(1, 2)), "must differ in sign"),
        (lambda: solvers.Bisection(2, 1), "lower is above upper"),
        (lambda: solvers.Bisection(2), "given together"),
    ],
)
def test_bad_input(make, message):
    with quietly(), pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_large_map_is_extrapolated_only_where_that_gains(float32):
    b, disc, turn = np.cos(np.arange(200)), weights(200, 0.7), np.linalg.qr(weights(200))[0]
    total = lambda b, W: ((solution := solve(FixedPoint(lambda z: W @ z + b), 0 * b)).x.sum(), solution)
    run = jax.jit(jax.grad(total, has_aux=True))
    # Iteration alone would take 200 steps on the second map, and diverge on the third.
    for W, gains in (disc, False), (turn * np.linspace(-0.95, 0.95, 200) @ turn.T, True), (-2 * np.eye(200), True):
        (gradient, solution), inverse = run(b, W), np.linalg.inv(np.eye(200) - W)
        assert solution.converged and solution.steps < 90 and (solution.steps - solution.state.pairs < 8) == gains
        assert_close([solution.x, gradient], [inverse @ b, inverse.sum(0)], 1e-4)


@pytest.mark.thorough
def test_a_fixed_point_that_repels_is_found(float32, rng):
    W, b = weights(60, 2.0), rng.standard_normal(60)
    solution = jax.jit(lambda W: solve(FixedPoint(lambda z: W @ z + b), np.zeros(60)))(W)
    assert solution.converged and solution.method == "Anderson"
    assert_close(solution.x, np.linalg.solve(np.eye(60) - W, b), 1e-4)


@pytest.mark.parametrize("limits", [(), (0.0, 5.0)])
def test_bisection_goes_on_in_its_interval_unless_the_problem_has_changed(limits):
    @jax.jit
    def few_steps(level, state):
        problem = optjax.Root(lambda x: x**3 - level)
        return optjax.solve(problem, solver=solvers.Bisection(*limits), state=state, max_steps=8)

    state = solvers.Bisection(*limits).init(optjax.Root(lambda x: x**3 - 7.0), jnp.array(1.0))
    for level in 7.0, 30.0:
        for _ in range(4):
            solution = few_steps(level, state)
            state = solution.state
        assert solution.converged
        np.testing.assert_allclose(solution.x, np.cbrt(level), rtol=1e-6)
