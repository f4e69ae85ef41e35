"""Refusing a projection onto equations that float32 can neither tell apart nor take for redundant."""

import jax
import numpy as np

from optjax.core import Array, rounding
from optjax.core.checks import is_traced
from optjax.linalg.kkt.matrices import in_full
from optjax.linops import LinearOperator

LARGEST_CHECKED = 10**6  # entries; beyond them, a look at the rows on the host would delay the caller


def require_clear_equations(owner: object, rows: LinearOperator, lower: Array, upper: Array) -> None:
    """Where the set's numbers can be seen. A solve traces them, and holds its answer against the exact rows itself."""
    is_seen = not is_traced((rows, lower, upper)) and np.prod(rows.shape) <= LARGEST_CHECKED
    if not is_seen or np.finfo(rows.dtype).bits > 32:
        return
    with jax.ensure_compile_time_eval():
        matrix = np.asarray(in_full(rows), np.result_type(rows.dtype, float))
    lengths = np.linalg.norm(matrix, axis=1)
    is_used = np.equal(lower, upper) & (lengths > 0) & np.isfinite(lengths)
    combinations, softness, _ = np.linalg.svd(matrix[is_used] / lengths[is_used, None], full_matrices=False)
    roundings = softness / np.finfo(rows.dtype).eps
    if np.any((roundings > rounding.of_combination(np.abs(combinations).sum(axis=0))) & (roundings < rounding.SOLVE)):
        raise ValueError(
            f"the equations of {type(owner).__name__} nearly cancel, so float32 cannot project onto them. "
            "Centre rows such as a year and its square, drop any that are meant to be redundant, "
            "or turn on jax_enable_x64"
        )
