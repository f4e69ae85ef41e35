"""What a cast to a narrower dtype would lose: the variation of a column far from 0, or numbers too small for it."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from optjax.core.warning import warn_caller

_MOST_ERROR = 1e-3  # of a column's standard deviation. More would show in an objective that is right to 1e-4
_MOST_ERROR_OF_PAIR = 0.5  # two numbers are often close by chance
_NARROW_RANGE = 1e-2  # a column whose sampled rows differ by more, beside their size, is safe
_SAMPLED_ROWS = 4, 64  # the columns that pass on a few rows are never read in full
_SMALL_INTEGER = 2**12  # columns of such counts and flags are exact
_OWN_ROUNDINGS = 256  # a column that varies by no more of these is a constant that was computed


class FarColumns(NamedTuple):
    """Some columns of an array, with all of their digits."""

    indices: np.ndarray
    values: np.ndarray
    dtype: np.dtype  # which cannot hold them

    def warn(self, name: str) -> None:
        first, where = self.values[:, 0], f"column {self.indices[0]} of {name}"
        others = f" So it is with {len(self.indices) - 1} more." * (len(self.indices) > 1)
        warn_caller(
            f"{where} varies by {np.std(first):.1e} around {np.abs(first[0]):.1e}, and {self.dtype} rounds that away "
            f"in whole or in part.{others} Subtract the offset first, or turn on jax_enable_x64. The linear "
            "models in optjax.models subtract it themselves if they have an intercept."
        )


_KEPT: contextvars.ContextVar[dict[str, FarColumns] | None] = contextvars.ContextVar("far columns", default=None)


@contextlib.contextmanager
def keeping_far_columns() -> Iterator[dict[str, FarColumns]]:
    """Collects them by their array's name, for a caller that can centre them. It warns of those that are not taken."""
    kept: dict[str, FarColumns] = {}
    token = _KEPT.set(kept)
    try:
        yield kept
    finally:
        _KEPT.reset(token)
    for name, far in kept.items():
        far.warn(name)


def is_narrowing(source: np.dtype, target: np.dtype) -> bool:
    if source.kind in "iu":
        return np.iinfo(source).bits > np.finfo(target).nmant
    return source.kind in "fc" and source.itemsize > target.itemsize


def check_narrowing(name: str, given: np.ndarray, dtype: np.dtype, numbers: np.ndarray | None = None) -> None:
    """Report the columns of `given`, a row for each sample, that `dtype` cannot hold. `numbers` are their indices."""
    if given.ndim == 0 or given.size == 0 or not is_narrowing(given.dtype, dtype):
        return
    least = float(np.finfo(dtype).tiny) / _MOST_ERROR
    with np.errstate(all="ignore"):
        suspects = _suspects(given, least)
        if not len(suspects):
            return
        values = given.reshape(len(given), -1)[:, suspects].astype(np.result_type(given, np.longdouble))
        peak, spread = np.abs(values).max(axis=0), np.std(values, axis=0)
        error = np.abs(values - values.astype(dtype)).max(axis=0)
    indices = suspects if numbers is None else numbers[suspects]
    if (is_faint := peak < least).any():
        warn_caller(
            f"column {indices[is_faint][0]} of {name} is at most {peak[is_faint][0]:.1e}, which is too small for "
            f"{dtype} and may be read as 0. Rescale it, or turn on jax_enable_x64."
        )
    noise = 0 if given.dtype.kind in "iu" else _OWN_ROUNDINGS * np.finfo(given.dtype).eps * peak
    allowed = _MOST_ERROR if len(given) > 2 else _MOST_ERROR_OF_PAIR
    if (is_far := (spread > noise) & (error > allowed * spread) & np.isfinite(error) & ~is_faint).any():
        far, kept = FarColumns(indices[is_far], values[:, is_far], dtype), _KEPT.get()
        if kept is None or given.dtype.kind == "c":
            far.warn(name)
        else:
            kept[name] = far


def _suspects(given: np.ndarray, least: float) -> np.ndarray:
    suspects: Any = None
    for count in _SAMPLED_ROWS:
        rows = given[:: -(-len(given) // count)]
        rows = rows.reshape(len(rows), -1)
        rows = 1.0 * (rows if suspects is None else rows[:, suspects])
        peak = np.abs(rows).max(axis=0)
        is_close = np.abs(rows - rows[0]).max(axis=0) <= _NARROW_RANGE * peak
        found = np.flatnonzero(is_close | (peak < least))
        if len(found):
            found = found[(peak[found] > _SMALL_INTEGER) | (rows[:, found].real % 1 != 0).any(axis=0)]
        suspects = found if suspects is None else suspects[found]
        if not len(suspects):
            break
    return suspects
