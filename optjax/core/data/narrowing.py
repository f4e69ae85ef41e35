"""What a cast to a narrower dtype would lose: the variation of a column far from 0, or numbers too small for it."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

_MOST_ERROR = 1e-3  # of a column's standard deviation. More would show in an objective that is right to 1e-4
_MOST_ERROR_OF_PAIR = 0.5  # two numbers are often close by chance
_NARROW_RANGE = 1e-2  # a column whose sampled rows differ by more, beside their size, is safe
_SAMPLED_ROWS = 4, 64  # the columns that pass on a few rows are never read in full
_SMALL_INTEGER = 2**12  # columns of such counts and flags are exact
# Columns are centred together if each varies by less than the first share of its size, and one by less than the second.
_OFFSET_RANGE, _OFFSET_SPREAD = 0.25, 2e-2
_MOST_TOGETHER = 32  # columns
_OWN_ROUNDINGS = 256  # a column that varies by no more of these is a constant that was computed
_NONE = np.zeros(0, int)


class FarColumns(NamedTuple):
    """Some columns of an array, with all of their digits."""

    indices: np.ndarray
    values: np.ndarray
    dtype: np.dtype  # which cannot hold them
    is_lost: bool = True  # if not, the cast keeps them, but a solve could not tell them apart without centring

    def complaint(self, name: str) -> str:
        first, where = self.values[:, 0], f"column {self.indices[0]} of {name}"
        others = f" So it is with {len(self.indices) - 1} more." * (len(self.indices) > 1)
        return (
            f"{where} varies by {np.std(first):.1e} around {np.abs(first[0]):.1e}, and {self.dtype} rounds that away "
            f"in whole or in part.{others} Subtract the offset first, or turn on jax_enable_x64"
        )

    def refusal(self, name: str) -> ValueError:
        centred = "The linear models in optjax.models subtract it themselves if they have an intercept"
        return ValueError(f"{self.complaint(name)}. {centred}")


_KEPT: contextvars.ContextVar[dict[str, FarColumns] | None] = contextvars.ContextVar("far columns", default=None)
_IS_CHECKED = contextvars.ContextVar("casts are checked", default=True)


@contextlib.contextmanager
def keeping_far_columns() -> Iterator[dict[str, FarColumns]]:
    """Collects them by their array's name, for a caller that can centre them. Lost ones left over are refused."""
    kept: dict[str, FarColumns] = {}
    token = _KEPT.set(kept)
    try:
        yield kept
    finally:
        _KEPT.reset(token)
    for name, far in kept.items():
        if far.is_lost:
            raise far.refusal(name)


@contextlib.contextmanager
def unchecked_casts() -> Iterator[None]:
    """For numbers whose spread means nothing, such as weights, or the new samples of a model that is already fitted."""
    token = _IS_CHECKED.set(False)
    try:
        yield
    finally:
        _IS_CHECKED.reset(token)


def is_narrowing(source: np.dtype, target: np.dtype) -> bool:
    if source.kind in "iu":
        return np.iinfo(source).bits > np.finfo(target).nmant
    return source.kind in "fc" and source.itemsize > target.itemsize


def check_narrowing(name: str, given: np.ndarray, dtype: np.dtype, numbers: np.ndarray | None = None) -> None:
    """Refuse or keep the columns of `given` that `dtype` cannot hold. `numbers` are the indices to report them by."""
    if given.ndim == 0 or given.size == 0 or not _IS_CHECKED.get():
        return
    lost = _lost_columns(name, given, dtype, numbers) if is_narrowing(given.dtype, dtype) else _NONE
    kept = None if given.dtype.kind == "c" else _KEPT.get()
    is_of_features = kept is not None and name == "A" and given.ndim == 2
    alike = _alike_by_their_offsets(given, dtype) if is_of_features else _NONE
    if not len(lost) + len(alike):
        return
    places = np.union1d(lost, alike)
    indices = places if numbers is None else numbers[places]
    far = FarColumns(indices, _in_full(given, places), dtype, is_lost=bool(len(lost)))
    if kept is None:
        raise far.refusal(name)
    kept[name] = far


def _in_full(given: np.ndarray, places: np.ndarray) -> np.ndarray:
    return given.reshape(len(given), -1)[:, places].astype(np.result_type(given, np.longdouble))


def _lost_columns(name: str, given: np.ndarray, dtype: np.dtype, numbers: np.ndarray | None) -> np.ndarray:
    least = float(np.finfo(dtype).tiny) / _MOST_ERROR
    with np.errstate(all="ignore"):
        suspects = _suspects(given, lambda rows: _may_be_lost(rows, least))
        if not len(suspects):
            return _NONE
        values = _in_full(given, suspects)
        peak, spread = np.abs(values).max(axis=0), np.std(values, axis=0)
        error = np.abs(values - values.astype(dtype)).max(axis=0)
    if (is_faint := peak < least).any():
        index = (suspects if numbers is None else numbers[suspects])[is_faint][0]
        raise ValueError(
            f"column {index} of {name} is at most {peak[is_faint][0]:.1e}, which is too small for {dtype} and may be "
            "read as 0. Rescale or drop it, or turn on jax_enable_x64"
        )
    noise = 0 if given.dtype.kind in "iu" else _OWN_ROUNDINGS * np.finfo(given.dtype).eps * peak
    allowed = _MOST_ERROR if len(given) > 2 else _MOST_ERROR_OF_PAIR
    return suspects[(spread > noise) & (error > allowed * spread) & np.isfinite(error)]


def _alike_by_their_offsets(given: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Columns such as a year and its square, which differ from a constant and from each other by few roundings."""
    if not len(suspects := _suspects(given, _has_offset)):
        return _NONE
    rows = _sampled(given, _SAMPLED_ROWS[-1])[:, suspects].astype(float)
    rows /= np.abs(rows).max(axis=0)
    spread = np.std(rows, axis=0)
    varies = spread > _OWN_ROUNDINGS * np.finfo(float).eps
    if not np.any(varies & (spread < _OFFSET_SPREAD)) or varies.sum() > _MOST_TOGETHER:
        return _NONE
    with_constant = np.column_stack([np.ones(len(rows)), rows[:, varies]]) / len(rows) ** 0.5
    least = np.linalg.svd(with_constant, compute_uv=False)[-1]
    return suspects[varies] if _MOST_ERROR * least < np.finfo(dtype).eps else _NONE


def _has_offset(rows: np.ndarray, share: float = _OFFSET_RANGE) -> np.ndarray:
    peak = np.abs(rows).max(axis=0)
    return (np.abs(rows - rows[0]).max(axis=0) <= share * peak) & (peak > 0)


def _may_be_lost(rows: np.ndarray, least: float) -> np.ndarray:
    peak = np.abs(rows).max(axis=0)
    flags = _has_offset(rows, _NARROW_RANGE) | (peak < least)
    flags[flags] = (peak[flags] > _SMALL_INTEGER) | (rows[:, flags].real % 1 != 0).any(axis=0)
    return flags


def _sampled(given: np.ndarray, count: int) -> np.ndarray:
    rows = given[:: -(-len(given) // count)]
    return rows.reshape(len(rows), -1)


def _suspects(given: np.ndarray, is_suspect: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    suspects: Any = None
    for count in _SAMPLED_ROWS:
        rows = _sampled(given, count)
        found = np.flatnonzero(is_suspect(1.0 * (rows if suspects is None else rows[:, suspects])))
        suspects = found if suspects is None else suspects[found]
        if not len(suspects):
            break
    return suspects
