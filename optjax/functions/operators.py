"""Gives every function `+`, `*`, `/` and `conjugate`."""

from optjax.functions.algebra import Conjugate, Scaled
from optjax.functions.base import Function
from optjax.functions.sums import add


def conjugate(self: Function) -> Function:
    """The function `v ↦ sup ⟨v, x⟩ - f(x)`."""
    if not self.has_conjugate:
        raise TypeError(f"{type(self).__name__} has no known conjugate")
    return Conjugate(self)


Function.conjugate, Function.__add__ = conjugate, add
Function.__mul__ = Function.__rmul__ = lambda self, factor: Scaled(factor, self)
Function.__radd__ = lambda self, other: add(other, self)  # type: ignore[attr-defined]
Function.__truediv__ = lambda self, divisor: self * (1 / divisor)  # type: ignore[operator]
