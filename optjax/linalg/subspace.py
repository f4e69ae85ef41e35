"""The leading singular triplets of a matrix, from a guess at its right singular vectors."""

import jax
import jax.numpy as jnp

from optjax.core import Array, tree, when
from optjax.linalg.spectral import matrix_product

_NEARLY_ORTHOGONAL = 4  # the mean squared row of the inverse factor, which is 1 for orthogonal columns


def _qr(tall: Array) -> tuple[Array, Array]:
    """By Cholesky where the columns are nearly orthogonal already, which is several times as fast."""
    products = matrix_product(tall.conj().T, tall)
    lengths = jnp.sqrt(jnp.diagonal(products).real)
    factor = jnp.linalg.cholesky(products / lengths / lengths[:, None])
    inverse = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
    quick = matrix_product(tall, (inverse / lengths).conj().T), factor.conj().T * lengths
    return when(~(tree.square(inverse) < _NEARLY_ORTHOGONAL * len(factor)), lambda _: tuple(jnp.linalg.qr(tall)), quick)  # type: ignore


def partial_svd(matrix: Array, guess: Array) -> tuple[Array, Array, Array]:
    """One round of subspace iteration: the SVD of `matrix` projected on the span of its product with `guess`'s rows."""
    frame = _qr(matrix_product(matrix, guess.conj().T))[0]
    right_frame, small = _qr(matrix_product(frame.conj().T, matrix).conj().T)
    left, values, right = jnp.linalg.svd(small.conj().T)
    return matrix_product(frame, left), values, matrix_product(right, right_frame.conj().T)
