"""Functions of a matrix through its eigenvalues or singular values.

Autodiff through a decomposition divides by the gaps between the values. The function as a whole has
divided differences there instead, which stay finite when values repeat or vanish.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, brief, rounding, tree
from optjax.core.meshes.explicit import replicated
from optjax.linops.base import FULL

# (values, parameters) -> (new values, the slope of each between two that tie)
ValueMap = Callable[[Array, Any], tuple[Array, Array]]
_TIE = 0.6  # within this power of eps, a derivative is more accurate than a divided difference


def as_matrix(owner: object, x: PyTree, square: bool = False) -> tuple[Array, Callable[[Array], PyTree]]:
    """The one matrix in `x`, and the way back."""
    leaves, structure = jax.tree.flatten(x)
    if len(leaves) != 1 or leaves[0].ndim != 2 or (square and leaves[0].shape[0] != leaves[0].shape[1]):
        raise ValueError(
            f"{type(owner).__name__} needs x to be one {'square ' * square}matrix (2-D), but x is {brief(x)}. "
            "prox.PerLeaf applies a function to part of a pytree"
        )
    matrix = replicated(leaves[0]).astype(jnp.promote_types(leaves[0].dtype, jnp.float32))  # to be factorised
    return matrix, lambda result: jax.tree.unflatten(structure, [result])


def matrix_product(*matrices: Array) -> Array:
    return functools.reduce(functools.partial(jnp.matmul, precision=FULL), matrices)


def hermitian_part(matrix: Array) -> Array:
    return (matrix + matrix.conj().T) / 2


def singular_values(matrix: Array) -> Array:
    values = jnp.linalg.svd(matrix, compute_uv=False)
    return jnp.where(values > tree.epsilon(values) * values[0], values, jax.lax.stop_gradient(values))


def _divided_differences(values: Array, mapped: Array, slopes: Array, sign: int = -1) -> Array:
    eps, size = tree.epsilon(values), jnp.abs(values)
    gaps = values[:, None] + sign * values
    tied = jnp.abs(gaps) <= eps**_TIE * (size[:, None] + size) + rounding.FORMULA * eps * size.max()
    quotients = (mapped[:, None] + sign * mapped) / jnp.where(tied, 1, gaps)
    return jnp.where(tied, (slopes[:, None] + slopes) / 2, quotients)


def _in_basis(rule: ValueMap, values: Array, parameters: Any, change: Array, parameters_dot: Any) -> tuple[Any, ...]:
    """The new values and their tangent, their slopes, and the Hermitian part of the result's tangent."""
    (mapped, slopes), (mapped_dot, _) = jax.jvp(rule, (values, parameters), (jnp.diagonal(change).real, parameters_dot))
    mixed = _divided_differences(values, mapped, slopes) * hermitian_part(change)
    return mapped, mapped_dot, slopes, jnp.where(jnp.eye(len(values), dtype=bool), mapped_dot, mixed)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def map_eigenvalues(rule: ValueMap, matrix: Array, parameters: Any) -> Array:
    """The Hermitian part of `matrix` with its ascending eigenvalues replaced."""
    values, vectors = jnp.linalg.eigh(matrix)
    return hermitian_part(matrix_product(vectors * rule(values, parameters)[0].astype(values.dtype), vectors.conj().T))


@map_eigenvalues.defjvp
def _map_eigenvalues_jvp(rule: ValueMap, primals: Any, tangents: Any) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(primals[0])
    change = matrix_product(vectors.conj().T, tangents[0], vectors)
    mapped, _, _, inner = _in_basis(rule, values, primals[1], change, tangents[1])
    result = hermitian_part(matrix_product(vectors * mapped, vectors.conj().T))
    results = result, matrix_product(vectors, inner, vectors.conj().T)
    return tree.cast_like(results, (vectors, vectors))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def map_singular_values(rule: ValueMap, matrix: Array, parameters: Any) -> tuple[Array, Array]:
    """`matrix` with its descending singular values replaced, and the new values. `rule` must keep 0 at 0."""
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    mapped = rule(values, parameters)[0].astype(values.dtype)
    return matrix_product(left * mapped, right), mapped


@map_singular_values.defjvp
def _map_singular_values_jvp(rule: ValueMap, primals: Any, tangents: Any) -> Any:
    left, values, right = jnp.linalg.svd(primals[0], full_matrices=False)
    pulled = matrix_product(left.conj().T, tangents[0])
    change = matrix_product(pulled, right.conj().T)
    mapped, mapped_dot, slopes, inner = _in_basis(rule, values, primals[1], change, tangents[1])
    sums = _divided_differences(values, mapped, slopes, sign=1)
    inner += sums * (change - hermitian_part(change))
    gains = jnp.diagonal(sums)  # new value over old
    tangent = matrix_product(left, inner, right)
    if left.shape[0] > len(values):
        outside = matrix_product(tangents[0], right.conj().T) - matrix_product(left, change)
        tangent += matrix_product(outside * gains, right)
    if right.shape[1] > len(values):
        tangent += matrix_product(left * gains, pulled - matrix_product(change, right))
    like = primals[0], values
    return tree.cast_like(((matrix_product(left * mapped, right), mapped), (tangent, mapped_dot)), (like, like))
