"""Reading numbers and labels into NumPy arrays, with nothing missing and nothing rounded."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from optjax.core.warning import warn_caller

_SPELLINGS_OF_MISSING = "nan", "<NA>"  # what NumPy and pandas leave when they turn a missing label into text


def has_masked_entries(value: Any) -> bool:
    """Also in the rows of a list, whose masks `np.asarray` drops."""
    if not isinstance(value, list | tuple):
        return np.ma.isMA(value) and np.ma.is_masked(value)
    is_nested = any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in set(map(type, value)))
    return is_nested and any(map(has_masked_entries, value))


def read_numbers(name: str, value: Any) -> np.ndarray:
    """In the dtype that they came in."""
    if has_masked_entries(value):
        raise ValueError(f"{name} has masked entries: fill or drop them")
    try:
        array = np.asarray(value)
        if array.dtype == object and value is not None:
            array = _from_objects(value, array)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biu" and not jnp.issubdtype(array.dtype, jnp.inexact):
        raise TypeError(f"{name} must hold numbers, got {type(value).__name__} of dtype {array.dtype}")
    return array


def _from_objects(value: Any, array: np.ndarray) -> np.ndarray:
    if not hasattr(value, "isna"):
        return array.astype(float)
    # pandas would turn a date into a number of its own choosing, and a missing date into -9e18.
    return np.where(np.asarray(value.isna()), np.nan, array).astype(float)


def _is_missing(label: Any) -> bool:
    differs = label != label  # pandas' NA answers with itself
    return label is None or not isinstance(differs, bool | np.bool_) or bool(differs)


def read_labels(name: str, value: Any) -> np.ndarray:
    """Values that sort, such as the names of classes, groups or folds."""
    if has_masked_entries(value):
        raise ValueError(f"{name} has masked entries, which are missing labels")
    labels = np.asarray(value)
    is_text = labels.dtype.kind in "SU"
    # Among strings in a list, NumPy writes NaN as "nan".
    if labels.dtype.kind in "OT" or (is_text and not isinstance(value, np.ndarray)):
        items = np.asarray(value, dtype=object)
        is_missing = any(map(_is_missing, items.flat))
        labels = labels if is_text or is_missing else np.array(items.tolist())
    else:
        is_missing = labels.dtype.kind not in "SUbiu" and bool(np.any(labels != labels))
    if is_missing:
        raise ValueError(f"{name} contains NaN or missing labels")
    for word in _SPELLINGS_OF_MISSING if labels.dtype.kind == "U" else ():
        if (labels == word).any():
            warn_caller(f"{name} has the label {word!r}, which may stand for a missing one, but counts as a label")
    return labels
