"""The frames and series of pandas, polars and Arrow, all through narwhals."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import is_pandas_like_dataframe, is_polars_lazyframe
from narwhals.exceptions import DuplicateError

_WITHOUT_TABLES = "builtins", "numpy", "jax", "jaxlib", "optjax"  # asking narwhals takes as long as a small solve
_HOMES = "pandas", "pyarrow"  # whose bare arrays, indexes and batches narwhals takes only by way of a series or a table


def as_table(value: Any) -> Any:
    """A narwhals frame or series, or None if `value` is neither."""
    home: Any = type(value).__module__.partition(".")[0]
    if home in _WITHOUT_TABLES:
        return None
    if is_polars_lazyframe(value):
        raise TypeError("a lazy frame holds no data yet: call .collect() on it")
    try:
        table = nw.from_native(value, eager_only=True, allow_series=True, pass_through=True)
    except DuplicateError:
        if not is_pandas_like_dataframe(value):
            raise
        return as_table(value.set_axis(range(value.shape[1]), axis=1))  # as `concat` of unnamed columns leaves them
    if isinstance(table, nw.DataFrame | nw.Series):
        return table
    if home in _HOMES and hasattr(value, "num_columns"):
        return nw.from_arrow(value, backend=home)
    return nw.new_series("", value, backend=home) if home in _HOMES and hasattr(value, "take") else None


def _as_frame(table: Any) -> Any:
    return table.alias("").to_frame() if isinstance(table, nw.Series) else table


def row_labels(table: Any) -> Any:
    """The index, which only pandas has."""
    return nw.maybe_get_index(table)


def column_labels(value: Any, table: Any) -> tuple[Any, ...] | None:
    if isinstance(table, nw.Series):
        return None
    return tuple(value.columns if is_pandas_like_dataframe(value) else table.columns)


def has_nulls(table: Any) -> bool:
    return any(_as_frame(table).null_count().row(0))


def numbers_in(name: str, table: Any) -> np.ndarray:
    """With NaN for nulls. Categories and dates are refused, since their codes are no measurements."""
    for column, dtype in _as_frame(table).schema.items():
        where = name if isinstance(table, nw.Series) else f"the column {column!r} of {name}"
        if isinstance(dtype, nw.Categorical | nw.Enum):
            raise ValueError(
                f"{where} holds categories, which are no numbers. Give each a column of its own, as get_dummies or "
                "to_dummies does, or cast it to a numeric type if its values are measurements"
            )
        if dtype.is_temporal():
            raise ValueError(f"{where} holds dates or times: turn them into numbers, such as days since the first")
    return table.to_numpy()
