"""Losses and penalties three times over: for optjax, in NumPy or JAX, and for CVXPY in units near 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import optjax
from optjax import losses, prox, sets

GROUP = 4


class Loss(NamedTuple):
    build: Callable[..., optjax.Function]  # (A, y, unit of y, intercept)
    terms: Callable[..., Any]  # (array module, predictions, y, unit of y)
    convex: Callable[..., Any]  # (predictions, y)
    degree: int  # the power of y's unit in the objective; 0 if y has none
    targets: Callable[..., np.ndarray] | None = None  # (rng, true predictions), if y has no unit


def _huber(xp: Any, z: Any, y: Any, delta: Any) -> Any:
    inside = xp.clip(z - y, -delta, delta)
    return inside * (z - y - inside / 2)


SQUARED = Loss(
    lambda A, y, _, intercept: losses.LeastSquares(A, y, intercept=intercept),
    lambda xp, z, y, _: (z - y) ** 2 / 2,
    lambda z, y: cp.sum_squares(z - y) / 2,
    2,
)
HUBER = Loss(
    lambda A, y, delta, intercept: losses.Huber(A, y, delta, intercept=intercept),
    _huber,
    lambda z, y: cp.sum(cp.huber(z - y)) / 2,
    2,
)
QUANTILE = Loss(
    lambda A, y, _, intercept: losses.Quantile(A, y, 0.25, intercept=intercept),
    lambda xp, z, y, _: xp.maximum(0.25 * (y - z), 0.75 * (z - y)),
    lambda z, y: cp.sum(cp.maximum(0.25 * (y - z), 0.75 * (z - y))),
    1,
)
LOGISTIC = Loss(
    lambda A, y, _, intercept: losses.Logistic(A, y, intercept=intercept),
    lambda xp, z, y, _: xp.logaddexp(0, -y * z),
    lambda z, y: cp.sum(cp.logistic(-cp.multiply(y, z))),
    0,
    lambda rng, z: np.where(z + rng.logistic(size=len(z)) > np.median(z), 1.0, -1.0),
)
POISSON = Loss(
    lambda A, y, _, intercept: losses.Poisson(A, y, intercept=intercept),
    lambda xp, z, y, _: xp.exp(z) - y * z,
    lambda z, y: cp.sum(cp.exp(z) - cp.multiply(y, z)),
    0,
    lambda rng, z: rng.poisson(np.exp(rng.uniform(0.3, 2) * (z - z.mean()) / z.std() + rng.uniform(0, 6))) * 1.0,
)
# The root of the mean square, whose kink an exact fit reaches.
ROOT = Loss(
    NotImplemented,
    lambda xp, z, y, _: xp.linalg.norm(z - y) / len(y) ** 0.5 + 0 * y,
    lambda z, y: cp.norm(z - y) * len(y) ** 0.5,
    1,
)


class Penalty(NamedTuple):
    """`weight` has the units of the objective over those of x to the `degree`. For a set it has those of x."""

    build: Callable[[Any, int], optjax.Function | None]  # (weight, features)
    value: Callable[..., Any]  # (array module, x, weight)
    convex: Callable[..., Any]  # (x over weight if a set, else times weight to the inverse degree)
    degree: int | None  # None for a set
    outside: Callable[..., float] = lambda x: 0.0  # how far x over weight is from the set


class _OwnL1(optjax.Function):
    """A penalty as a user would write it."""

    lam: Any
    smooth, separable = False, True

    def __call__(self, x: Any) -> Any:
        return self.lam * jnp.abs(x).sum()

    def prox(self, x: Any, step: Any = 1.0) -> Any:
        return x - jnp.clip(x, -step * self.lam, step * self.lam)

    def conjugate(self) -> optjax.Function:
        return sets.Box(-self.lam, self.lam)


def _set(build: Callable[[Any], optjax.Function], convex: Callable[..., Any], outside: Callable[..., float]) -> Penalty:
    return Penalty(lambda weight, _: build(weight), lambda *_: 0, convex, None, outside)


NONE = Penalty(lambda *_: None, lambda *_: 0, lambda x: 0, 1)
L1 = Penalty(lambda lam, _: prox.L1(lam), lambda xp, x, lam: lam * xp.abs(x).sum(), cp.norm1, 1)
OWN_L1 = L1._replace(build=lambda lam, _: _OwnL1(lam))
RIDGE = Penalty(
    lambda lam, _: prox.SquaredL2(lam), lambda xp, x, lam: (lam * x * x).sum() / 2, lambda x: cp.sum_squares(x) / 2, 2
)
GROUPS = Penalty(
    lambda lam, features: prox.GroupL1(lam, np.arange(features) // GROUP),
    lambda xp, x, lam: lam * xp.sqrt((x.reshape(-1, GROUP) ** 2).sum(axis=1)).sum(),
    lambda x: cp.sum(cp.norm(cp.reshape(x, (-1, GROUP), order="C"), axis=1)),
    1,
)
NON_NEGATIVE = _set(lambda _: sets.NonNegative(), lambda x: [x >= 0], lambda x: -x.min())
BOX = _set(lambda size: sets.Box(-size, size), lambda x: [cp.abs(x) <= 1], lambda x: np.abs(x).max() - 1)
BALL = _set(sets.L2Ball, lambda x: [cp.norm(x) <= 1], lambda x: np.linalg.norm(x) - 1)
SIMPLEX = _set(sets.Simplex, lambda x: [x >= 0, cp.sum(x) == 1], lambda x: max(-x.min(), abs(x.sum() - 1)))
