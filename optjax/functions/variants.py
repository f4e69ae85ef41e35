"""A subclass that rewrites a formula of a built-in function, whose shortcuts hold for the old formula alone."""

from typing import Any

from optjax.core import Array, PyTree, overrides
from optjax.core.module import built_in_base
from optjax.functions.base import Function, forwards
from optjax.functions.rows import OnRows

_BASES = ("optjax.functions.base", "optjax.functions.protocols", "optjax.sets.base")  # which assume no formula


def _rewrites(f: Function, *names: str) -> bool:
    parent = built_in_base(type(f))
    return parent.__module__ not in _BASES and overrides(f, parent, *(name for name in names if hasattr(parent, name)))


@forwards("f", "smooth separable is_indicator", "x_template conjugate")
class AsWritten(Function):
    """`f` through its formulas and its own attributes, and nothing else that it inherits."""

    f: Any
    # A smooth function can do without a prox, so an inherited one need not be trusted.
    has_prox = property(lambda self: self.f.has_prox and (_rewrites(self.f, "prox") or not self.smooth))
    has_conjugate = property(lambda self: _rewrites(self.f, "conjugate") or self._is_same and self.f.has_conjugate)
    block_labels = property(lambda self: _rewrites(self.f, "block_labels") and self.f.block_labels)
    _is_same = property(lambda self: not _rewrites(self.f, "__call__", "project"))

    def __call__(self, x: PyTree) -> Array:
        return self.f(x)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.f.prox(x, step)

    def value_inside(self, x: PyTree) -> Array:
        return self.f.value_inside(x) if self.is_indicator else self.f(x)

    def restricted(self, x: Array, rows: Array | None) -> Function:
        return self if rows is None else OnRows.of(self, x, rows)

    def __getattr__(self, name: str) -> Any:
        is_formula = name in ("project", "contains", "lmo", "approximate_lmo", "has_lmo", "offset_size")
        if name == "f" or name.startswith("_") or (hasattr(built_in_base(type(self.f)), name) and not is_formula):
            raise AttributeError(name)
        return getattr(self.f, name)

    def __repr__(self) -> str:
        return repr(self.f)


def as_written(f: Function) -> Any:
    return AsWritten(f) if _rewrites(f, "__call__", "prox", "project") else f
