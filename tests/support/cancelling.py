"""Constraints that nearly cancel, and orthogonal ones with the same solutions."""

import jax.numpy as jnp
import numpy as np

from optjax import linops
from tests.support.twins import near_twins

N = 200


def moments(rng, span):
    """Rows for the sums of weights, of years and of their squares, limits that can be met, and a target."""
    year = rng.integers(2020 - span, 2020, N)
    weights = np.exp(((year - year.mean()) / year.std()) ** 2 / 2)
    E = np.stack([year**0, year, year**2]).astype("f")
    return E, (E @ weights).astype("f"), 1 + 0.3 * rng.standard_normal(N)


def twins(rng, roundings):
    """The same, for 80 rows of which the fourth is a mix of the first three."""
    A, basis = near_twins(rng, roundings, (N, 80))
    inside = 1 + rng.random(N)
    return A.T, (inside @ A).astype("f"), inside + basis[:, 3] / 2 + 0.3 * rng.standard_normal(N)


def set_apart(E, b, target):
    basis, factor = np.linalg.qr(E.T.astype(float))
    return basis.T, np.linalg.solve(factor.T, b), target


def both_ways(E, b):
    return jnp.r_[E, -E], jnp.r_[b, -b]


def by_products(E):
    return linops.MatrixFree(lambda x: E @ x, E.shape, E.dtype)
