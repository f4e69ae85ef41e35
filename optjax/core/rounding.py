"""By how many times the dtype's epsilon a result can be off, relative to the numbers that went into it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

FORMULA = 4  # a few operations on each entry
PRODUCT = 8  # a product with a matrix
SUM = 16  # a long sum, such as an objective
ITERATION = 32  # the limit of a Krylov method
PROJECTION = 64  # a prox, or a chain of several of the above
RANK = 100  # a singular value that is truly 0
SOLVE = 256  # an inner solve or a factorisation


def of_combination(terms: Any) -> Any:
    """To within this, vectors of length 1 that were dependent before they were rounded still cancel.

    The combination has length 1, and `terms` is the sum of its magnitudes.
    """
    return (1 + terms) / 2


def power_of_two(guess: Array) -> Array:
    """The nearest one, which is locally constant in the data."""
    return jnp.exp2(jnp.round(jnp.log2(guess)))
