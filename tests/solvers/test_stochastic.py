"""The stochastic methods' theorems, as means over keys, and their answers."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from sklearn.datasets import load_digits
from sklearn.linear_model import PoissonRegressor

import optjax
from optjax import Composite, losses, optim, prox, solvers, theory
from optjax.solvers import steps
from tests.support.tools import (
    assert_close,
    assert_solved,
    cvx_minimum,
    dataset,
    lasso_reference,
    logistic_peer,
    over_solvers,
    regression,
)

KEY, N, MU, EPOCHS = jax.random.key(0), 30, 0.1, 12
ORIGIN = np.zeros(8)
guarantee = pytest.mark.usefixtures("guarantee")


class Ridge:
    """Ridge regression with rows of length at most 1, so that every sample is 1 + MU smooth."""

    def __init__(self, hard):
        A, self.y = regression()
        A = A * (np.geomspace(1, 1e-2, N)[:, None] * np.geomspace(1, 1e-2, 8) if hard else 1)
        self.A, self.L = A / np.linalg.norm(A, axis=1).max(), 1 + MU
        self.x = np.linalg.solve(self.A.T @ self.A / N + MU * np.eye(8), self.A.T @ self.y / N)
        self.problem = Composite(losses.LeastSquares(self.A, self.y) + prox.SquaredL2(MU))
        self.first = self.excess(np.zeros(8))

    def value(self, xs):
        return np.mean((xs @ self.A.T - self.y) ** 2, axis=-1) / 2 + MU * np.sum(xs**2, axis=-1) / 2

    def excess(self, xs):
        return self.value(xs) - self.value(self.x)


@pytest.fixture(params=[False, True], ids=["random", "hard"])
def ridge(request):
    return Ridge(request.param)


@functools.partial(jax.jit, static_argnames=("epochs", "keys"))
def runs(solver, problem, x0=ORIGIN, epochs=EPOCHS, keys=200):
    """The state after each epoch, for each key."""

    def run(key):
        step = lambda state, _: (solver.update(problem, state),) * 2
        return jax.lax.scan(step, solver.init(problem, x0, key=key), length=epochs)[1]

    return jax.vmap(run)(jax.random.split(KEY, keys))


SAMPLES = N * np.arange(1, EPOCHS + 1)


def sgd_runs(ridge, step, x0):
    """The mean excess after each epoch, and the constants of the bounds, which say something only from far away."""
    xs = np.asarray(runs(solvers.SGD(step, batch_size=1, order="uniform"), ridge.problem, x0).x)
    visited = np.concatenate([np.broadcast_to(x0, xs[:, :1].shape), xs], axis=1)
    variance = ((visited @ ridge.A.T - ridge.y)[..., None] * ridge.A).var(axis=2).sum(-1).mean(0).max()
    return ridge.excess(xs).mean(0), dict(L=ridge.L, mu=MU, excess=ridge.excess(x0), variance=variance)


@guarantee
def test_sgd_with_a_constant_step(ridge):
    for x0 in (ORIGIN, ORIGIN + 10):
        excess, constants = sgd_runs(ridge, 0.3, x0)
        assert (excess <= theory.sgd(SAMPLES, step=0.3, **constants)).all()
        assert excess[-1] > excess[-5] / 2  # it has levelled off


@guarantee
def test_sgd_with_a_decaying_step(ridge):
    for x0 in (ORIGIN, ORIGIN + 10):
        excess, constants = sgd_runs(ridge, steps.Harmonic(20.0, 25.0), x0)
        assert (excess <= theory.sgd_decaying(SAMPLES, scale=20.0, offset=25.0, **constants)).all()


@pytest.mark.parametrize("order", ["shuffled", "cyclic", "uniform", "distinct", "importance"])
@guarantee
def test_an_epoch_is_unbiased_when_the_batch_size_does_not_divide(order):
    """With a tiny step, an epoch moves along the sum of its estimates."""
    A, y = regression()
    f = losses.LeastSquares(A, y, sample_weight=np.arange(N) ** 2)
    moves = np.asarray(runs(solvers.SGD(1e-9, batch_size=7, order=order), Composite(f), epochs=1, keys=4000).x[:, 0])
    exact = order in ("shuffled", "cyclic")
    assert_close(moves.mean(0) / -1e-9, (N / 7 if exact else 5) * jax.grad(f)(np.zeros(8)), 1e-6 if exact else 0.03)


@guarantee
def test_cyclic_sgd_with_harmonic_steps_is_the_running_mean():
    points, solver = regression()[0], solvers.SGD(steps.Harmonic(1.0, 1.0), batch_size=1, order="cyclic")
    f = losses.FiniteSum(lambda x, point: jnp.sum((x - point) ** 2) / 2, points)
    assert_close(optjax.minimize(f, np.ones(8), solver=solver, tol=0, max_steps=2).x, points.mean(0), 1e-13)


@pytest.mark.thorough
@pytest.mark.parametrize("average", ["uniform", "step", "linear", "tail"])
def test_averages_and_momentum_of_a_noisy_oracle(average):
    rate = lambda k: 0.3 / (1 + k)
    solver = solvers.SGD(rate, oracle=lambda x, key: x - 1, momentum=0.5, nesterov=True, average=average, inner_steps=6)
    tx, xs = optax.sgd(rate, 0.5, nesterov=True), [jnp.zeros(())]
    state = tx.init(xs[0])
    for _ in range(12):
        update, state = tx.update(xs[-1] - 1, state)
        xs.append(xs[-1] + update)
    k = np.arange(1, 13)
    weights = {"uniform": 1 + 0 * k, "step": 1 / k, "linear": k, "tail": k > 4}[average]
    solution = optjax.minimize(lambda x: (x - 1) ** 2 / 2, 0.0, solver=solver, key=KEY, tol=0, max_steps=2)
    assert_close(solution.x, np.average(xs[1:], weights=weights), 1e-7)


@pytest.mark.parametrize("options", [{"growth": 1.1}, {"chi": 0.5}])
@guarantee
def test_growing_batches_converge_linearly_at_a_constant_step(ridge, options):
    states = runs(solvers.DynamicSampling(0.9, batch_size=2, **options), ridge.problem, epochs=60, keys=20)
    excess = ridge.excess(np.asarray(states.x)).mean(0)
    assert (states.batch[:, -1] == N).all() and (np.diff(states.batch) >= 0).all()
    assert (excess[11:] <= (1 - 0.9 * MU) * excess[10:-1] + 1e-14).all()


@pytest.mark.parametrize("snapshot", ["mean", "random"])
@guarantee
def test_svrg(ridge, snapshot):
    rate = theory.svrg_rate(step=0.1 / ridge.L, inner_steps=300, L=ridge.L, mu=MU)
    solver = solvers.SVRG(0.1 / ridge.L, batch_size=1, inner_steps=300, snapshot=snapshot)
    excess = ridge.excess(np.asarray(runs(solver, ridge.problem).x)).mean(0)
    assert rate < 1 and (excess <= ridge.first * rate ** np.arange(1, EPOCHS + 1)).all()


@pytest.mark.parametrize("needs_mu", [True, False])
@guarantee
def test_saga(ridge, needs_mu):
    step = 1 / (2 * (MU * N + ridge.L)) if needs_mu else 1 / (3 * ridge.L)
    rate = theory.saga_rate(n=N, L=ridge.L, mu=MU) if needs_mu else 1 - min(1 / (4 * N), MU * step)
    squares = np.sum((runs(solvers.SAGA(step, batch_size=1), ridge.problem).x - ridge.x) ** 2, axis=-1).mean(0)
    assert (squares <= rate**SAMPLES * (ridge.x @ ridge.x + 2 * N * step * ridge.first)).all()


@guarantee
def test_sag(ridge):
    excess = ridge.excess(np.asarray(runs(solvers.SAG(1 / (16 * ridge.L), batch_size=1), ridge.problem).x)).mean(0)
    start = 1.5 * ridge.first + 4 * ridge.L / N * ridge.x @ ridge.x
    assert (excess <= theory.sag_rate(n=N, L=ridge.L, mu=MU) ** SAMPLES * start).all()


@pytest.mark.parametrize("batch_size", [1, 7])
@guarantee
def test_sdca(ridge, batch_size):
    solver, best = solvers.SDCA(batch_size=batch_size), ridge.value(ridge.x)
    dual = lambda a: -np.mean(a**2 / 2 + a * ridge.y, axis=-1) - np.sum((a @ ridge.A / N) ** 2, axis=-1) / (2 * MU)
    first = best - dual(np.asarray(solver.init(ridge.problem, ORIGIN, key=KEY).duals))
    errors = best - dual(np.asarray(runs(solver, ridge.problem).duals))
    assert (np.diff(errors) <= 1e-13).all() and first <= best
    # By concavity, a batch gains at least the mean of what its samples would gain alone.
    assert (errors.mean(0) <= first * theory.sdca_rate(n=N, L=1, mu=MU) ** (SAMPLES // batch_size)).all()


REDUCED = [solvers.SVRG(), solvers.SAGA(), solvers.SAG(), solvers.SDCA()]


@over_solvers([*REDUCED, solvers.SVRG(snapshot="loopless")], "SAGA", "SDCA")
def test_logistic_regression_converges_linearly_to_scikit_learn(solver):
    A, y = dataset("breast_cancer", True)
    peer = logistic_peer(len(y) / 100, fit_intercept=False, solver="newton-cholesky", tol=1e-14).fit(A, y)
    problem = Composite(losses.Logistic(A, y), prox.SquaredL2(0.01))
    solution = optjax.solve(problem, solver=solver, key=KEY, history=True, max_steps=1000)
    assert_solved(solution, float(problem.value(peer.coef_[0])))
    assert_close(solution.x, peer.coef_[0], 1e-3)
    assert theory.observed_rate(solution.history.gap).kind == "linear"


@over_solvers(REDUCED, "SVRG")
def test_poisson_regression_on_sparse_data_needs_no_tuning(solver, rng, float32):
    A = rng.standard_normal((301, 10)) * (rng.random((301, 10)) < 0.4)
    y = rng.poisson(np.exp(A @ np.linspace(-1, 1, 10)))
    coef = PoissonRegressor(alpha=0.1, fit_intercept=False, solver="newton-cholesky", tol=1e-12).fit(A, y).coef_
    solution = optjax.minimize(
        losses.Poisson(scipy.sparse.csr_array(A), y), None, prox.SquaredL2(0.1), solver=solver, key=KEY
    )
    assert_solved(solution, np.mean(np.exp(A @ coef) - y * (A @ coef)) + 0.05 * coef @ coef, "float32")


@pytest.mark.thorough
@pytest.mark.parametrize(("loss", "power"), [(losses.Hinge, 1), (losses.SquaredHinge, 2)])
def test_sdca_on_the_hinge_losses(loss, power, float32):
    (A, y), x = dataset("breast_cancer", True), cp.Variable(30)
    misses = cp.pos(1 - cp.multiply(2 * y - 1, A @ x)) ** power
    optimum = cvx_minimum(cp.sum(misses) / len(y) + 0.01 * cp.sum_squares(x))
    solution = optjax.minimize(loss(A, y), None, prox.SquaredL2(0.02), solver=solvers.SDCA(), key=KEY)
    assert_solved(solution, optimum, "float32")


@over_solvers([solvers.SAGA(), solvers.SVRG()])
def test_the_lassos_exact_support_and_the_same_run_for_the_same_key(solver):
    A, y = regression()
    fit = lambda seed: (
        optjax.minimize(losses.LeastSquares(A, y), None, prox.L1(0.1), solver=solver, key=jax.random.key(seed)).x
    )
    np.testing.assert_array_equal(fit(0) != 0, np.abs(lasso_reference(A, y, 0.1)[0]) > 1e-8)
    assert (fit(0) == fit(0)).all() and (fit(0) != fit(1)).any()


def test_saga_needs_memory_for_samples_plus_features():
    A, y = regression(2000, 200)
    fit = lambda A, y: optjax.minimize(losses.Logistic(A, y), None, prox.L1(0.1), solver=solvers.SAGA(), key=KEY).x
    assert jax.jit(fit).lower(A, y > 0).compile().memory_analysis().temp_size_in_bytes < A.nbytes / 2
    state = jax.eval_shape(lambda: solvers.SAGA().init(Composite(losses.LeastSquares(*regression(300, 100))), key=KEY))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 2 * 300 + 4 * 100


@pytest.mark.thorough
def test_a_sweep_over_steps_penalties_and_keys_equals_the_separate_runs():
    def fit(step, lam, key):
        options = dict(solver=solvers.SAGA(step), key=key, tol=0, max_steps=4)
        return optjax.minimize(losses.LeastSquares(*regression()), None, prox.L1(lam), **options).x

    lanes = jnp.array([0.01, 0.05]), jnp.array([0.3, 0.1]), jax.random.split(KEY)
    assert_close(jax.vmap(fit)(*lanes), jnp.stack([fit(*lane) for lane in zip(*lanes, strict=True)]), 1e-12)


@pytest.mark.parametrize("name", ["adam", "lbfgs", "prox_adam"])
@pytest.mark.thorough
def test_optax_under_the_driver_is_the_plain_loop(name):
    f, g = losses.Logistic(*regression()[:1], np.arange(N) % 2), prox.L1(0.02) if name == "prox_adam" else None
    tx = {"adam": optax.adam(0.1), "lbfgs": optax.lbfgs(), "prox_adam": optim.prox_adam(0.1, g)}[name]

    @jax.jit
    def step(x, state):
        value, grad = jax.value_and_grad(f)(x)
        updates, state = tx.update(grad, state, x, value=value, grad=grad, value_fn=f)
        return optax.apply_updates(x, updates), state

    pair = jnp.zeros(8), tx.init(jnp.zeros(8))
    for _ in range(5):
        pair = step(*pair)
    assert_close(optjax.minimize(f, None, g, solver=solvers.Optax(tx), tol=0, max_steps=5).x, pair[0], 1e-10)


def test_optax_in_batches_is_sgd():
    fit = lambda solver: (
        optjax.minimize(losses.LeastSquares(*regression()), solver=solver, key=KEY, tol=0, max_steps=3).x
    )
    assert_close(fit(solvers.Optax(optax.sgd(0.05), batch_size=7)), fit(solvers.SGD(0.05, batch_size=7)), 1e-12)


@pytest.mark.parametrize(
    ("message", "solver", "f", "key"),
    [
        ("SAGA is randomised", solvers.SAGA(), losses.LeastSquares(*regression()), None),
        ("key must be a JAX random key", solvers.SAGA(), losses.LeastSquares(*regression()), 0),
        ("SVRG needs one mean over samples.*FiniteSum", solvers.SVRG(), jnp.sum, KEY),
        ("SDCA needs a SquaredL2", solvers.SDCA(), losses.LeastSquares(*regression()), KEY),
    ],
)
def test_refusals(message, solver, f, key):
    with pytest.raises((TypeError, ValueError), match=message):
        optjax.minimize(f, np.zeros(8), solver=solver, key=key)


@pytest.mark.thorough
def test_a_feature_that_is_rarely_non_zero_does_not_shorten_every_step(float32):
    pixels, digits = load_digits(return_X_y=True)
    pixels, signs, lam = pixels / 16, 2.0 * (digits % 2) - 1, 1e-3
    coef = logistic_peer(lam * len(signs), fit_intercept=False, tol=1e-8, max_iter=1000).fit(pixels, signs).coef_[0]
    least = np.logaddexp(0, -signs * (pixels @ coef)).mean() + lam * coef @ coef / 2
    problem = Composite(losses.Logistic(pixels, signs), prox.SquaredL2(lam))
    assert optjax.solve(problem, solver=solvers.SAGA(), key=KEY, tol=0, max_steps=30).value < 1.005 * least
