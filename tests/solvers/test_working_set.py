"""The default for sparse linear models gives the plain answer and derivative on each of its routes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import ElasticNet

import optjax
from optjax import Composite, linops, losses, models, prox, sets, solvers
from optjax.linalg.gram import Gram, Slots
from tests.support.tools import assert_close, assert_solved, mostly_thorough, promise, quietly, regression

# A Gram matrix holds 256 of these columns, in two tiles. A larger support takes passes over all of them.
A, Y = regression(60, 520)
DUPLICATED = np.column_stack([A[:, :260], A[:, :259], np.full(60, 3.0)])
UNITS = np.logspace(-2, 2, 520)
CASES = {
    "nothing selected": (A, 10.0, 0.0, (0, 0)),
    "sparse": (A, 0.3, 0.0, (1, 30)),
    "as many as samples": (A, 0.003, 0.0, (50, 60)),
    "beyond the first set": (A, 0.12, 2.0, (129, 256)),
    "dense": (A, 1e-3, 2.0, (400, 520)),
    "duplicate and constant columns": (DUPLICATED, 0.1, 0.0, (2, 120)),
    "raw features": ((A + 20) * UNITS, 1.0, 0.0, (1, 60)),
}


def net(B, l1, l2):
    return models.elastic_net(B, Y, l1, l2)


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_scikit_learn(name, dtype):
    B, l1, l2, (fewest, most) = CASES[name]
    peer = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), tol=1e-13, max_iter=10**6).fit(B, Y)
    penalty = l1 * np.abs(peer.coef_).sum() + l2 * peer.coef_ @ peer.coef_ / 2
    solution = optjax.solve(net(B, l1, l2))
    assert solution.method == "WorkingSet" and fewest <= np.count_nonzero(solution.x[0]) <= most
    assert_solved(solution, np.mean((peer.predict(B) - Y) ** 2) / 2 + penalty, dtype)
    assert_close(B @ solution.x[0] + solution.x[1], peer.predict(B), 100 * promise(dtype))
    again = optjax.solve(net(B, l1, l2), solution.x)
    assert again.converged and again.steps <= 1


@jax.jit
def predictions_and_slope(B, l1, l2):
    def predictions(l1):
        coef, offset = optjax.solve(net(B, l1, l2), tol=1e-9).x
        return B @ coef + offset

    values, pullback = jax.vjp(predictions, l1)
    return values, pullback(Y)[0]


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["sparse", "beyond the first set", "dense", "duplicate and constant columns"])
def test_derivative_agrees_with_differences(name):
    B, l1, l2, _ = CASES[name]
    h = 1e-5 * l1
    ahead, behind = (predictions_and_slope(B, l1 + shift, l2)[0] for shift in (h, -h))
    assert_close(predictions_and_slope(B, l1, l2)[1], Y @ (ahead - behind) / (2 * h), 1e-3)


@pytest.mark.thorough
def test_second_derivatives_in_the_data_match_those_of_a_callable():
    B, signs = A[:, :140], np.sign(Y)
    g = prox.PerLeaf((prox.GroupL1(0.12, np.arange(140) // 3), None))
    opaque = lambda B: lambda x: jnp.mean(jax.nn.softplus(-signs * (B @ x[0] + x[1])))
    start = optjax.minimize(losses.Logistic(B, signs, intercept=True), None, g, tol=1e-10).x

    def bend(loss):
        size = lambda t: jnp.sum(optjax.minimize(loss(B + t * B[::-1]), start, g, tol=0, max_steps=0).x[0] ** 2)
        return jax.jit(lambda t: jax.jvp(jax.grad(size), (t,), (1.0,)))(0.0)

    assert_close(bend(lambda B: losses.Logistic(B, signs, intercept=True)), bend(opaque), 1e-6)


LABELS = np.arange(520) * 7 % 101
OUTPUTS = np.column_stack([Y, A[:, 5] - A[:, 400], A[:, 1]])
MODELS = {
    "softmax": lambda: models.logistic_regression(A, np.digitize(Y, [-1, 1]), prox.L1(0.04)),
    "multi-task": lambda: models.group_lasso(A, OUTPUTS, 0.3, np.arange(520), np.linspace(1, 2, 520)),
    "sparse groups": lambda: Composite(
        losses.SquaredHinge(A, Y > 0), prox.SparseGroupL1(0.05, 0.1, LABELS, np.linspace(1, 2, 101))
    ),
    "poisson": lambda: models.poisson_regression(A, np.round(50 * np.exp(Y / 2)), prox.L1(np.linspace(5, 20, 520))),
    "huber in a box": lambda: models.robust_regression(A, 100 * Y, prox.L1(0.1) + sets.Box(0, 50)),
    "sparse matrix": lambda: models.logistic_regression(scipy.sparse.csr_array(A * (A > 1)), Y > 0, prox.L1(0.02)),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", mostly_thorough(MODELS, "softmax", "sparse matrix"))
def test_agrees_with_fista(name, float32):
    solution = optjax.solve(MODELS[name]())
    with jax.enable_x64(True):
        problem, fista = MODELS[name](), solvers.FISTA()
        run = lambda problem: jax.lax.fori_loop(0, 4000, lambda _, s: fista.update(problem, s), fista.init(problem))
        plain = jax.jit(run)(problem)
        optimum, x = float(plain.value), jax.tree.map(np.asarray, plain.x)
    assert solution.method == "WorkingSet"
    assert_solved(solution, optimum, "float32")
    assert_close(jax.tree.leaves(solution.x)[0], jax.tree.leaves(x)[0], 2e-2)  # a softmax's intercept is not unique


def test_lanes_with_their_own_curvature_and_one_bad_lane():
    lams = jnp.geomspace(0.2, 0.02, 10).at[3].set(-1)
    problem = lambda lam: Composite(losses.Logistic(A, Y > 0), prox.L1(lam))
    swept = jax.vmap(lambda lam: optjax.solve(problem(lam)))(lams)
    assert swept.status[3] == optjax.Status.NON_FINITE and swept.converged.sum() == 9
    for x, lam in zip(np.delete(swept.x, 3, 0), np.delete(lams, 3), strict=True):
        signs = np.sign(Y)
        pull = A.T @ (signs / (1 + np.exp(signs * (A @ x)))) / 60
        assert np.abs(pull).max() <= lam * (1 + 1e-5)
        np.testing.assert_allclose(pull[x != 0], lam * np.sign(x[x != 0]), rtol=1e-4)


@pytest.mark.thorough
def test_a_stored_state_goes_on_where_it_stopped():
    problem = net(A, 0.003, 0.0)
    first = optjax.solve(problem, tol=0, max_steps=1)
    stored = jax.tree.map(np.asarray, first.state)
    resumed, straight = (
        optjax.solve(problem, state=stored, tol=0, max_steps=2),
        optjax.solve(problem, tol=0, max_steps=3),
    )
    assert resumed.method == "WorkingSet"
    assert resumed.state.steps == 3
    assert_close(resumed.value, straight.value, 1e-10)
    assert_close(resumed.x, straight.x, 1e-6)  # the two programs round differently, and the Gram matrix is float32
    with quietly():
        assert optjax.solve(problem, max_steps=1).status == optjax.Status.MAX_STEPS


@pytest.mark.parametrize("used", [0, 5, 130, 290])
def test_gram_matrix_over_blocks_and_tiles(used, rng):
    B, weights = rng.standard_normal((1031, 300)) + 5, rng.uniform(0, 2, 1031)
    slots = np.append(np.sort(rng.permutation(300)[:used]), np.full(312 - used, 300))
    v, part = rng.standard_normal(312), B[:, slots[:used]]
    centred = part - weights @ part / weights.sum()
    product = gram_product(B, slots, weights, v * (slots < 300))
    assert_close(product, np.append(centred.T @ (weights * (centred @ v[:used])), np.zeros(312 - used)), 1e-11)


@jax.jit
def gram_product(B, slots, weights, v):
    return Gram.of(
        linops.Dense(B), Slots(slots, jnp.sum(slots < 300)), weights, jnp.mean(B**2, 0), B[0], B.dtype
    ).product()(v)


def test_column_squares_of_a_large_matrix(rng):
    B, weights = rng.standard_normal((1031, 1100)), rng.uniform(0, 2, 1031)
    assert_close(jax.jit(linops.Dense.column_squares)(linops.Dense(B), weights), weights @ B**2, 1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize(("shape", "share"), [((50_000, 3000), 0.1), ((1000, 1000), 1)])
def test_work_memory_stays_below_a_copy_of_the_data(shape, share, float32):
    data = jax.ShapeDtypeStruct(shape, "float32"), jax.ShapeDtypeStruct(shape[:1], "float32")
    program = jax.jit(lambda B, y: optjax.solve(models.lasso(B, y, 0.1)).x).lower(*data).compile()
    assert program.memory_analysis().temp_size_in_bytes < share * 4 * np.prod(shape)


def test_refuses_what_it_cannot_solve():
    for f, g in [(losses.LeastSquares(A, Y), prox.TV1D()), (losses.LeastSquares(A, Y, intercept=True), prox.L1())]:
        with pytest.raises(TypeError, match="WorkingSet needs.*Use FISTA"):
            optjax.minimize(f, None, g, solver=solvers.WorkingSet())
