"""Reading numbers and labels into NumPy arrays, with nothing missing and nothing rounded."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from optjax.core.data.tables import as_table, has_nulls, numbers_in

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
    table = as_table(value)
    given = value if table is None else numbers_in(name, table)
    try:
        array = np.asarray(given)
        if array.dtype == object and value is not None:
            array = _from_objects(array)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biu" and not jnp.issubdtype(array.dtype, jnp.inexact):
        raise TypeError(f"{name} must hold numbers, got {type(value).__name__} of dtype {array.dtype}")
    return array


def _from_objects(array: np.ndarray) -> np.ndarray:
    try:
        return array.astype(float)
    except TypeError:  # pandas' NA is no float
        return np.where(np.vectorize(_is_missing, [bool])(array), np.nan, array).astype(float)


def _is_missing(label: Any) -> bool:
    differs = label != label  # pandas' NA answers with itself
    return label is None or not isinstance(differs, bool | np.bool_) or bool(differs)


def read_labels(name: str, value: Any) -> np.ndarray:
    """Values that sort, such as the names of classes, groups or folds."""
    if has_masked_entries(value):
        raise ValueError(f"{name} has masked entries, which are missing labels")
    if (table := as_table(value)) is not None:
        if has_nulls(table):
            raise ValueError(f"{name} contains NaN or missing labels")
        value = table.to_numpy()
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
            raise ValueError(
                f"{name} has the label {word!r}, which is how missing labels are written as text. "
                "Drop those samples, or rename it if it is a true label"
            )
    return labels
