"""Neither a far start nor a far limit makes the numbers of a solution look like rounding."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from bench.trust.tally import last_point
from optjax import losses, prox, sets, solvers
from tests.support.tools import mostly_thorough, promise

rng = np.random.default_rng(0)
A, B, START = rng.standard_normal((12, 4)), 3 * rng.standard_normal(12), rng.standard_normal(4)
G, H, COST = rng.uniform(0.2, 1, (3, 4)), rng.uniform(1, 2, 3), -rng.uniform(0.5, 1.5, 4)
E = rng.standard_normal((2, 4))
STARTS = [sign * 10.0**power * START for power in range(0, 19, 2) for sign in (1, -1)]


def quadratic():
    return losses.Quadratic(A.T @ A, -A.T @ B)


def quadratic_model(x):
    return cp.sum_squares(A @ x) / 2 - (A.T @ B) @ x


# Each problem with its solver, and the same in CVXPY's terms.
PROBLEMS = {
    "linear program": (
        lambda: (optjax.Constrained(prox.Linear(COST), sets.NonNegative(), ineq=(G, H)), None),
        lambda x: (COST @ x, [G @ x <= H, x >= 0]),
    ),
    "quadratic on a cone": (
        lambda: (optjax.Constrained(quadratic(), ineq=(E, np.zeros(2))), None),
        lambda x: (quadratic_model(x), [E @ x <= 0]),
    ),
    "least norm": (
        lambda: (optjax.Constrained(prox.SquaredL2(1.0), eq=(E, B[:2])), solvers.PrimalDual()),
        lambda x: (cp.sum_squares(x) / 2, [E @ x == B[:2]]),
    ),
    "quadratic in a wide box": (
        lambda: (optjax.Composite(quadratic(), sets.Box(-1e6, 1e6)), solvers.FrankWolfe()),
        lambda x: (quadratic_model(x), []),
    ),
    "absolute loss on a wide cut box": (
        lambda: (optjax.Composite(losses.Absolute(A, B), sets.BoxHyperplane(-1e13, 1e13, E[0], 1.0)), None),
        lambda x: (cp.norm1(A @ x - B) / 12, [E[0] @ x == 1]),
    ),
}


@pytest.mark.parametrize("name", mostly_thorough(list(PROBLEMS), "linear program", "quadratic in a wide box"))
def test_no_start_makes_a_claim_false(name, float32):
    (problem, solver), x = PROBLEMS[name][0](), cp.Variable(4)
    objective, constraints = PROBLEMS[name][1](x)
    optimum = cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    solve = jax.jit(lambda x0: optjax.solve(problem, x0, solver=solver, max_steps=2000))
    for start in STARTS:
        solution = solve(jnp.asarray(start))
        x.value = np.asarray(last_point(solution), float)
        excess = objective.value - optimum
        assert not solution.gap < excess - 1e-8, start
        if solution.converged:
            assert abs(excess) <= promise(np.float32) * abs(optimum), start
            assert all(np.max(constraint.violation()) <= 4 * promise(np.float32) for constraint in constraints), start
    assert solver is not None or solve(jnp.asarray(START)).converged


@pytest.mark.parametrize("limit", [1.0, -1.0])
def test_a_far_start_does_not_pass_for_a_common_point(limit, float32):
    normals = np.array([[1.0, 0.3], [-1.0, 0.3]])
    problem = optjax.Feasibility([sets.Halfspace(normal, limit) for normal in normals])
    solution = optjax.solve(problem, jnp.array([0.0, 1e12]), solver=solvers.AlternatingProjections())
    assert solution.converged
    assert np.max(normals @ solution.x - limit) <= 2 * promise(np.float32) * np.linalg.norm(solution.x)


# Each is 0 and stationary at the origin. The last two are least there.
LANDSCAPES = {
    "wells": (lambda x: jnp.sum(x**4 - x**2), -1 / 2),
    "saddle": (lambda x: jnp.sum(x**2) ** 2 - x[0] * x[1], -1 / 16),
    "peak": (lambda x: jnp.sum(x**2 - 3 * jnp.log1p(x**2)), 4 - 6 * np.log(3)),
    "bowl": (lambda x: jnp.sum(x**2) + x[0] * x[1], 0),
    "flat bowl": (lambda x: jnp.sum(x**4), 0),
}


@pytest.mark.parametrize("name", mostly_thorough(list(LANDSCAPES), "saddle"))
def test_a_far_start_does_not_make_a_stationary_origin_a_minimum(name, float32):
    f, least = LANDSCAPES[name]
    solve = jax.jit(lambda x0: optjax.minimize(f, x0))
    for size in (2, 1e2, 1e4, 1e6, 1e8):
        start = size * jnp.array([1.0, 0.7])
        solution = solve(start)
        assert solution.converged or (least < 0 and size > 2), size
        allowed = promise(np.float32) * -least if least < 0 else 1e-10 * f(start)
        assert not solution.converged or solution.value - least <= allowed, size


@pytest.mark.thorough
def test_a_far_start_does_not_make_a_known_optimum_zero(float32):
    f, solver = losses.Absolute(np.ones((3, 1)), np.array([1.0, 2, 4])), solvers.Subgradient(solvers.steps.Polyak(1.0))
    solution = optjax.minimize(f + prox.SquaredL2(1e-7), jnp.array([1e12]), solver=solver)
    assert solution.converged
    assert solution.value <= 1 + promise(np.float32)


def below_one(x):
    return x - jnp.maximum(jnp.sum(x) - 1, 0) / len(x)


@pytest.mark.parametrize("kind", mostly_thorough(["polyhedron", "own set"], "own set"))
def test_a_far_start_lends_no_size_beyond_the_limits_of_any_set(kind, float32):
    """The origin is in both sets, and the start is drawn to a corner at a distance of about 1 from it."""
    region = sets.Polyhedron([[1.0, 1]], [1.0]) if kind == "polyhedron" else sets.Custom(below_one)
    problem = optjax.Feasibility([region, sets.Halfspace(jnp.array([-1.0, -1.5]), 0.0)])
    solve = jax.jit(lambda x0: optjax.solve(problem, x0, max_steps=3000))
    for size in 1e1, 1e4, 1e8, 1e12:
        solution = solve(size * jnp.array([3.0, -2]))
        assert solution.converged
        assert np.sum(solution.x) <= 1 + 1e-3 and solution.x @ np.array([1, 1.5]) >= -1e-3


def test_the_largest_float_stands_for_no_limit(float32):
    rows, limits = np.r_[np.eye(3), -np.eye(3)], np.nan_to_num(np.float32([0.25, np.inf, np.inf, np.inf, np.inf, 0]))
    program = lambda c, h: optjax.models.quadratic_program(np.eye(3), c, eq=(np.ones((1, 3)), [1.0]), ineq=(rows, h))
    solution = jax.jit(lambda c, h: optjax.solve(program(c, h)))(np.float32([-2, 0, 2]), limits)
    assert solution.converged
    np.testing.assert_allclose(solution.x, [0.25, 0.75, 0], atol=1e-4)
