"""SAGA against scikit-learn's, the cost of an epoch, and prox_adam against adam."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax

import optjax
from bench import data
from bench.harness import TOLERANCES, Compiled, Contestant, Race, Settings, plain, timed
from bench.sparse_models import logistic_weight
from optjax import Composite, losses, optim, prox, solvers


def saga_race(samples: int, features: int, l1_ratio: int, settings: Settings) -> Race:
    from sklearn.linear_model import LogisticRegression

    A, y = data.sparse_regression(samples, features, 20)
    signs, lam = np.sign(y), 1e-3
    penalty = (prox.L1 if l1_ratio else prox.SquaredL2)(lam)
    size = lambda x: np.abs(x).sum() if l1_ratio else x @ x / 2
    value = lambda x: np.logaddexp(0, -signs * (A @ x)).mean() + lam * size(x)
    model = lambda **options: LogisticRegression(
        **logistic_weight(samples * lam), l1_ratio=l1_ratio, fit_intercept=False, random_state=0, **options
    )
    for_l1 = "newton-cd" if "alpha" in logistic_weight(1) else "liblinear"
    optimum = value(model(solver=for_l1 if l1_ratio else "newton-cholesky", tol=1e-7).fit(A, signs).coef_[0])
    cast = A.astype(settings.dtype)

    def ours(tol: float, A: Any, y: Any) -> Any:
        return optjax.minimize(
            losses.Logistic(A, y), None, penalty, solver=solvers.SAGA(), key=jax.random.key(0), tol=tol
        ).x

    theirs = lambda tol: model(solver="saga", tol=tol, max_iter=1000).fit(cast, signs).coef_[0]
    contestants = [
        Contestant("optjax SAGA", lambda: Compiled(ours, cast, signs.astype(settings.dtype))),
        Contestant("scikit-learn saga", lambda: theirs, TOLERANCES[3:]),
    ]
    name = f"l{2 - l1_ratio} logistic {samples}x{features}"
    return Race(name, contestants, lambda x: value(np.asarray(x, float)) / optimum - 1)


def optimiser_step(name: str, tx: optax.GradientTransformation, dtype: str) -> Contestant:
    def step(params: Any, state: Any, grads: Any) -> Any:
        updates, state = tx.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    def build() -> Any:
        params, grads = jax.random.normal(jax.random.key(0), (2, 10**7), dtype)
        pair, donating = [params, tx.init(params)], jax.jit(step, donate_argnums=(0, 1))

        def call() -> Any:
            pair[:] = donating(*pair, grads)
            return pair[0]

        return call

    return plain(name, build)


def races(settings: Settings) -> Iterator[Race]:
    if settings.quick:
        yield saga_race(20_000, 50, 1, settings)
        return
    for shape in [(200_000, 50), (20_000, 500)]:
        for l1_ratio in (1, 0):
            yield saga_race(*shape, l1_ratio, settings)

    def epoch(samples: int, solver: solvers.Solver) -> Contestant:
        A, y = data.sparse_regression(samples, 50, 20)
        problem = Composite(losses.Logistic(A.astype(settings.dtype), y > 0), prox.L1(1e-3))
        return timed(f"{samples:,} rows", solver.update, problem, solver.init(problem, key=jax.random.key(0)))

    for name, solver in [("default batches", solvers.SAGA()), ("single samples", solvers.SAGA(batch_size=1))]:
        yield Race(f"one SAGA epoch, 50 features, {name}", [epoch(samples, solver) for samples in (20_000, 200_000)])
    optimisers = {"optax.adam": optax.adam(1e-3), "prox_adam with L1": optim.prox_adam(1e-3, prox.L1(1e-4))}
    yield Race(
        "one step on 10M parameters", [optimiser_step(name, tx, settings.dtype) for name, tx in optimisers.items()]
    )
