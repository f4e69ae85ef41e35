"""The immutable pytree that every function, problem, solver and state is made of."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import jax
import numpy as np

from optjax.core.data import frames
from optjax.core.modes import lenient

T = TypeVar("T")
_OPERATORS = "__init__", "__call__", "__matmul__", "__add__", "__mul__", "__rmul__", "__getitem__", "__eq__", "__ne__"
_MOST_SHOWN = 8  # items of a list, so that a repr stays on one line


def static(**options: Any) -> Any:
    """Declare a field of a `Module` that is part of the structure, not a leaf. Its value must be hashable.

    Args:
        **options: the keyword arguments of `dataclasses.field`, such as `default`.

    Returns:
        The field, to assign in the body of the class.

    Example:
        >>> import jax
        >>> import optjax
        >>> class Power(optjax.Module):
        ...     scale: float
        ...     degree: int = optjax.static(default=2)
        >>> jax.tree.leaves(Power(0.5))
        [0.5]
    """
    return dataclasses.field(metadata={"static": True}, **options)


def is_built_in(cls: type) -> bool:
    return cls.__module__.startswith("optjax.")


class SealedAfterInit(type):
    def __init__(cls, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name, member in list(vars(cls).items()):
            is_public = name in _OPERATORS or not name.startswith("_")
            if is_public and inspect.isfunction(member) and is_built_in(cls):
                setattr(cls, name, lenient(member))

    @property
    def __signature__(cls) -> inspect.Signature:
        """For `help` and notebooks, which would otherwise show the arguments of `__call__` below."""
        init = cls.__init__  # type: ignore[misc]
        parameters = [*inspect.signature(init).parameters.values()][1:] if inspect.isfunction(init) else []
        return inspect.Signature(parameters)

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        instance = super().__call__(*args, **kwargs)
        undeclared = vars(instance).keys() - {*instance._leaf_names, *instance._static_names}
        if undeclared:
            raise TypeError(
                f"{cls.__name__} sets {sorted(undeclared)} without declaring it: annotate every field in the class body"
            )
        if cls._keeps_labels and (axes := frames.axes_of_call(cls.__init__, args, kwargs)):  # type: ignore
            vars(instance)[frames.KEY] = axes
        vars(instance)["_sealed"] = True
        return instance


class Module(metaclass=SealedAfterInit):
    """An immutable dataclass and pytree: the base of every function, operator, problem, solver and state.

    Annotated fields are its children unless marked `static()`.

    Example:
        >>> import jax
        >>> import optjax
        >>> class Line(optjax.Module):
        ...     slope: float
        ...     offset: float
        >>> jax.tree.map(lambda leaf: 2 * leaf, Line(1.0, 3.0))
        Line(slope=2, offset=6)
    """

    _leaf_names: ClassVar[tuple[str, ...]] = ()
    _static_names: ClassVar[tuple[str, ...]] = ()
    _keeps_labels: ClassVar[bool] = False  # those of its pandas arguments

    if TYPE_CHECKING:  # a subclass with no __init__ of its own gets one from its fields

        def __init__(self, *args: Any, **kwargs: Any) -> None: ...

    def __init_subclass__(cls, keeps_labels: bool = False) -> None:
        cls._keeps_labels |= keeps_labels
        generate_init = "__init__" not in vars(cls) and bool(inspect.get_annotations(cls))
        for name, kind in inspect.get_annotations(cls).items():  # an ability of the base is no default for a field
            if name not in (*vars(cls), *cls._leaf_names, *cls._static_names) and "ClassVar" not in str(kind):
                setattr(cls, name, dataclasses.field())
        dataclasses.dataclass(cls, init=generate_init, eq=False, repr=False)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        cls._leaf_names = tuple(f.name for f in fields if not f.metadata.get("static"))
        cls._static_names = tuple(f.name for f in fields if f.metadata.get("static"))
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten_with_keys, cls._unflatten, cls._flatten)

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(self, n) for n in self._leaf_names], tuple(getattr(self, n) for n in self._static_names)

    def _flatten_with_keys(self) -> tuple[list[Any], tuple[Any, ...]]:
        children, statics = self._flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, self._leaf_names), children, strict=True)), statics

    @classmethod
    def _unflatten(cls, statics: Any, children: Any) -> Self:
        # JAX rebuilds trees around placeholders, so the checks in __init__ must not run.
        instance = object.__new__(cls)
        values = zip(cls._leaf_names + cls._static_names, (*children, *statics), strict=True)
        vars(instance).update(values, _sealed=True)
        return instance

    def __setattr__(self, name: str, value: Any) -> None:
        if "_sealed" in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable: build a new one to change {name}")
        vars(self)[name] = value

    def _replace(self, **changes: Any) -> Self:
        instance = object.__new__(type(self))
        vars(instance).update(vars(self), **changes)
        return instance

    def __repr__(self) -> str:
        names = [f.name for f in dataclasses.fields(self) if f.repr]  # type: ignore[arg-type]
        shown = (f"{n}={brief(getattr(self, n))}" for n in names if getattr(self, n) is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


def brief(value: Any) -> str:
    """A one-line description: scalars by value, arrays by dtype and shape."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        if value.ndim or isinstance(value, jax.core.Tracer) or not jax.numpy.issubdtype(value.dtype, np.number):
            return f"{value.dtype}[{','.join(map(str, value.shape))}]"
        value = value.item()
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {brief(item)}" for key, item in value.items()) + "}"
    if isinstance(value, tuple | list):
        return "(" + ", ".join([*map(brief, value[:_MOST_SHOWN]), *["..."] * (len(value) > _MOST_SHOWN)]) + ")"
    return repr(value)


def modules_in(tree: Any) -> Iterator[Module]:
    """Every module in `tree`, at any depth."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Module)):
        if isinstance(node, Module):
            yield node
            yield from modules_in(node._flatten()[0])


def substitute(tree: T, kind: type, change: Callable[[Any], Any]) -> T:
    """`tree` with `change` applied to each outermost node of the given kind."""
    matches = lambda node: isinstance(node, kind)
    return jax.tree.map(lambda node: change(node) if matches(node) else node, tree, is_leaf=matches)


class ByIdentity:
    """Makes any object a static field: hashable, and equal only to itself."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.target is self.target


def overrides(instance: Any, base: type, *names: str) -> bool:
    """Whether the class of `instance` has its own form of any of these methods of `base`."""
    return any(getattr(type(instance), name) is not getattr(base, name) for name in names)


def built_in_base(cls: type) -> type:
    """The nearest class of the package that `cls` derives from; `cls` itself if it is one."""
    return next(base for base in cls.__mro__ if is_built_in(base))
