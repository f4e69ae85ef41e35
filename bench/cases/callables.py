"""Which solver should be the default for a callable with bounds or a penalty: each at its default settings."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import optjax
from bench import data
from bench.cases.smooth import rosenbrock
from bench.harness import Race, Settings, timed
from optjax import prox, sets, solvers


def squares(x: Any, A: Any, y: Any) -> Any:
    return jnp.mean((A @ x - y) ** 2) / 2


def logistic(x: Any, A: Any, y: Any) -> Any:
    return jnp.mean(jax.nn.softplus(-jnp.sign(y) * (A @ x)))


def race(name: str, loss: Callable[..., Any], g: optjax.Function, size: int, arrays: Any, settings: Settings) -> Race:
    """The error is against the lowest value that any of them reaches, and infinite unless the solve has converged."""
    arrays, x0, lowest = [a.astype(settings.dtype) for a in arrays], np.zeros(size, settings.dtype), [np.inf]

    def fit(solver: solvers.Solver) -> Callable[..., Any]:
        def run(*arrays: Any) -> Any:
            solution = optjax.minimize(lambda x: loss(x, *arrays), x0, g, solver=solver)
            return jnp.where(solution.converged, solution.value, jnp.inf)

        return run

    def error(value: Any) -> float:
        lowest.append(float(value))
        return float(value) / min(lowest) - 1 if np.isfinite(value) else np.inf

    candidates: list[solvers.Solver] = [solvers.PANOC(), solvers.FISTA()]
    if g.is_indicator and g.separable:
        candidates = [*[solvers.ProjectedNewton()] * (size <= 100), solvers.LBFGSB(), *candidates]
    return Race(name, [timed(type(solver).__name__, fit(solver), *arrays) for solver in candidates], error)


def races(settings: Settings) -> Iterator[Race]:
    if settings.quick:
        return
    for size in 20, 300:
        plain, alike = (data.sparse_regression(1000, size, 10, correlation) for correlation in (0.3, 0.99))
        unscaled = alike[0] * np.geomspace(1e-2, 1e2, size), alike[1]
        kinds = {"easy squares": (squares, plain), "correlated logistic": (logistic, alike)}
        kinds |= {"unscaled squares": (squares, unscaled), "Rosenbrock": (rosenbrock, ())}
        for kind, (loss, arrays) in kinds.items():
            for g in [sets.Box(-0.3, 0.9), prox.L1(0.003), *[sets.L2Ball(2.0)] * (size == 20)]:
                yield race(f"{kind} of {size}, {type(g).__name__}", loss, g, size, arrays, settings)
