"""Many lassos at once: by vmap, along a path, across folds; and a hypergradient."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import optjax
from bench import data
from bench.cases.fista import jaxopt_lasso, jitted, lasso_error, optjax_lasso, sweep_problem
from bench.harness import TOLERANCES, Compiled, Contestant, Race, Settings
from optjax import models, tuning


def path_race(name: str, settings: Settings) -> Race:
    from sklearn.linear_model import lasso_path

    A, y, lams = sweep_problem()
    cast = [np.asarray(array, settings.dtype, order="F") for array in (A, y, lams)]

    def path(tol: float, A: Any, y: Any, lams: Any) -> Any:
        return tuning.path(lambda lam: models.lasso(A, y, lam, intercept=False), lams, tol=tol).x

    def scikit(gram: bool) -> Callable[[float], Any]:
        return lambda tol: lasso_path(*cast[:2], alphas=cast[2], tol=tol, precompute=gram, copy_X=False)[1].T

    contestants = [
        Contestant("optjax, tuning.path", lambda: Compiled(path, *cast)).at(settings.target),
        jitted("optjax, jax.vmap", optjax_lasso(None), A, y, lams, settings).at(settings.target),
        jitted("JAXopt, jax.vmap", jaxopt_lasso, A, y, lams, settings),
        Contestant("scikit-learn lasso_path", lambda: scikit(False)),
        Contestant("scikit-learn lasso_path, Gram", lambda: scikit(True)),
    ]
    return Race(name, contestants, lasso_error(A, y, lams))


def folds_race(name: str, settings: Settings) -> Race:
    """LassoCV hides its folds' coefficients, so the error is that of the held-out scores, squared."""
    from sklearn.linear_model import LassoCV
    from sklearn.model_selection import PredefinedSplit

    A, y = data.sparse_regression(2000, 500, 30)
    lams, folds = data.lasso_lambda_max(A, y) * np.geomspace(1, 0.01, 50), PredefinedSplit(np.arange(2000) % 5)
    scikit = lambda tol, A, y, jobs=None: LassoCV(alphas=lams, cv=folds, tol=tol, n_jobs=jobs).fit(A, y).mse_path_ / 2
    exact, cast = scikit(1e-11, A, y), [np.asarray(array, settings.dtype) for array in (A, y, lams)]

    def ours(tol: float, A: Any, y: Any, lams: Any) -> Any:
        result = tuning.cross_validate(lambda lam: models.lasso(A, y, lam), lams, tol=tol)
        return result.scores, result.solution.x

    contestants = [
        Contestant("optjax", lambda: Compiled(ours, *cast)).at(settings.target),
        Contestant("LassoCV", lambda: lambda tol: [scikit(tol, *cast[:2])]),
        Contestant("LassoCV, all cores", lambda: lambda tol: [scikit(tol, *cast[:2], -1)]),
    ]
    return Race(name, contestants, lambda answer: np.max(np.abs(np.asarray(answer[0]) / exact - 1)) ** 2)


def hypergradient_race(name: str, samples: int, features: int, settings: Settings) -> Race:
    """The derivative in `lam` of a held-out loss. It must be right to 1%, besides the objective's accuracy."""
    from sklearn.linear_model import Lasso

    A, y = data.sparse_regression(samples + 200, features, 50)
    arrays = A[:samples], y[:samples], A[samples:], y[samples:], data.lasso_lambda_max(A, y) / 20
    (A, y, B, z, lam), cast = arrays, [np.asarray(array, settings.dtype) for array in arrays]
    coef = Lasso(lam, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(A, y).coef_
    support = A[:, coef != 0]
    move = np.linalg.solve(support.T @ support / samples, -np.sign(coef[coef != 0]))
    exact, objective_error = (B @ coef - z) @ B[:, coef != 0] @ move / len(z), lasso_error(A, y, lam)

    def with_gradient(fit: Callable[..., Any]) -> Callable[[], Compiled]:
        def run(tol: float, A: Any, y: Any, B: Any, z: Any, lam: Any) -> Any:
            held_out = lambda x: (jnp.mean((B @ x - z) ** 2) / 2, x)
            slope, x = jax.grad(lambda lam: held_out(fit(tol, A, y, lam)), has_aux=True)(lam)
            return x, slope

        return lambda: Compiled(run, *cast)

    def error(answer: Any) -> float:
        wrong = abs(float(answer[1]) / exact - 1)
        return objective_error(answer[0]) if wrong < 0.01 else wrong

    alone = lambda tol, A, y, lam: (optjax.solve(models.lasso(A, y, lam, intercept=False), tol=tol).x, exact)
    contestants = [
        Contestant("optjax", with_gradient(optjax_lasso(None))),
        Contestant("optjax, the solve alone", lambda: Compiled(alone, *cast[:2], cast[4])),
        Contestant("JAXopt", with_gradient(jaxopt_lasso), TOLERANCES[4:]),
    ]
    return Race(name, contestants, error)


def races(settings: Settings) -> Iterator[Race]:
    if settings.wants(name := "64 lambdas at 500x300"):
        yield path_race(name, settings)
    if settings.wants(name := "5 folds x 50 lambdas at 2000x500") and not settings.quick:
        yield folds_race(name, settings)
    for samples, features in [(500, 300), (1000, 10_000), (5000, 3000)] * (not settings.quick):
        if settings.wants(name := f"hypergradient, lasso {samples}x{features}"):
            yield hypergradient_race(name, samples, features, settings)
