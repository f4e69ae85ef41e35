"""The labels of pandas objects. Data are read by position, so labels only give names, and warn of a mix-up.

A module keeps those of its arguments beside its fields. Like a problem's analysis they are no part of the pytree, so
they never cause a compilation, and a JAX transformation drops them.
"""

import functools
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from optjax.core.warning import warn_caller

T = TypeVar("T")
KEY = "labelled axes"  # in a module's __dict__, where no field can have this name


class Axis(NamedTuple):
    owner: str  # the argument's name
    labels: Any
    role: str  # "rows" for samples or constraints, "columns" of a frame, or "entries" of a series on its own
    is_inherited: bool = False

    def __str__(self) -> str:
        return f"the {'columns' if self.role == 'columns' else 'index'} of {self.owner}"


@functools.lru_cache(maxsize=512)
def _kind(cls: type) -> str:
    if hasattr(cls, "_leaf_names"):
        return "module"
    if hasattr(cls, "reindex"):
        return "pandas"
    if hasattr(cls, "columns") and hasattr(cls, "shape"):
        return "table"
    return "container" if cls in (list, tuple, dict) else ""


def axes_of(name: str, value: Any) -> Iterator[Axis]:
    kind = _kind(type(value))  # type: ignore[arg-type]
    if kind == "module":
        yield from (axis._replace(is_inherited=True) for axis in vars(value).get(KEY, ()))
    elif kind == "pandas" and hasattr(value, "index"):
        is_frame = value.ndim == 2
        yield Axis(name, value.index, "rows" if is_frame else "entries")
        yield from [Axis(name, value.columns, "columns")] if is_frame else ()
    elif kind == "table" and all(isinstance(column, str) for column in value.columns):
        yield Axis(name, tuple(value.columns), "columns")
    elif kind == "container" and value and not isinstance(next(iter(value)), float | int):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from axes_of(f"{name}[{key!r}]", item)


def _are_equal(a: Any, b: Any) -> bool:
    return a.equals(b) if hasattr(a, "equals") and hasattr(b, "equals") else list(a) == list(b)


def _are_compared(a: Axis, b: Axis) -> bool:
    if len(a.labels) != len(b.labels) or (a.is_inherited and b.is_inherited and "rows" in (a.role, b.role)):
        return False
    if a.owner == b.owner == "matrix":  # whatever takes the operator knows if its rows and columns are alike
        return a.role == b.role
    # A square frame may have the numbers of its shuffled rows as its columns too, by chance.
    return {a.role, b.role} != {"rows", "columns"} or isinstance(a.labels[0], str)


def aligned(arguments: Mapping[str, Any], known: Iterable[Axis] = ()) -> tuple[Axis, ...]:
    """The distinct axes of the arguments, with a warning if two have the same labels in different orders."""
    kept = list(known)
    found = itertools.chain.from_iterable(itertools.starmap(axes_of, arguments.items()))
    for axis in sorted(found, key=lambda axis: axis.role == "entries"):
        for other in (other for other in kept if len(axis.labels) and _are_compared(other, axis)):
            if _are_equal(other.labels, axis.labels):
                if axis.role in (other.role, "entries"):
                    break
            elif axis.labels[0] in other.labels and set(axis.labels) == set(other.labels):
                warn_caller(
                    f"{other} and {axis} have the same labels in different orders, but data are read by position. "
                    "Put them in one order with .loc or .reindex, or pass .to_numpy() if the positions are right."
                )
                break
        else:
            kept.append(axis)
    return tuple(kept)


def axes_of_call(fn: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Axis, ...]:
    """`aligned` for the arguments of a method."""
    if not any(True for value in (*args, *kwargs.values()) if _kind(type(value)) for _ in axes_of("", value)):  # type: ignore[arg-type]
        return ()
    return aligned(inspect.signature(fn).bind(None, *args, **kwargs).arguments)


def check_entries(module: Any, name: str, point: Any) -> None:
    """Warn if `point` is a series with the labels of the module's data in another order."""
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


def check_columns(names: tuple[Any, ...] | None, samples: Any) -> None:
    """Warn if new `samples` have other columns than a model was made with."""
    given = next((tuple(axis.labels) for axis in axes_of("A", samples) if axis.role == "columns"), None)
    if names is not None and given is not None and given != names:
        new, old = next((new, old) for new, old in zip(given, names, strict=True) if new != old)
        warn_caller(
            f"A has the column {new!r} where the model was made with {old!r}, and columns are read by position. "
            "Select them with A[list(model.feature_names)], or pass .to_numpy() if the positions are right."
        )
