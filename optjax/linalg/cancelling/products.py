"""Products with a matrix along combinations of its columns or rows that cancel."""

import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.core.module import modules_in
from optjax.linalg.krylov import LinearMap
from optjax.linops.base import LinearOperator

_STRETCH = 1.37  # any factor that changes the last digits


def has_entries(parts: PyTree) -> bool:
    """Whether their matrices are stored. An operator that has only products adds the rounding of its own sums."""
    operators = [part for part in modules_in(parts) if isinstance(part, LinearOperator)]
    return all(op.has_columns or getattr(op, "only_joins", False) for op in operators)


def in_two_parts(product: LinearMap, move: Array, terms: Array) -> Array:
    """For a move in which a few large `terms` cancel. Each small one that is added to those would be rounded off."""
    is_large = terms > tree.epsilon(move) ** 0.5 * jnp.max(terms)
    return product(jnp.where(is_large, move, 0)) + product(jnp.where(is_large, 0, move))


def rounding_of_product(product: LinearMap, move: Array, terms: Array, is_stored: bool) -> Array:
    """To within this, dependent columns cancel along a move of length 1, whose `terms` have these lengths."""
    of_data = tree.epsilon(move) * rounding.of_combination(jnp.sum(terms))
    if is_stored:
        return of_data
    # Terms that cancel inside an operator do not show in its columns, but they round differently for each multiple.
    return jnp.maximum(of_data, rounding.FORMULA * tree.norm(product(_STRETCH * move) / _STRETCH - product(move)))
