import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optjax
from optjax import losses, optim, prox, sets, solvers, theory
from tests.support.tools import assert_close, cvx_minimum, lasso_reference, regression

A, Y = regression()
F = losses.LeastSquares(A, Y)


def train(tx, f=F, steps=500, x0=None):
    def step(pair, _):
        updates, state = tx.update(jax.grad(f)(pair[0]), pair[1], pair[0])
        return (optax.apply_updates(pair[0], updates), state), None

    x0 = jnp.zeros(8) if x0 is None else x0
    return jax.lax.scan(step, (x0, tx.init(x0)), length=steps)[0]


@pytest.mark.parametrize("name", ["sgd", "adam", "adagrad"])
def test_with_no_penalty_it_is_the_optax_optimiser(name):
    assert_close(
        train(getattr(optim, f"prox_{name}")(0.1), steps=20)[0], train(getattr(optax, name)(0.1), steps=20)[0], 1e-7
    )


@pytest.mark.parametrize(
    "make",
    [
        optim.prox_sgd,
        lambda *args: optim.prox_sgd(*args, momentum=0.8),
        optim.prox_adam,
        optim.prox_adagrad,
        optim.fista,
    ],
)
def test_fixed_points_minimise_the_sum_and_zeros_are_exact(make, float32):
    expected = lasso_reference(A, Y, 0.1)[0]
    x = (
        train(make(0.2, prox.L1(0.1)), steps=3000)[0]
        if make is not optim.prox_adam
        else train(make(0.02, prox.L1(0.1)), steps=1500)[0]
    )
    assert_close(x, expected, 1e-4)
    np.testing.assert_array_equal(x == 0, np.abs(expected) < 1e-8)


def test_prox_adam_on_features_of_very_different_scale():
    scaled = A * np.geomspace(0.03, 30, 8)
    f, (expected, optimum) = losses.LeastSquares(scaled, Y), lasso_reference(scaled, Y, 0.02)
    x = train(optim.prox_adam(optax.exponential_decay(0.3, 2000, 0.3), prox.L1(0.02)), f, steps=20_000)[0]
    assert f(x) + prox.L1(0.02)(x) <= optimum * (1 + 1e-6)
    assert_close(x, expected, 1e-4)


def test_prox_adam_prunes_whole_groups():
    x = cp.Variable(8)
    cvx_minimum(cp.sum_squares(A @ x - Y) / 60 + 0.3 * sum(cp.norm2(x[i : i + 2]) for i in range(0, 8, 2)))
    found = train(optim.prox_adam(0.02, prox.GroupL1(0.3, np.arange(8) // 2)), steps=1500)[0]
    assert_close(found, x.value, 1e-4)
    assert not found[4:].any()


def test_refusals():
    for g in (prox.Nuclear(), sets.Simplex(), prox.PerLeaf({"w": prox.TV1D()})):
        with pytest.raises(ValueError, match="prox_adam takes the prox in its own metric"):
            optim.prox_adam(0.1, g)
    with pytest.raises(TypeError, match="project needs a set"):
        optim.project(prox.L1())
    with pytest.raises(TypeError, match="frank_wolfe needs a bounded set"):
        optim.frank_wolfe(None, sets.NonNegative())
    with pytest.raises(TypeError, match="static_args='g'"):
        optax.inject_hyperparams(optim.prox_adam)(0.1, prox.L1()).init(jnp.zeros(8))


def test_injected_hyperparameters():
    tx = optax.inject_hyperparams(optim.prox_adam, static_args="g")(0.1, prox.L1(0.1))
    assert_close(train(tx, steps=9)[0], train(optim.prox_adam(0.1, prox.L1(0.1)), steps=9)[0], 1e-6)


def test_the_recurrences_are_those_of_the_solvers():
    start, simplex = jnp.full(8, 1 / 8), sets.Simplex()
    solve = lambda solver, g: optjax.minimize(F, start, g, solver=solver, tol=0, max_steps=9).x
    assert_close(
        train(optim.fista(0.2, simplex, restart=None), steps=9, x0=start)[1].x,
        solve(solvers.FISTA(0.2, restart=None), simplex),
        1e-12,
    )
    assert_close(
        train(optim.frank_wolfe(None, simplex), steps=9, x0=start)[0],
        solve(solvers.FrankWolfe(solvers.steps.Harmonic()), simplex),
        1e-7,
    )


def test_averaging():
    xs = [train(optax.sgd(0.1), steps=k)[0] for k in (1, 2, 3)]
    x, state = train(optax.chain(optax.sgd(0.1), optim.average_iterates()), steps=3)
    assert_close([x, optim.averaged(state)], [xs[-1], np.mean(xs, axis=0)], 1e-14)


@pytest.mark.parametrize("name", ["svrg", "saga"])
def test_streamed_variance_reduction_finds_the_lasso(name, rng):
    batch_gradient = jax.grad(
        lambda x, i: jnp.mean((jnp.array(A).reshape(6, 5, 8)[i] @ x - jnp.array(Y).reshape(6, 5)[i]) ** 2) / 2
    )
    tx = optim.svrg(0.05, prox.L1(0.1)) if name == "svrg" else optim.saga(0.05, prox.L1(0.1), num_batches=6)

    def epoch(pair, order):
        def step(inner, i):
            extra = dict(snapshot_grads=batch_gradient(pair[0], i), full_grads=jax.grad(F)(pair[0]), batch_index=i)
            updates, state = tx.update(batch_gradient(inner[0], i), inner[1], inner[0], **extra)
            return (optax.apply_updates(inner[0], updates), state), None

        return jax.lax.scan(step, pair, order)

    x = jax.lax.scan(epoch, (jnp.zeros(8), tx.init(jnp.zeros(8))), rng.integers(6, size=(300, 6)))[0][0]
    assert_close(x, lasso_reference(A, Y, 0.1)[0], 1e-7)


@pytest.mark.parametrize("adversarial", [False, True])
def test_regret(adversarial, rng):
    rounds, experts = 400, 6
    learners = [
        (
            optim.multiplicative_weights(np.sqrt(2 * np.log(experts) / rounds)),
            theory.experts_regret(rounds, experts=experts),
        ),
        (optim.online_gradient(np.sqrt(2 / (experts * rounds)), sets.Simplex()), np.sqrt(2 * experts * rounds)),
    ]
    for tx, bound in learners:

        def play(pair, noise, tx=tx):
            loss = jnp.where(jnp.arange(experts) == jnp.argmax(pair[0]), 1.0, -1.0) if adversarial else noise
            updates, state = tx.update(loss, pair[1], pair[0])
            return (optax.apply_updates(pair[0], updates), state), (loss, pair[0], state.regret)

        start, noise = jnp.full(experts, 1 / experts), rng.uniform(-1, np.linspace(0, 1, experts), (rounds, experts))
        seen, played, regret = jax.lax.scan(play, (start, tx.init(start)), noise)[1]
        assert_close(regret, np.cumsum(np.sum(seen * played, 1)) - np.cumsum(seen, 0).min(1), 1e-10)
        assert 0 < regret.max() <= bound
