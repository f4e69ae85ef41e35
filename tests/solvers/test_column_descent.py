"""`WorkingSet` where it keeps a store of columns, or descends on sparse ones, against scikit-learn and CVXPY."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import ElasticNet, Lasso

import optjax
from bench.data import sparse_regression
from bench.sparse_models import SparseModel
from optjax import Composite, linops, losses, models, prox, sets, solvers, tuning
from optjax.functions.subsets import acts_entrywise
from optjax.linalg.column_store import ColumnStore
from optjax.linalg.gram import Slots
from optjax.solvers.working_set.columns import Groups, column_statistics
from tests.support import own_pieces as own
from tests.support.tools import assert_close, assert_solved, cvx_minimum, mostly_thorough, no_compilation

SAMPLES, FEATURES = 1100, 700  # two blocks of rows, and room for three tiles of columns
RNG = np.random.default_rng(0)
A = RNG.normal(size=(SAMPLES, FEATURES))
Y = A[:, ::35] @ RNG.normal(size=20) + 3 * RNG.normal(size=SAMPLES) + 5
WEIGHTS = RNG.random(SAMPLES) * (RNG.random(SAMPLES) > 0.1)
SPARSE = scipy.sparse.csr_array(abs(A) * (RNG.random(A.shape) < np.geomspace(0.5, 1e-4, FEATURES)))
CASES = {
    "one tile": (A, 0.4),
    "several tiles": (A, 0.12),
    "a store that fills up": (A, 0.085),
    "more than it holds": (A, 0.01),
    "nearly dependent": (A / 10 + A[:, :1], 0.02),
    "raw features": ((A + 30) * np.geomspace(0.1, 10, FEATURES), 0.5),
    "equal and constant columns": (np.column_stack([A[:, :350], A[:, :349], np.full(SAMPLES, 3.0)]), 0.2),
}


@functools.cache
def traced_net():
    """Traced, so that float32 has no float64 to fall back on."""
    return jax.jit(lambda B, lam: optjax.solve(models.elastic_net(B, Y, lam, lam / 99, sample_weight=WEIGHTS)))


def optimum(B, lam):
    peer = ElasticNet(
        lam / 0.99, l1_ratio=0.99, tol=1e-11, max_iter=10**5, precompute=True, selection="random", random_state=0
    ).fit(B, Y, WEIGHTS)
    penalty = lam * (np.abs(peer.coef_).sum() + peer.coef_ @ peer.coef_ / 198)
    return np.average((peer.predict(B) - Y) ** 2, weights=WEIGHTS) / 2 + penalty


@pytest.mark.parametrize("name", CASES)
def test_dense_columns(name, dtype):
    solution = traced_net()(*CASES[name])
    assert solution.method == "WorkingSet" and solution.steps <= 20
    assert_solved(solution, optimum(*CASES[name]), dtype)


@pytest.mark.parametrize("lam", [0.1, 0.003])
def test_sparse_columns_some_of_them_empty(lam, dtype):
    assert SPARSE.count_nonzero(axis=0).min() == 0
    solution = traced_net()(linops.Sparse(SPARSE.astype(dtype)), lam)
    assert_solved(solution, optimum(SPARSE.toarray(), lam), dtype)
    assert_close(solution.state.image, SPARSE @ solution.x[0] + solution.x[1], 1e-5)


def test_one_compiled_solve_serves_supports_of_every_size(float32):
    solve = lambda name: optjax.solve(models.elastic_net(A, Y, lam := CASES[name][1], lam / 99, sample_weight=WEIGHTS))
    solve("one tile")
    with no_compilation():
        solutions = {name: solve(name) for name in ("several tiles", "more than it holds")}
    for name, solution in solutions.items():
        assert_solved(solution, optimum(*CASES[name]), "float32")
        assert solution.steps == solution.state.steps


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["several tiles", "a store that fills up", "nearly dependent"])
def test_the_store_does_not_change_the_steps(name):
    problem, solver = models.lasso(CASES[name][0], Y, CASES[name][1]), solvers.WorkingSet()
    state, update = solver.init(problem), jax.jit(solver.update)
    for _ in range(4):
        state = update(problem, state)
    assert_close(state.x, optjax.solve(problem, tol=0, max_steps=4).x, 1e-5)


@pytest.mark.thorough
def test_lanes_share_the_store(float32):
    lams = np.array([0.4, 0.2, 0.12])
    swept = jax.jit(jax.vmap(traced_net(), (None, 0)))(A, lams)
    np.testing.assert_allclose(swept.value, [optimum(A, lam) for lam in lams], rtol=1e-4)
    assert swept.converged.all()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("offset", "unit"), mostly_thorough([(0, 1), (1e4, 1), (3, 1e-100), (3, 1e100)], (1e4, 1), (3, 1e-100))
)
def test_float32_copies_serve_a_float64_solve(offset, unit):
    B, weights = np.random.default_rng(1).normal(size=(5000, 450)), np.arange(5000) % 3
    y = B[:, ::9].sum(axis=1) + np.sin(np.arange(5000))
    peer = Lasso(0.01, tol=1e-13).fit(B, y, weights)
    B = unit * (B + offset)
    B[0] *= 1e50  # which has no weight
    problem = models.lasso(B, y, 0.01 * unit, sample_weight=weights)
    solution = optjax.solve(problem, tol=1e-9)
    assert problem.analysis.terms.model.stores_roughly and solution.converged and solution.steps <= 8
    assert_close(unit * solution.x[0], peer.coef_, 1e-8)
    assert_close(solution.state.image[1:], B[1:] @ solution.x[0] + solution.x[1], 1e-10)


@pytest.mark.thorough
def test_a_lane_is_right_whatever_the_one_before_has_done(float32):
    B, lams = A[:, :100], np.array([0.4, np.nan, 0.3, 1e-3, 9.0, 0.2, 0.19])
    swept = jax.jit(jax.vmap(lambda lam: optjax.solve(models.lasso(B, Y, lam))))(lams)
    assert swept.converged.tolist() == np.isfinite(lams).tolist()
    for lam, coef in zip(lams[swept.converged], swept.x[0][swept.converged], strict=True):
        np.testing.assert_allclose(coef, Lasso(lam, tol=1e-10).fit(B, Y).coef_, atol=1e-4)


def test_folds_pool_their_gram_matrices_without_cancellation(float32):
    B, labels = A[:, :30] + 5, np.minimum(np.arange(SAMPLES) // 100, 3)
    B[labels != 1, 1], B[0, 0] = 0, 1e5  # a feature that one fold alone has, and an outlier
    model = lambda weights: models.lasso(B, Y, 0.1, sample_weight=weights).analysis.terms.model

    @jax.jit
    def without(label):
        weights = WEIGHTS.astype(np.float32)
        groups = Groups.of(model(weights), jnp.arange(4)[:, None] == labels)
        gram = column_statistics(model(weights * (label != labels)), True, groups).gram
        return gram.scales[:, None] * gram.scaled * gram.scales

    for label in range(5):
        expected = np.cov(B.T, aweights=WEIGHTS * (labels != label), bias=True)
        deviations = np.sqrt(np.diag(expected))
        assert np.all(abs(without(label) - expected) <= 1e-4 * np.outer(deviations, deviations))


@pytest.mark.parametrize("declares_blocks", mostly_thorough([True, False], True))
def test_groups_of_sparse_columns(declares_blocks, float32):
    g = prox.GroupL1(0.05, np.arange(FEATURES) // 4) if declares_blocks else own.Groups(0.05)
    solution = optjax.solve(Composite(losses.LeastSquares(SPARSE, Y, intercept=True), prox.PerLeaf((g, None))))
    x = cp.Variable((FEATURES // 4, 4))
    loss = cp.sum_squares(SPARSE @ cp.vec(x, order="C") + cp.Variable() - Y) / (2 * SAMPLES)
    assert solution.method == "WorkingSet" and 5 < np.sum(abs(solution.x[0]) > 1e-6) < FEATURES / 2
    assert_solved(solution, cvx_minimum(loss + 0.05 * cp.sum(cp.norm(x, axis=1))), "float32")


PENALTIES = {
    "a user's": (
        own.OwnL1(np.linspace(0.03, 0.06, FEATURES)),
        lambda x: np.linspace(0.03, 0.06, FEATURES) @ cp.abs(x),
        [],
    ),
    "bounded": (prox.L1(0.03) + sets.Box(0, 0.1), lambda x: 0.03 * cp.norm1(x), [lambda x: x >= 0, lambda x: x <= 0.1]),
}


@pytest.mark.parametrize("is_sparse", mostly_thorough([False, True], True))
@pytest.mark.parametrize("name", mostly_thorough(list(PENALTIES), "a user's"))
def test_logistic_regression_with_any_penalty_on_entries(name, is_sparse, float32):
    (g, penalty, limits), B, signs = PENALTIES[name], 5 * SPARSE if is_sparse else A, np.sign(Y - 5)
    solution = optjax.solve(Composite(losses.Logistic(B, signs), g))
    pull = B.T @ (signs / (1 + np.exp(signs * (B @ np.asarray(solution.x, float))))) / SAMPLES
    near = np.flatnonzero((abs(pull) > 0.025) | (solution.x != 0))  # the others are 0 by their optimality condition
    part = cp.Variable(len(near))
    x = scipy.sparse.eye_array(FEATURES, format="csc")[:, near] @ part
    loss = cp.sum(cp.logistic(cp.multiply(-signs, B[:, near] @ part))) / SAMPLES
    assert solution.method == "WorkingSet" and np.count_nonzero(solution.x) > 3
    assert_solved(solution, cvx_minimum(loss + penalty(x), [limit(part) for limit in limits]), "float32")


def test_which_penalties_can_move_one_entry_at_a_time():
    x = jnp.ones(6)
    assert all(acts_entrywise(g, x) for g in (prox.L1(x), prox.ElasticNet(), sets.Box(0, x), own.OwnL1(0.1)))
    assert not any(acts_entrywise(g, x) for g in (prox.GroupL1(1, np.arange(6) // 2), own.ByPosition(0.1), prox.TV1D()))


def test_the_gram_matrix_grows_with_the_store(rng):
    @jax.jit
    def grown(store, priority, count):
        chosen = jnp.where(jnp.arange(384) < count, jnp.argsort(-priority)[:384], FEATURES)
        store, places = store.holding(linops.Dense(A + 5), Slots(chosen, count))
        store, gram = store.with_gram(WEIGHTS, jnp.full(FEATURES, 26.0), jnp.full(FEATURES, 4.9), True)
        return store, chosen, (gram.scales[:, None] * gram.scaled * gram.scales)[places][:, places]

    store, priority, counts = ColumnStore.empty(linops.Dense(A), 3, keeps_gram=True), rng.random(FEATURES), []
    for count, shake in (100, 0), (120, 0), (250, 0.1), (200, 9), (200, 9):
        store, chosen, gram = grown(store, priority + shake * rng.random(FEATURES), count)
        expected = np.cov(A[:, chosen[:count]].T, aweights=WEIGHTS, bias=True) * WEIGHTS.sum()
        assert_close(gram[:count, :count], expected, 1e-5)
        counts.append(int(store.tiles))
    assert counts == [1, 1, 2, 3, 3]


@pytest.mark.thorough
def test_a_sparse_solve_takes_memory_in_proportion_to_the_entries(float32):
    B = scipy.sparse.random_array((20_000, 20_000), density=1e-3, rng=RNG, format="csr")
    program = jax.jit(lambda p: optjax.solve(p).x).lower(models.lasso(B, np.ones(20_000), 0.1)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2 * 8 * B.nnz


@pytest.mark.thorough
@pytest.mark.parametrize(("data", "start"), [("float64", "float32"), ("float32", "float64"), ("bfloat16", "float32")])
def test_data_and_start_of_different_precision(data, start):
    B = jnp.asarray(A, data)
    problem = models.elastic_net(B, Y, 0.2, 0.2 / 99, sample_weight=WEIGHTS)
    solution = optjax.solve(problem, (np.zeros(FEATURES, start), np.zeros((), start)), tol=1e-4)
    assert solution.converged and solution.x[0].dtype == start
    np.testing.assert_allclose(solution.value, optimum(np.asarray(B, float), 0.2), rtol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("copies", [1, 5])
def test_a_float32_start_on_float64_data_by_a_gram_matrix_and_by_rounded_copies(copies):
    B, y, start = np.tile(A, (copies, 1)), np.tile(Y, copies), (np.zeros(FEATURES, "f"), np.zeros((), "f"))
    make = lambda lam: models.elastic_net(B, y, lam, lam / 99, sample_weight=np.tile(WEIGHTS, copies))
    solution = tuning.path(make, [0.2], start) if copies == 1 else optjax.solve(make(0.2), start)
    assert solution.converged.all() and solution.x[0].dtype == np.float32
    np.testing.assert_allclose(solution.value, optimum(A, 0.2), rtol=1e-4)


@pytest.mark.thorough
def test_a_support_nearly_as_large_as_the_samples_is_finished_in_float32(float32):
    model = SparseModel(*sparse_regression(1000, 5000, 50, seed=1), 0.005)
    solution = jax.jit(optjax.solve)(model.problem(*model.arguments("float32")))
    assert solution.converged and solution.steps <= 12 and model.judge()(solution.x) < 1e-4
