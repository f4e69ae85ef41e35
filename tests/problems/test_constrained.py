"""Constrained, split and consensus problems against CVXPY, with their multipliers and derivatives."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import Consensus, Constrained, Split, Status, linops, losses, prox, sets, solvers
from tests.support.tools import assert_close, assert_derivatives, assert_solved, cvx_minimum, quietly, regression

A, Y = regression()
_rng = np.random.default_rng(3)
Q, C = A.T @ A / 30, -A.T @ Y / 30
E, G = _rng.standard_normal((2, 8)), _rng.standard_normal((12, 8))
B, H = _rng.standard_normal(2) / 3, _rng.uniform(0.5, 1, 12)


def qp(Q=Q, c=C, E=E, b=B, G=G, h=H):
    return Constrained(losses.Quadratic(Q, c), eq=(E, b), ineq=(G, h))


def qp_reference():
    x = cp.Variable(8)
    constraints = [E @ x == B, G @ x <= H]
    optimum = cvx_minimum(cp.quad_form(x, Q) / 2 + C @ x, constraints)
    return optimum, x.value, tuple(constraint.dual_value for constraint in constraints)


SPLITTERS = [None, solvers.PrimalDual(), solvers.AugmentedLagrangian(), solvers.DualAscent()]
each_solver = pytest.mark.parametrize("solver", SPLITTERS, ids=lambda solver: type(solver).__name__)


@each_solver
def test_quadratic_program_in_any_units(solver, dtype):
    optimum, x, (y, z) = qp_reference()
    for spread in (0, 3):
        columns, eq, ineq = (10 ** np.random.default_rng(n).uniform(-spread, spread, n) for n in (8, 2, 12))
        scaled = qp(
            columns[:, None] * Q * columns,
            columns * C,
            eq[:, None] * E * columns,
            eq * B,
            ineq[:, None] * G * columns,
            ineq * H,
        )
        solution = optjax.solve(scaled, solver=solver)
        assert_solved(solution, optimum, dtype)
        found = columns * solution.x, eq * solution.dual[0], ineq * solution.dual[1]
        assert_close(found, (x, y, z), 3e-3 if dtype == "float32" else 1e-4)


@pytest.mark.thorough
def test_redundant_constraints_and_a_callable():
    twice = lambda rows: np.concatenate([rows[: len(rows) // 2]] * 2)
    x = cp.Variable(8)
    optimum = cvx_minimum(cp.quad_form(x, Q) / 2 + C @ x, [E[:1] @ x == B[:1], G[:6] @ x <= H[:6]])
    rows = dict(eq=(twice(E), twice(B)), ineq=(twice(G), twice(H)))
    for f in (losses.Quadratic(Q, C), lambda x: x @ Q @ x / 2 + C @ x):
        assert_solved(optjax.solve(Constrained(f, **rows)), optimum)


@pytest.mark.thorough
@pytest.mark.parametrize(("solver", "method", "steps"), [(solvers.KKT(), "KKT", 1), (None, "InteriorPoint", 2)])
def test_equations_are_met_exactly_even_with_redundant_rows(solver, method, steps, dtype):
    expected = np.linalg.solve(np.block([[Q, E.T], [E, np.zeros((2, 2))]]), np.concatenate([-C, B]))
    solution = optjax.solve(Constrained(losses.Quadratic(Q, C), eq=(E[[0, 1, 0]], B[[0, 1, 0]])), solver=solver)
    assert solution.method == method and solution.converged and solution.steps == steps
    assert_close(
        [solution.x, solution.dual[0] + solution.dual[2], solution.dual[1]], expected, 200 * np.finfo(dtype).eps
    )


@pytest.mark.parametrize("solver", SPLITTERS[:2], ids=["ADMM", "PrimalDual"])
def test_infeasible_and_unbounded_problems_say_so(solver, dtype):
    contradiction = qp(G=np.vstack([G[:11], -G[0]]), h=np.append(H[:11], -H[0] - 0.5))
    with pytest.warns(optjax.ConvergenceWarning, match="infeasible"):
        assert optjax.solve(contradiction, solver=solver).status == Status.INFEASIBLE
    ray = np.eye(8)[0]
    flat = Q * np.outer(1 - ray, 1 - ray)
    with pytest.warns(optjax.ConvergenceWarning, match="unbounded"):
        assert (
            optjax.solve(qp(flat, -ray, E * (1 - ray), B, G - np.outer(5 + 0 * H, ray)), solver=solver).status
            == Status.DIVERGED
        )


@pytest.mark.thorough
def test_linear_programs_with_no_solution(float32):
    """In the first x outgrows its own steps, and in the second it rests while the multipliers run away."""
    with quietly():
        assert optjax.solve(Constrained(lambda x: C @ x, ineq=(G[:3], H[:3]))).status == Status.DIVERGED
        too_much = Constrained(prox.Linear(C), sets.Box(0, 1), eq=(np.ones((1, 8)), [9.0]))
        assert optjax.solve(too_much).status == Status.INFEASIBLE


def test_contradictory_equations_are_infeasible(dtype):
    with quietly():
        assert (
            optjax.solve(Constrained(losses.Quadratic(Q, C), eq=(E[[0, 1, 0]], [0, 0, 1]))).status == Status.INFEASIBLE
        )


@pytest.mark.thorough
def test_a_quadratic_program_as_a_layer():
    def layer(parameters):
        solution = optjax.solve(qp(*parameters), tol=1e-11)
        return solution.x, solution.dual, solution.value

    assert_derivatives(layer, (Q, C, E, B, G, H), h=1e-5, tol=1e-4)
    y, z = qp_reference()[2]
    assert_close(jax.grad(lambda b, h: optjax.solve(qp(b=b, h=h)).value, (0, 1))(B, H), (-y, -z), 1e-4)


def test_basis_pursuit(dtype):
    wide, x = regression(12, 30)[0], cp.Variable(30)
    equations = wide @ x == Y[:12]
    optimum = cvx_minimum(cp.norm1(x), [equations])
    solution = optjax.solve(Constrained(None, prox.L1(), eq=(wide, Y[:12])))
    assert_solved(solution, optimum, dtype)
    assert_close((solution.x, solution.dual), (x.value, equations.dual_value), 1e-2 if dtype == "float32" else 1e-4)
    assert solution.state.inverse.shape == (12, 12)


@pytest.mark.thorough
def test_long_only_portfolio_with_further_limits():
    x = cp.Variable(8)
    limits = G @ x <= H
    optimum = cvx_minimum(cp.quad_form(x, Q) / 2 + C @ x, [x >= 0, cp.sum(x) == 1, limits])
    solution = optjax.solve(Constrained(losses.Quadratic(Q, C), sets.Simplex(), ineq=(G, H)))
    assert_solved(solution, optimum)
    assert_close((solution.x, solution.dual), (x.value, limits.dual_value), 1e-4)
    assert sets.Simplex().contains(solution.x)
    as_a_sum = sets.Simplex() + prox.Composed(sets.Box(None, H), G)
    assert_solved(optjax.minimize(losses.Quadratic(Q, C), None, as_a_sum), optimum)


@pytest.mark.parametrize(
    "solver", [None, solvers.DualAscent(), solvers.PrimalDual()], ids=["default", "decomposed", "primal-dual"]
)
@pytest.mark.thorough
def test_network_utility_and_its_prices(solver):
    routes, x = (np.abs(G[:5]) > 0.7) | np.eye(5, 8, dtype=bool) | np.eye(5, 8, 3, dtype=bool), cp.Variable(8)
    capacity = routes @ x <= H[:5]
    optimum = cvx_minimum(-cp.sum(cp.log(x)), [capacity])
    solution = optjax.solve(Constrained(prox.LogBarrier(), ineq=(routes, H[:5])), solver=solver)
    assert_solved(solution, optimum)
    assert_close(solution.dual, capacity.dual_value, 1e-3)


@pytest.mark.thorough
def test_consensus_over_a_graph():
    edges = np.eye(3)[[0, 1]] - np.eye(3)[[1, 2]]
    blocks = [losses.LeastSquares(A[i::3], Y[i::3]) for i in range(3)]
    problem = Constrained(prox.PerLeaf(blocks), eq=(np.kron(edges, np.eye(8)), np.zeros(16)))
    solution = optjax.solve(problem, [np.zeros(8)] * 3, solver=solvers.ADMM())
    assert solution.converged
    assert_close(solution.x, [np.linalg.lstsq(A, Y)[0]] * 3, 1e-4)


@pytest.mark.thorough
def test_dual_guarantees():
    """Weak duality for dual ascent, and the rate of the method of multipliers."""
    problem, inverse = Constrained(losses.Quadratic(Q, C), eq=(E, B)), np.linalg.inv(Q)
    dual = lambda ys: -np.sum((C + ys @ E) @ inverse * (C + ys @ E), axis=-1) / 2 - ys @ B
    best = -np.linalg.solve(E @ inverse @ E.T, B + E @ inverse @ C)

    def run(solver):
        step = lambda state, _: (solver.update(problem, state),) * 2
        return jax.lax.scan(step, solver.init(problem), length=15)[1]

    states = run(solvers.DualAscent(0.02))
    ys = np.asarray(states.multipliers[0])
    assert_close(states.value + np.sum(ys * (states.x @ E.T - B), axis=1), dual(ys), 1e-8)
    assert (np.diff(dual(ys)) > 0).all() and (dual(ys) <= dual(best)).all()
    errors = dual(best) - dual(np.asarray(run(solvers.AugmentedLagrangian(0.05)).multipliers[0]))
    assert (errors <= best @ best / (2 * 0.05 * np.arange(1, 16))).all()


WIDE = regression(12, 30)
SPLITS = {
    "lasso": (losses.LeastSquares(*WIDE), lambda x: cp.sum_squares(WIDE[0] @ x - WIDE[1]) / 24, None, None, None),
    "least absolute deviations": (None, lambda x: 0, A, None, Y),
    "general": (losses.LeastSquares(A, Y), lambda x: cp.sum_squares(A @ x - Y) / 60, G[:5], G[5:10, :6], H[:5]),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", SPLITS)
def test_split_problems(name, dtype):
    f, formula, left, right, c = SPLITS[name]
    x = cp.Variable(30 if left is None else 8)
    image = x if left is None else left @ x
    z = cp.Variable(image.size if right is None else 6)
    link = image + (-z if right is None else right @ z) == (0 if c is None else c)
    optimum = cvx_minimum(formula(x) + 0.1 * cp.norm1(z), [link])
    solution = optjax.solve(Split(f, prox.L1(0.1), left, right, c))
    assert solution.method == "ADMM"
    assert_solved(solution, optimum, dtype)
    for found, expected in zip(
        (solution.x, solution.z, solution.dual), (x.value, z.value, link.dual_value), strict=True
    ):
        assert_close(found, expected, 2e-2 if dtype == "float32" else 1e-3)
    assert solution.state.inverse.shape[0] <= 14


def test_robust_pca():
    M, low = np.outer(A[:10, 0], A[0]) + 5 * (np.abs(A[10:20]) > 1.7), cp.Variable((10, 8))
    optimum = cvx_minimum(cp.normNuc(low) + 0.35 * cp.sum(cp.abs(M - low)))
    solution = optjax.solve(Split(prox.Nuclear(), prox.L1(0.35), B=1, c=M))
    assert_solved(solution, optimum)
    assert_close((solution.x, solution.z), (low.value, M - low.value), 1e-3)


@pytest.mark.parametrize("solver", [None, solvers.DualAscent()], ids=["default", "dual"])
@pytest.mark.thorough
def test_total_variation_denoising(solver, float32):
    noisy, x = np.kron(np.eye(2), np.ones((5, 4))) + 0.2 * A[:10], cp.Variable((10, 8))
    optimum = cvx_minimum(cp.sum_squares(x - noisy) / 2 + 0.2 * sum(cp.sum(cp.abs(cp.diff(x, axis=i))) for i in (0, 1)))
    f = prox.Translated(prox.SquaredL2(), noisy)
    assert_solved(optjax.minimize(f, noisy, prox.TV2D(0.2, isotropic=False), solver=solver), optimum, "float32")


@pytest.mark.thorough
def test_admm_by_conjugate_gradients_when_no_side_is_small():
    noisy = np.repeat(A[:, 0], 70) + np.resize(A, 2100) / 3
    problem = Split(prox.Translated(prox.SquaredL2(), noisy), prox.L1(0.5), linops.Difference(2100))
    solution = optjax.solve(problem, noisy, solver=solvers.ADMM())
    assert solution.converged and solution.state.inverse is None
    assert_close(solution.x, prox.TV1D(0.5).prox(noisy), 1e-4)


@pytest.mark.parametrize(
    ("loss", "term", "cuts", "solver"),
    [
        (losses.LeastSquares, lambda r: cp.square(r) / 2, [10, 20], None),
        (losses.LeastSquares, lambda r: cp.square(r) / 2, [8, 20], solvers.ADMM()),
        (losses.Absolute, cp.abs, [10, 20], None),
    ],
    ids=["stacked", "uneven", "kinked"],
)
@pytest.mark.thorough
def test_consensus(loss, term, cuts, solver):
    parts, x, copies = list(zip(np.split(A, cuts), np.split(Y, cuts), strict=True)), cp.Variable(8), cp.Variable((3, 8))
    agree = [copies[i] == x for i in range(3)]
    optimum = cvx_minimum(
        sum(cp.mean(term(a @ copies[i] - y)) for i, (a, y) in enumerate(parts)) + 0.2 * cp.norm1(x), agree
    )
    solution = optjax.solve(Consensus([loss(*part) for part in parts], prox.L1(0.2)), solver=solver)
    assert_solved(solution, optimum)
    assert_close(solution.dual, np.array([constraint.dual_value for constraint in agree]), 1e-3)


INVALID = {
    "needs eq=": lambda: Constrained(prox.L1()),
    "eq must be a pair": lambda: Constrained(None, eq=E),
    r"b has shape \(12,\)": lambda: qp(b=H),
    "h must be a number, not NaN": lambda: qp(h=H * np.nan),
    "their columns must match": lambda: qp(G=G[:, :5]),
    "B must not be 0": lambda: Split(None, prox.L1(), B=0),
    "fs is empty": lambda: Consensus([]),
    "FISTA needs a Composite": lambda: optjax.solve(qp(), solver=solvers.FISTA()),
    "KKT needs": lambda: optjax.solve(qp(), solver=solvers.KKT()),
    "ADMM needs every term": lambda: optjax.solve(Constrained(jnp.sum, eq=(E, B)), solver=solvers.ADMM()),
    "DavisYin needs at most two": lambda: optjax.solve(qp(), solver=solvers.DavisYin()),
}


@pytest.mark.parametrize("message", INVALID)
def test_invalid_input(message):
    with pytest.raises((ValueError, TypeError), match=message):
        INVALID[message]()
