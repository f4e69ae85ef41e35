"""What the contract suite cannot hold against CVXPY: sets that are not convex, and the transport polytope at scale."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import optjax
from optjax import prox, sets, solvers
from tests.support.tools import assert_close, assert_derivatives, cvx_minimum, mostly_thorough, over_solvers, promise


def onto_simplex(x, total):
    level = scipy.optimize.brentq(lambda t: np.maximum(x - t, 0).sum() - total, x.min() - total, x.max(), xtol=1e-15)
    return np.maximum(x - level, 0)


FACES = {
    "L1Sphere": (
        sets.L1Sphere(2),
        lambda x: [s * onto_simplex(s * x, 2) for s in itertools.product([1, -1], repeat=4)],
    ),
    "L2Sphere": (sets.L2Sphere(2), lambda x: [2 * (x + 1e-99) / np.linalg.norm(x + 1e-99)]),
    "SparseSimplex": (
        sets.SparseSimplex(2, 2),
        lambda x: [onto_simplex(x[[*kept]], 2) @ np.eye(4)[[*kept]] for kept in itertools.combinations(range(4), 2)],
    ),
}


@pytest.mark.parametrize("name", FACES)
def test_the_projection_is_the_nearest_over_all_faces(name, rng):
    g, candidates = FACES[name]
    xs = np.r_[rng.standard_normal((12, 4)) * np.geomspace(0.03, 5, 12)[:, None], np.zeros((1, 4)), np.eye(4) / 2]
    for x, p in zip(xs, np.asarray(jax.jit(jax.vmap(g.project))(xs)), strict=True):
        distances = np.linalg.norm(np.array(candidates(x)) - x, axis=1)
        assert abs(np.linalg.norm(p - x) - distances.min()) < 1e-12
        assert np.linalg.norm(p, 2 if name == "L2Sphere" else 1) == pytest.approx(2)


def test_the_least_eigenvalue_on_a_sphere(rng):
    M = np.cov(rng.standard_normal((5, 9)))
    solution = optjax.minimize(lambda x: x @ M @ x, np.ones(5), sets.L2Sphere())
    assert solution.converged and solution.value == pytest.approx(np.linalg.eigvalsh(M)[0], 1e-6)


def marginals(rng, shape=(12, 7)):
    rows, columns = (rng.dirichlet(np.ones(side)) for side in shape)
    return np.r_[0, rows[1:]] / rows[1:].sum(), np.r_[columns[1:], 0] / columns[1:].sum()


def test_transport_from_a_flat_matrix_to_a_linear_program(dtype, rng):
    project, plan = jax.jit(lambda g, x: g.project(x)), cp.Variable((12, 7), nonneg=True)
    for size in 1e-3, 1, 1e3, 1e6:
        (rows, columns), x = marginals(rng), rng.standard_normal((12, 7)).astype(dtype)
        found = np.asarray(project(sets.Transport(rows, columns), size * x), float)
        assert_close((found.sum(1), found.sum(0)), (rows, columns), 100 * np.finfo(dtype).eps)
        scale = max(size, 1)
        objective = (cp.sum_squares(plan) / 2 - cp.sum(cp.multiply(size * x, plan))) / scale
        best = cvx_minimum(objective, [cp.sum(plan, 1) == rows, cp.sum(plan, 0) == columns])
        assert found.min() >= 0 and abs(np.sum(found * (found / 2 - size * x)) / scale - best) < promise(dtype) / 100


def test_the_kl_projection_is_sinkhorns_limit(dtype, rng):
    project = jax.jit(lambda g, x: g.kl_project(x))
    for size in 0.1, 3, 30:
        rows, columns = (rng.dirichlet(np.ones(side)) for side in (4, 6))
        logits = np.where(
            np.eye(4, 6) * (rows < 0.3)[:, None] * (columns < 0.3), -np.inf, size * rng.uniform(size=(4, 6))
        )
        log_plan = logits.copy()
        for _ in range(1500):
            log_plan += np.log(rows)[:, None] - np.logaddexp.reduce(log_plan, axis=1, keepdims=True)
            log_plan += np.log(columns) - np.logaddexp.reduce(log_plan, axis=0)
        assert_close(project(sets.Transport(rows, columns), logits), np.exp(log_plan), promise(dtype) / 10)


@pytest.mark.thorough
def test_derivatives_of_the_kl_projection_to_second_order(rng):
    plan = lambda at: sets.Transport(jax.nn.softmax(at[0]), 1 / 4).kl_project(at[1])
    at = rng.standard_normal(3), rng.standard_normal((3, 4))
    assert_derivatives(plan, at)
    assert_derivatives(jax.grad(lambda at: jnp.sum(plan(at) ** 2)), at)


@over_solvers([solvers.MirrorDescent(), solvers.FISTA()], "MirrorDescent")
def test_an_assignment_on_the_birkhoff_polytope(solver, rng):
    cost = rng.uniform(size=(6, 6))
    solution = optjax.minimize(prox.Linear(cost), np.ones((6, 6)), sets.Transport(), solver=solver)
    assert solution.converged
    assert_close(solution.x, np.eye(6)[scipy.optimize.linear_sum_assignment(cost)[1]], 1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sets.Transport([1, 2], [1, 1]), "different totals"),
        (lambda: sets.Transport().project(np.ones((2, 3))), r"different totals for x of shape \(2, 3\)"),
        (lambda: sets.Transport([1, 2], [1, 2]).project(np.ones((3, 2))), "row_sums has 2 entries, but x has 3 rows"),
        (lambda: sets.Transport([2, -1], [0.5, 0.5]), "row_sums must be non-negative"),
        (lambda: sets.Transport(np.eye(2)), "a number or a vector"),
        (lambda: sets.Transport().project(np.ones(3)), "one matrix"),
        (lambda: sets.SparseSimplex(0), "k must be"),
        (lambda: sets.L2Sphere(-1), "radius must be non-negative"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_polyhedron_whose_faces_meet_at_sharp_angles(float32, rng):
    G, h, far = rng.normal(size=(100, 50)), rng.random(100), 3 * rng.normal(size=50)
    G[:, 0], far[0] = 1e-2 * abs(G[:, 0]), 3000
    x = cp.Variable(50)
    cvx_minimum(cp.sum_squares(x) / 2 - far @ x, [G @ x <= h])
    assert_close(jax.jit(sets.Polyhedron(G, h).project)(far), x.value, 1e-3)


SHAPES = {"small": (20, 50), "tall": (600, 300), "wide": (300, 700)}


@pytest.mark.parametrize("kind", mostly_thorough(list(SHAPES), "small"))
def test_a_polyhedron_whose_rows_are_nearly_dependent(kind, dtype, rng):
    shape = SHAPES[kind]
    G = (rng.normal(size=shape) / 20 + rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1]))).astype(dtype)
    h, far = rng.random(shape[0]), 3 * rng.normal(size=shape[1])
    # Lawson and Hanson's reduction of the least distance to a non-negative fit.
    u, misfit = scipy.optimize.nnls(np.vstack([G.T, h - G @ far]), -np.eye(len(far) + 1)[-1], maxiter=10**5)
    assert_close(jax.jit(sets.Polyhedron(G, h).project)(far), far - u @ G / misfit**2, promise(dtype) / 2)
