"""FISTA against JAXopt's ProximalGradient on the lasso."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import optjax
from bench import data
from bench.harness import Compiled, Contestant, Race, Settings, plain
from optjax import losses, prox, solvers


def optjax_lasso(solver: solvers.Solver | None) -> Callable[..., Any]:
    def fit(tol: float, A: Any, y: Any, lam: Any) -> Any:
        return optjax.minimize(losses.LeastSquares(A, y), None, prox.L1(lam), solver=solver, tol=tol).x

    return fit


def jaxopt_lasso(tol: float, A: Any, y: Any, lam: Any) -> Any:
    import jaxopt

    def loss(x: Any, A: Any, y: Any) -> Any:
        return jnp.mean((A @ x - y) ** 2) / 2

    solver = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, tol=tol, maxiter=20_000)
    return solver.run(jnp.zeros(A.shape[1], A.dtype), lam, A, y).params


def jitted(name: str, fit: Callable[..., Any], A: Any, y: Any, lam: Any, settings: Settings) -> Contestant:
    """`fit`, vmapped if there are several values of `lam`."""
    fn = jax.vmap(fit, (None, None, None, 0)) if np.ndim(lam) else fit
    return Contestant(name, lambda: Compiled(fn, *(np.asarray(a, settings.dtype) for a in (A, y, lam))))


def lasso_error(A: Any, y: Any, lam: Any) -> Callable[[Any], float]:
    """The worst relative error against scikit-learn's answer at a far tighter tolerance."""
    from sklearn.linear_model import lasso_path

    lams = np.atleast_1d(lam)
    optimum = data.lasso_value(A, y, lams, lasso_path(A, y, alphas=lams, tol=1e-11, max_iter=100_000)[1].T)
    return lambda coefs: float(np.max(data.lasso_value(A, y, lams, coefs) / optimum - 1))


def sweep_problem() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    A, y = data.sparse_regression(500, 300, 20)
    return A, y, data.lasso_lambda_max(A, y) * np.geomspace(1, 0.01, 64)


def races(settings: Settings) -> Iterator[Race]:
    def race(name: str, A: np.ndarray, y: np.ndarray, lam: Any) -> Race:
        fits = {"optjax FISTA": optjax_lasso(solvers.FISTA()), "JAXopt": jaxopt_lasso}
        return Race(name, [jitted(n, fit, A, y, lam, settings) for n, fit in fits.items()], lasso_error(A, y, lam))

    for samples, features, nonzeros, divisor in [(5000, 3000, 100, 50), (1000, 10_000, 50, 20)] * (not settings.quick):
        A, y = data.sparse_regression(samples, features, nonzeros)
        yield race(f"FISTA, lasso {samples}x{features}", A, y, data.lasso_lambda_max(A, y) / divisor)
    if not settings.quick:
        yield race("FISTA, 64 lambdas by vmap at 500x300", *sweep_problem())

    A, y = (jnp.asarray(a, settings.dtype) for a in data.sparse_regression(20, 5, 2))
    closure = lambda x: jnp.mean((A @ x - y) ** 2) / 2
    calls = {
        "optjax": lambda: optjax_lasso(None)(1e-4, A, y, 0.1),
        "optjax, with a lambda": lambda: optjax.minimize(closure, jnp.zeros(5), prox.L1(0.1), tol=1e-4).x,
        "JAXopt": lambda: jaxopt_lasso(1e-4, A, y, 0.1),
    }
    yield Race("eager repeat call, lasso 20x5", [plain(n, lambda call=call: call) for n, call in calls.items()])
