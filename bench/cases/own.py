"""What a user writes beside what is built in, on a wide lasso. A ratio is the time over the built-in's."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import optjax
from bench import data
from bench.harness import Compiled, Contestant, Race, Settings
from bench.sparse_models import SparseModel
from optjax import losses, prox, sets

GROUP = 5


class OwnL1(optjax.Function):
    lam: Any
    smooth, separable = False, True

    def __call__(self, x: Any) -> Any:
        return self.lam * jnp.sum(jnp.abs(x))

    def prox(self, x: Any, step: Any = 1.0) -> Any:
        return jnp.sign(x) * jnp.maximum(jnp.abs(x) - step * self.lam, 0)

    def conjugate(self) -> optjax.Function:
        return sets.LinfBall(self.lam)


class OwnGroups(optjax.Function):
    """It says nothing of its groups."""

    lam: Any
    smooth = False

    def __call__(self, x: Any) -> Any:
        return self.lam * jnp.sum(jnp.linalg.norm(x.reshape(-1, GROUP), axis=1))

    def prox(self, x: Any, step: Any = 1.0) -> Any:
        norms = jnp.repeat(jnp.linalg.norm(x.reshape(-1, GROUP), axis=1), GROUP)
        return x * (1 - step * self.lam / jnp.maximum(norms, step * self.lam))

    def conjugate(self) -> optjax.Function:
        return GroupBalls(self.lam)


class GroupBalls(sets.Set):
    radius: Any

    def project(self, x: Any) -> Any:
        return x - OwnGroups(self.radius).prox(x)


class OwnLabelledGroups(OwnGroups):
    def block_labels(self, x: Any) -> Any:
        return np.arange(x.size) // GROUP


LASSOS: dict[str, Callable[..., Any]] = {
    "built in": lambda A, y, lam: (losses.LeastSquares(A, y), prox.L1(lam)),
    "own penalty": lambda A, y, lam: (losses.LeastSquares(A, y), OwnL1(lam)),
    "LinearModel": lambda A, y, lam: (losses.LinearModel(A, y), prox.L1(lam)),
    "LinearModel, own loss": lambda A, y, lam: (losses.LinearModel(A, y, lambda z, y: (z - y) ** 2 / 2), prox.L1(lam)),
    "3 * f": lambda A, y, lam: (3.0 * losses.LeastSquares(A, y), prox.L1(3 * lam)),
    "all three": lambda A, y, lam: (1.5 * losses.LinearModel(A, y, lambda z, y: (z - y) ** 2), OwnL1(3 * lam)),
}
GROUP_LASSOS: dict[str, Callable[..., Any]] = {
    "built in": lambda A, y, lam: (losses.LeastSquares(A, y), prox.GroupL1(lam, np.arange(A.shape[1]) // GROUP)),
    "own penalty": lambda A, y, lam: (losses.LeastSquares(A, y), OwnGroups(lam)),
    "own penalty, block_labels": lambda A, y, lam: (losses.LeastSquares(A, y), OwnLabelledGroups(lam)),
}


def _contestant(name: str, terms: Callable[..., Any], model: SparseModel, settings: Settings) -> Contestant:
    def fit(tol: float, *arguments: Any) -> Any:
        solution = optjax.solve(optjax.Composite(*terms(*arguments)), tol=tol)
        return jnp.where(solution.converged & jnp.isfinite(solution.gap), solution.x, jnp.nan)

    return Contestant(name, lambda: Compiled(fit, *model.arguments(settings.dtype))).at(settings.target)


def races(settings: Settings) -> Iterator[Race]:
    for samples, features in [] if settings.quick else [(1000, 10_000), (200, 2000), (300, 30_000)]:
        for kind, forms, group, fraction in [("lasso", LASSOS, 1, 0.05), ("group lasso", GROUP_LASSOS, GROUP, 0.1)]:
            if settings.wants(name := f"own {kind} {samples}x{features}"):
                A, y = data.sparse_regression(samples, features, samples // 100 * GROUP, group=group)
                model = SparseModel(A, y, fraction, group=group)
                yield Race(name, [_contestant(*form, model, settings) for form in forms.items()], model.judge())
