"""The deterministic methods on real data, on small cases with known behaviour, and on the wrong problems."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import OrthogonalMatchingPursuit

import optjax
from optjax import Composite, Feasibility, Status, losses, models, prox, sets, solvers
from optjax.solvers import steps
from tests.support.tools import (
    assert_close,
    assert_solved,
    cvx_minimum,
    dataset,
    logistic_peer,
    over_solvers,
    quietly,
    regression,
)

X, Y = dataset("diabetes", True)
Y = (Y - Y.mean()) / Y.std()


def least_squares_optimum(penalty=lambda x: 0, constraints=lambda x: []):
    x = cp.Variable(10)
    return cvx_minimum(cp.sum_squares(X @ x - Y) / (2 * len(Y)) + penalty(x), constraints(x))


@functools.cache
def cancer_optimum(standardise, order):
    (A, y), x, b = dataset("breast_cancer", standardise), cp.Variable(30), cp.Variable()
    if order == 2:
        peer = logistic_peer(len(y) / 100, solver="newton-cholesky", tol=1e-14, max_iter=1000).fit(A, y)
        return np.logaddexp(0, (1 - 2 * y) * peer.decision_function(A)).mean() + 0.005 * np.sum(peer.coef_**2)
    return cvx_minimum(cp.sum(cp.logistic(cp.multiply(1 - 2 * y, A @ x + b))) / len(y) + 0.01 * cp.norm1(x))


@pytest.mark.thorough
@over_solvers(
    [
        solvers.ProximalGradient(),
        solvers.HeavyBall(),
        solvers.LinearCoupling(),
        solvers.SpaRSA(),
        solvers.ProximalPoint(),
        solvers.Newton(),
        solvers.CoordinateDescent(order="shuffled"),
    ],
    "SpaRSA",
    "CoordinateDescent",
)
def test_sparse_logistic_regression_on_real_data(solver, float32):
    problem = models.logistic_regression(*dataset("breast_cancer", True), prox.L1(0.01))
    assert_solved(optjax.solve(problem, solver=solver, key=jax.random.key(0)), cancer_optimum(True, 1), "float32")


@pytest.mark.thorough
@over_solvers([solvers.LBFGS(), solvers.Newton(), solvers.ConjugateGradient(preconditioner="diagonal")])
def test_unscaled_logistic_regression(solver, dtype):
    problem = models.logistic_regression(*dataset("breast_cancer"), prox.SquaredL2(0.01))
    assert_solved(optjax.solve(problem, solver=solver), cancer_optimum(False, 2), dtype)


@over_solvers([solvers.Chebyshev(), solvers.ConjugateGradient()])
def test_least_squares_on_real_data(solver, dtype):
    assert_solved(optjax.minimize(losses.LeastSquares(X, Y), solver=solver), least_squares_optimum(), dtype)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("solver", "g", "constraints"),
    [
        (solvers.FrankWolfe(), sets.L1Ball(1.0), lambda x: [cp.norm1(x) <= 1]),
        (solvers.FrankWolfe(), sets.L2Ball(0.3), lambda x: [cp.norm2(x) <= 0.3]),
        (solvers.MirrorDescent(), sets.Simplex(), lambda x: [x >= 0, cp.sum(x) == 1]),
        (
            solvers.MirrorDescent(mirror=(jax.scipy.special.logit, jax.nn.sigmoid)),
            sets.Box(0, 1),
            lambda x: [x >= 0, x <= 1],
        ),
    ],
)
def test_constrained_regression(solver, g, constraints, dtype):
    start = np.full(10, 0.5) if isinstance(g, sets.Box) else np.arange(10.0)  # outside the set
    solution = optjax.minimize(losses.LeastSquares(X, Y), start, g, solver=solver)
    assert_solved(solution, least_squares_optimum(constraints=constraints), dtype)
    assert g.contains(solution.x) and np.isfinite(solution.gap)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("solver", "g", "penalty"),
    [
        (solvers.DouglasRachford(), prox.L1(0.05), lambda x: 0.05 * cp.norm1(x)),
        (solvers.DavisYin(), prox.L1(0.02) + prox.Linf(0.1), lambda x: 0.02 * cp.norm1(x) + 0.1 * cp.norm_inf(x)),
    ],
    ids=["DouglasRachford", "DavisYin"],
)
def test_operator_splitting_on_real_data(solver, g, penalty, dtype):
    solution = optjax.minimize(losses.LeastSquares(X, Y), None, g, solver=solver)
    assert_solved(solution, least_squares_optimum(penalty), dtype)


def test_frank_wolfe_on_a_nuclear_ball_takes_no_svd():
    values, x = regression(30, 8)[0], cp.Variable((30, 8))
    problem, solver = (
        Composite(losses.ObservedEntries(values, values < 1), sets.NuclearBall(10.0)),
        solvers.FrankWolfe(),
    )
    assert "svd" not in str(jax.make_jaxpr(solver.update)(problem, jax.eval_shape(solver.init, problem)))
    optimum = cvx_minimum(cp.sum_squares((x - values)[values < 1]) / (2 * np.sum(values < 1)), [cp.normNuc(x) <= 10])
    solution = optjax.solve(problem, solver=solver, tol=1e-2)
    assert solution.converged and 0 <= solution.value - optimum <= solution.gap <= 1e-2 * optimum


@pytest.mark.parametrize(
    ("f", "term"),
    [
        (losses.Hinge(X, Y > 0), lambda z: cp.pos(1 - cp.multiply(np.sign(Y), z))),
        (losses.Absolute(X, Y), lambda z: cp.abs(z - Y)),
        (losses.Quantile(X, Y, 0.8), lambda z: cp.maximum(0.8 * (Y - z), 0.2 * (z - Y))),
    ],
    ids=["hinge", "absolute", "quantile"],
)
@pytest.mark.thorough
def test_subgradient_on_real_data(f, term, float32):
    x = cp.Variable(10)
    optimum = cvx_minimum(cp.sum(term(X @ x)) / len(Y) + 0.01 * cp.norm1(x))
    with quietly():
        solution = optjax.minimize(f, None, prox.L1(0.01), solver=solvers.Subgradient())
    excess = solution.value - optimum
    assert excess <= 1e-4 * optimum and excess <= solution.gap + 1e-7 and solution.gap < 0.05 * optimum


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.thorough
@over_solvers([solvers.LBFGS(), solvers.Newton()])
@pytest.mark.parametrize("start", [[-1.2, 1.0], np.zeros(100)], ids=["2", "100"])
def test_rosenbrock(solver, start, dtype):
    solution = optjax.minimize(rosenbrock, start, solver=solver)
    assert solution.converged and np.abs(solution.x - 1).max() < (2e-3 if dtype == "float32" else 1e-6)
    with quietly():
        hopeless = optjax.minimize(rosenbrock, start, solver=solver, tol=1e-30)
    assert hopeless.status in (Status.STALLED, Status.CONVERGED) and hopeless.value <= solution.value
    assert hopeless.steps <= 2 * solution.steps + 200


def test_newton_leaves_a_saddle():
    solution = optjax.minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2 + 1, [1.0, 1e-3], solver=solvers.Newton())
    assert solution.converged
    assert_close(solution.x, [0, 1], 1e-5)


@pytest.mark.thorough
def test_coordinate_descent_on_sparse_data_with_weights_and_several_outputs():
    A, g = X * (np.abs(X) > 1), prox.PerLeaf((prox.L1(np.linspace(0, 0.1, 10)[:, None]) + sets.Box(-1, 0.2), None))
    fit = lambda A, **options: optjax.minimize(
        losses.LeastSquares(A, np.c_[Y, Y**2], intercept=True), None, g, **options
    )
    assert_close(fit(scipy.sparse.csc_array(A), solver=solvers.CoordinateDescent()).x, fit(A).x, 1e-4)


@pytest.mark.parametrize("loss", [losses.LeastSquares, losses.Logistic])
def test_a_coordinate_step_never_multiplies_by_the_whole_matrix(loss):
    problem, solver = Composite(loss(X, Y > 0), prox.L1(0.1)), solvers.CoordinateDescent()
    jaxpr = jax.make_jaxpr(solver.update)(problem, jax.eval_shape(solver.init, problem))
    (epoch,) = (equation for equation in jaxpr.eqns if equation.primitive.name == "scan")
    assert "dot_general" not in str(epoch.params["jaxpr"])


@pytest.mark.thorough
@over_solvers([solvers.ProximalGradient(), solvers.OMP()])
def test_a_planted_sparse_signal_is_recovered(solver, dtype):
    A, truth = regression(100, 200)[0], np.zeros(200)
    truth[[3, 50, 77, 120, 199]] = [1, -2, 1.5, 1, -1]
    solution = optjax.minimize(losses.LeastSquares(A, A @ truth), None, sets.Sparse(5), solver=solver)
    assert solution.converged
    assert_close(solution.x, truth, 1e-3)


def test_omp_agrees_with_scikit_learn_under_vmap():
    def fit(k):
        g = prox.PerLeaf((sets.Sparse(k), None))
        return optjax.minimize(losses.LeastSquares(X + 1, Y, intercept=True), None, g, solver=solvers.OMP()).x

    for k, *x in zip((1, 4, 10), *jax.jit(jax.vmap(fit))(jnp.array([1, 4, 10])), strict=True):
        peer = OrthogonalMatchingPursuit(n_nonzero_coefs=k).fit(X + 1, Y)
        assert_close(x, [peer.coef_, peer.intercept_], 1e-10)


@pytest.mark.thorough
@over_solvers([solvers.AlternatingProjections(), solvers.GreedyProjections()])
def test_a_small_linear_program_is_feasible(solver):
    A, b = np.array([[0, 6, -7, 1], [-1, 2, 10, -1]]), np.array([0, 10])
    solution = optjax.solve(Feasibility([sets.Affine(A, b), sets.NonNegative()]), solver=solver)
    assert solution.converged and solution.x.min() >= -1e-5 and np.abs(A @ solution.x - b).max() < 1e-4


def test_dykstra_reaches_the_nearest_point(rng):
    start, x = 2 * rng.standard_normal(6), cp.Variable(6)
    cvx_minimum(cp.sum_squares(x - start), [cp.norm2(x) <= 1, x >= 0, cp.sum(x) <= 1.2])
    problem = Feasibility([sets.L2Ball(), sets.NonNegative(), sets.Halfspace(1, 1.2)])
    assert_close(optjax.solve(problem, start, solver=solvers.Dykstra()).x, x.value, 1e-4)


@pytest.mark.thorough
@over_solvers([solvers.AlternatingProjections(), solvers.GreedyProjections(), solvers.Dykstra()])
def test_disjoint_sets_are_reported(solver, dtype):
    problem = Feasibility([sets.L2Ball(), sets.NonNegative(), sets.Halfspace([-1.0, -1.0], -3)])
    with pytest.warns(optjax.ConvergenceWarning, match="infeasible"):
        assert optjax.solve(problem, [5.0, -2.0], solver=solver).status == Status.INFEASIBLE


def test_positive_semidefinite_completion(rng):
    root, missing = rng.standard_normal((100, 100)), np.triu(rng.random((100, 100)) < 0.2, 1)
    matrix, known = root @ root.T, ~(missing | missing.T)
    solution = optjax.solve(Feasibility([sets.PSD(), sets.FixedEntries(matrix, known)]))
    assert solution.converged and np.linalg.eigvalsh(solution.x)[0] >= -1e-6 * np.linalg.norm(matrix)
    np.testing.assert_array_equal(solution.x[known], matrix[known])


def test_polyak_steps_reach_zero():
    f = lambda x: jnp.abs(x[0] + 2 * x[1]) + jnp.abs(3 * x[0] + 4 * x[1])
    solution = optjax.minimize(f, [1.0, 1.0], solver=solvers.Subgradient(steps.Polyak(0.0)))
    assert solution.converged and np.abs(solution.x).max() < 1e-9


@pytest.mark.thorough
@pytest.mark.parametrize("opaque", [False, True])
def test_coordinate_descent_that_sticks_does_not_claim_convergence(opaque):
    f = losses.Absolute([[3, 4], [1, -2]], [0, 0])
    with quietly():
        solution = optjax.minimize((lambda x: f(x)) if opaque else f, [4.0, -3.0], solver=solvers.CoordinateDescent())
    assert solution.value > 1 and not solution.converged


def test_a_constant_subgradient_step_oscillates():
    with pytest.warns(optjax.ConvergenceWarning, match="out of steps"):
        solution = optjax.minimize(jnp.abs, 0.25, solver=solvers.Subgradient(0.5), max_steps=501)
    assert solution.state.iterate == -0.25


F, LOGISTIC = losses.LeastSquares(X, Y), losses.Logistic(X, Y > 0)
WRONG_TOOLS = {
    "FrankWolfe needs a bounded set.*NonNegative": (solvers.FrankWolfe(), F, sets.NonNegative()),
    "FrankWolfe needs a bounded set.*Box": (solvers.FrankWolfe(), F, sets.Box(0, np.inf)),
    "Chebyshev needs a quadratic": (solvers.Chebyshev(), LOGISTIC, None),
    "ConjugateGradient needs a quadratic": (solvers.ConjugateGradient(variant="linear"), LOGISTIC, None),
    "CoordinateDescent needs a separable g": (solvers.CoordinateDescent(), F, prox.TV1D()),
    "CoordinateDescent is randomised": (solvers.CoordinateDescent(order="uniform"), F, None),
    "LBFGS needs a smooth objective.*FISTA": (solvers.LBFGS(), F, prox.L1()),
    "Newton needs a smooth f": (solvers.Newton(), losses.Absolute(X, Y), None),
    "OMP needs a LeastSquares": (solvers.OMP(), F, prox.L1()),
    "MirrorDescent needs a Simplex": (solvers.MirrorDescent(mirror="entropic"), F, sets.L2Ball()),
    "Dykstra needs a Feasibility": (solvers.Dykstra(), F, None),
}


@pytest.mark.parametrize("message", WRONG_TOOLS)
def test_the_wrong_tool_is_refused_by_name(message):
    solver, f, g = WRONG_TOOLS[message]
    with pytest.raises((TypeError, ValueError), match=message):
        optjax.minimize(f, None, g, solver=solver)
