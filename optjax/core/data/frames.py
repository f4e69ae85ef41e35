"""The labels of frames and series. Data are read by position, so labels that say otherwise are refused.

A module keeps those of its arguments beside its fields. Like a problem's analysis they are no part of the pytree, so
they never cause a compilation, and a JAX transformation drops them.
"""

import inspect
import itertools
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from optjax.core.data.tables import as_table, column_labels, row_labels

T = TypeVar("T")
KEY = "labelled axes"  # in a module's __dict__, where no field can have this name
_OF_SAMPLES = "A", "y", "data", "sample_weight", "matrix"  # the arguments of a loss that have a row for each


class Axis(NamedTuple):
    owner: str  # the argument's name
    labels: Any
    role: str  # "rows" for samples or constraints, "columns" of a frame, or "entries" of a series on its own
    is_inherited: bool = False

    def __str__(self) -> str:
        return f"the {'columns' if self.role == 'columns' else 'index'} of {self.owner}"


def axes_of(name: str, value: Any) -> Iterator[Axis]:
    if hasattr(type(value), "_leaf_names"):
        yield from (axis._replace(is_inherited=True) for axis in vars(value).get(KEY, ()))
    elif type(value) in (list, tuple, dict):
        if value and (isinstance(value, dict) or not isinstance(value[0], numbers.Number | str)):
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                yield from axes_of(f"{name}[{key!r}]", item)
    elif (table := as_table(value)) is not None:
        rows, columns = row_labels(table), column_labels(value, table)
        if rows is not None and hasattr(value, "index"):
            yield Axis(name, rows, "entries" if columns is None else "rows")
        if columns is not None:
            yield Axis(name, columns, "columns")


def _are_equal(a: Any, b: Any) -> bool:
    if hasattr(a, "equals") and hasattr(b, "equals") and a.equals(b):  # quick, and NaN is equal to itself
        return True
    return list(a) == list(b)


def _mismatch(first: Axis, second: Axis) -> ValueError:
    pairs = enumerate(zip(first.labels, second.labels, strict=True))
    place, (one, other) = next((place, pair) for place, pair in pairs if pair[0] != pair[1])
    how = "the same labels in different orders" if set(first.labels) == set(second.labels) else "different labels"
    return ValueError(
        f"{first} and {second} have {how}: {one!r} and {other!r} at position {place}. Align them with .align, .loc "
        "or .reindex, or drop the labels with .to_numpy() if they are meant to be paired by position"
    )


def _are_mixed_up(a: Axis, b: Axis) -> bool:
    """Whether two axes that differ are plainly meant as one."""
    if isinstance(a.labels[0], str) and "columns" in (a.role, b.role) and "rows" not in (a.role, b.role):
        return not set(a.labels).isdisjoint(b.labels)
    return b.labels[0] in a.labels and set(a.labels) == set(b.labels)


def require_same_rows(**arguments: Any) -> None:
    """For arguments whose rows are paired. Those with other lengths are left to the checks of their shapes."""
    require_same_rows_as((), **arguments)


def require_same_rows_as(known: Iterable[Axis], **arguments: Any) -> None:
    """The same, also beside the samples of a problem with the `known` axes."""
    rows = [axis for axis in known if axis.owner.startswith(_OF_SAMPLES) and axis.role != "columns"][:1]
    for name, value in arguments.items():
        found = [axis for axis in axes_of(name, value) if axis.role != "columns"]
        is_combination = len(found) > 1 and found[0].is_inherited  # a stack or a product has rows of its own
        rows += [] if is_combination else found
    for first, second in itertools.pairwise(rows):
        if len(first.labels) == len(second.labels) and not _are_equal(first.labels, second.labels):
            raise _mismatch(first, second)


def _are_compared(a: Axis, b: Axis) -> bool:
    if len(a.labels) != len(b.labels) or (a.is_inherited and b.is_inherited and "rows" in (a.role, b.role)):
        return False
    if a.owner == b.owner == "matrix":  # whatever takes the operator knows if its rows and columns are alike
        return a.role == b.role
    # A square frame may have the numbers of its shuffled rows as its columns too, by chance.
    return {a.role, b.role} != {"rows", "columns"} or isinstance(a.labels[0], str)


def aligned(arguments: Mapping[str, Any], known: Iterable[Axis] = ()) -> tuple[Axis, ...]:
    """The distinct axes of the arguments, or an error if two that are meant as one differ."""
    kept = list(known)
    found = itertools.chain.from_iterable(itertools.starmap(axes_of, arguments.items()))
    for axis in sorted(found, key=lambda axis: axis.role == "entries"):
        for other in (other for other in kept if len(axis.labels) and _are_compared(other, axis)):
            if _are_equal(other.labels, axis.labels):
                if axis.role in (other.role, "entries"):
                    break
            elif _are_mixed_up(other, axis):
                raise _mismatch(other, axis)
        else:
            kept.append(axis)
    return tuple(kept)


def axes_of_call(fn: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Axis, ...]:
    """`aligned` for the arguments of a method."""
    if not any(True for value in (*args, *kwargs.values()) for _ in axes_of("", value)):
        return ()
    return aligned(inspect.signature(fn).bind(None, *args, **kwargs).arguments)


def check_entries(module: Any, name: str, point: Any) -> None:
    """Refuse a `point` that is a series with the labels of the module's data in another order."""
    if known := vars(module).get(KEY):
        aligned({name: point}, known)


def column_names(module: Any, owner: str = "") -> tuple[Any, ...] | None:
    """Those of the first frame that `module` was made from, or of the argument named `owner`."""
    columns = (axis for axis in vars(module).get(KEY, ()) if axis.role == "columns" and owner in ("", axis.owner))
    return next((tuple(axis.labels) for axis in columns), None)


def with_axes_of(module: T, **arguments: Any) -> T:
    """`module` as if it had been made from these arguments, and not from their numbers alone."""
    return module._replace(**{KEY: axes}) if (axes := aligned(arguments)) else module  # type: ignore[attr-defined]


def with_column_names(module: T, names: tuple[Any, ...] | None) -> T:
    return module if names is None else module._replace(**{KEY: (Axis("A", names, "columns"),)})  # type: ignore[attr-defined]


def in_model_order(names: tuple[Any, ...] | None, samples: Any) -> Any:
    """New `samples` with the columns that a model was made with, if both have names."""
    table: Any = None if names is None else as_table(samples)
    given = None if table is None else column_labels(samples, table)
    if names is None or given is None or given == names:
        return samples
    places = {name: place for place, name in enumerate(given)}
    by_position = "or pass A.to_numpy() if its columns are in the model's order"
    if missing := [name for name in names if name not in places]:
        more = f" and {len(missing) - 1} more" * (len(missing) > 1)
        raise ValueError(
            f"A lacks the column {missing[0]!r}{more}, which the model was made with. Add it, {by_position}"
        )
    wanted = set(names)
    if len(wanted) < len(names) or sum(name in wanted for name in given) > len(names):
        raise ValueError(f"the columns of A cannot be matched by name, since a name is repeated. Rename, {by_position}")
    return table[:, [places[name] for name in names]].to_native()
