"""LBFGS, conjugate gradients, and the cost of coordinate and Frank-Wolfe steps."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import optjax
from bench import data
from bench.harness import Compiled, Contestant, Race, Settings, timed
from optjax import Composite, losses, prox, sets, solvers

# Solvers that can run for a set number of steps are spared their stopping rule by this ladder.
STEP_COUNTS = tuple(sorted({round(1.06**k) for k in range(30, 160)}))


def optax_lbfgs(loss: Callable[..., Any], x0: Any, tol: float, *arrays: Any) -> Any:
    tx, fn = optax.lbfgs(), lambda x: loss(x, *arrays)

    def step(carry: Any) -> Any:
        x, state = carry
        value, grad = optax.value_and_grad_from_state(fn)(x, state=state)
        updates, state = tx.update(grad, state, x, value=value, grad=grad, value_fn=fn)
        return optax.apply_updates(x, updates), state

    def go_on(carry: Any) -> Any:
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 5000) & (optax.tree.norm(grad) > tol))

    return jax.lax.while_loop(go_on, step, (x0, tx.init(x0)))[0]


def optimistix_lbfgs(loss: Callable[..., Any], x0: Any, tol: float, *arrays: Any) -> Any:
    import optimistix

    solver = optimistix.LBFGS(rtol=tol, atol=tol)
    return optimistix.minimise(
        lambda x, arrays: loss(x, *arrays), solver, x0, arrays, max_steps=5000, throw=False
    ).value


def jaxopt_lbfgs(loss: Callable[..., Any], x0: Any, tol: float, *arrays: Any) -> Any:
    import jaxopt

    return jaxopt.LBFGS(loss, tol=tol, maxiter=5000).run(x0, *arrays).params


def lbfgs_race(name: str, loss: Any, ours: Any, x0: np.ndarray, arrays: Any, settings: Settings) -> Race:
    with jax.enable_x64(True):
        exact = jax.jit(jax.value_and_grad(loss))
        options = {"ftol": 1e-15, "gtol": 1e-12, "maxiter": 20_000}
        optimum = scipy.optimize.minimize(exact, x0, arrays, jac=True, method="L-BFGS-B", options=options).fun

    def error(x: Any) -> float:
        with jax.enable_x64(True):
            return float(exact(np.asarray(x, float), *arrays)[0]) / optimum - 1

    def fit(x0: Any, *arrays: Any, **options: Any) -> Any:
        solution = optjax.minimize(ours(*arrays), x0, solver=solvers.LBFGS(), **options)
        return jnp.where(solution.converged, solution.x, jnp.nan)

    tuned = lambda _, x0, tol, *arrays: fit(x0, *arrays, tol=tol)
    fits = {"optjax, loosest tol": tuned, "optax": optax_lbfgs, "Optimistix": optimistix_lbfgs, "JAXopt": jaxopt_lbfgs}
    cast = [np.asarray(array, settings.dtype) for array in (x0, *arrays)]
    build = lambda fit: lambda: Compiled(lambda tol, x0, *arrays: fit(loss, x0, tol, *arrays), *cast)
    return Race(name, [timed("optjax", fit, *cast), *(Contestant(k, build(fit)) for k, fit in fits.items())], error)


def logistic(x: Any, A: Any, signs: Any, ridge: float) -> Any:
    return jnp.mean(jax.nn.softplus(-signs * (A @ x))) + ridge * jnp.sum(x**2) / 2


def logistic_races(settings: Settings, variation: str, correlation: float, ridge: float) -> Iterator[Race]:
    samples, features = (2000, 100) if settings.quick else (20_000, 500)
    A, y = data.sparse_regression(samples, features, 50, correlation)
    loss = functools.partial(logistic, ridge=ridge)
    forms = {"": lambda A, signs: losses.Logistic(A, signs) + prox.SquaredL2(ridge)}
    if not settings.quick:
        forms[", as a callable"] = lambda *arrays: lambda x: loss(x, *arrays)
    for form, ours in forms.items():
        if settings.wants(name := f"LBFGS, logistic {samples}x{features}{variation}{form}"):
            yield lbfgs_race(name, loss, ours, np.zeros(features), (A, np.sign(y)), settings)


def rosenbrock(x: Any) -> Any:
    return 1 + jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def races(settings: Settings) -> Iterator[Race]:
    yield from logistic_races(settings, "", 0.6, 1e-4)
    if settings.quick:
        return
    yield from logistic_races(settings, ", correlation 0.9", 0.9, 1e-4)
    yield from logistic_races(settings, ", correlation 0", 0.0, 1e-4)
    yield from logistic_races(settings, ", no ridge", 0.6, 0.0)
    yield lbfgs_race("LBFGS, Rosenbrock in 100 dimensions", rosenbrock, lambda: rosenbrock, np.zeros(100), (), settings)

    A, y = data.sparse_regression(2200, 2000, 50)
    Q, b = A.T @ A / 2200, A.T @ y / 2200
    value = lambda x: np.asarray(x, float) @ (Q @ np.asarray(x, float) / 2 - b)
    optimum, arrays = value(np.linalg.solve(Q, b)), (Q.astype(settings.dtype), b.astype(settings.dtype))
    f = losses.Quadratic(arrays[0], -arrays[1])
    cg = lambda f, **options: optjax.minimize(f, solver=solvers.ConjugateGradient(), **options).x
    contestants = [
        Contestant(
            "optjax, set steps",
            lambda: Compiled(lambda k, f: cg(f, tol=0, max_steps=k), f, example=1),
            STEP_COUNTS[40:],
        ),
        Contestant("optjax, by tol", lambda: Compiled(lambda tol, f: cg(f, tol=tol), f)),
        Contestant(
            "jax.scipy", lambda: Compiled(lambda tol, Q, b: jax.scipy.sparse.linalg.cg(Q, b, tol=tol)[0], *arrays)
        ),
    ]
    yield Race("conjugate gradients, 2000x2000", contestants, lambda x: 1 - value(x) / optimum)

    def one_update(name: str, solver: solvers.Solver, problem: Composite) -> Contestant:
        return timed(name, solver.update, problem, jax.jit(solver.init)(problem))

    lasso = lambda d: Composite(losses.LeastSquares(A[:1000, :d].astype(settings.dtype), y[:1000]), prox.L1(0.1))
    epochs = [one_update(f"{d} features", solvers.CoordinateDescent(), lasso(d)) for d in (200, 2000)]
    yield Race("coordinate descent, one epoch on 1000 samples", epochs)

    ratings = (A[:2000, :10] @ A[:10] + A[:2000]).astype(settings.dtype)
    completion = Composite(losses.ObservedEntries(ratings, np.abs(A[200:]) < 0.13), sets.NuclearBall(2e4))
    solver = solvers.FrankWolfe()
    later = optjax.solve(completion, solver=solver, tol=0, max_steps=10).state
    contestants = [
        timed("Frank-Wolfe step", solver.update, completion, later),
        timed("projection", completion.g.project, ratings),
    ]
    yield Race("nuclear ball, 2000x2000", contestants)
