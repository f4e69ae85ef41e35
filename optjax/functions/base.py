"""The function protocol: what a loss, a penalty or a set can offer."""

import functools
import importlib
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.checks import as_parameter, as_point, per_entry
from optjax.core.module import Module, modules_in
from optjax.core.tree import PyTree, Scalar

# How many roundings a point may be away from a set and still count as inside.
ROUNDING = 64


def _takes_point(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapper(self: Any, x: PyTree) -> Any:
        return method(self, as_point(x))

    return wrapper


def _maps_point(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> PyTree:
        (given,) = (*args, *kwargs.values())
        point = as_point(given)
        return tree.cast_like(method(self, point), point)

    return wrapper


def _is_prox(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapper(self: Any, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x = as_point(x)
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(step)):
            step = as_parameter("step", step)
        if not is_scalar(step):
            if not self.takes_entry_steps:
                raise ValueError(f"{type(self).__name__} is not separable, so its prox needs a scalar step")
            per_entry("step", step, x)
        return tree.cast_like(method(self, x, step), x)

    return wrapper


def is_scalar(step: PyTree) -> bool:
    return isinstance(step, float | int | jax.Array) and jnp.ndim(step) == 0


_WRAPPERS = {
    "__call__": _takes_point,
    "contains": _takes_point,
    "project": _maps_point,
    "lmo": _maps_point,
    "prox": _is_prox,
}


class Function(Module):
    """A real-valued function of a pytree: the base of every loss, penalty and set.

    Subclass it with annotated fields for its numbers, and define `__call__`. To serve as a penalty it
    also needs `prox`; with `conjugate` as well, solves that use it get a duality gap. Inputs arrive as
    floating-point JAX arrays. Two class attributes describe it:

    - `smooth`: it has a gradient everywhere in its domain. True unless you say otherwise.
    - `separable`: it is a sum over entries, and `prox` takes a step for each. False unless you say so.

    >>> class Ridge(optjax.Function):
    ...     lam: float
    ...     def __call__(self, x):
    ...         return self.lam * jnp.sum(x**2) / 2
    ...     def prox(self, x, step=1.0):
    ...         return x / (1 + step * self.lam)
    >>> print(Ridge(1.0).prox([2, 4]))
    [1. 2.]
    """

    # Makes NumPy leave `np.float64(2) * f` to __rmul__.
    __array_ufunc__ = None
    # Whether a linear or logarithmic term may put 0 outside the conjugate's domain.
    _tilted = False
    convex = True
    # Whether its numbers may make it concave somewhere, although it has a conjugate when they do not.
    _may_be_concave = False
    # Whether it is 0 throughout its domain.
    is_indicator = False
    # The roundings of its size by which the prox may leave x outside the domain, if that is more than a few.
    _prox_roundings = 0
    # If not, 0 stands in for the value.
    _knows_value = True
    # The fields in which the function is jointly linear, so that `c * f` is a function of the same class.
    linear_in: ClassVar[tuple[str, ...]] = ()
    # Terms that merge with anything do so last.
    merge_order = 0

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, wrap in _WRAPPERS.items():
            if name in vars(cls):
                setattr(cls, name, wrap(vars(cls)[name]))

    def __call__(self, x: PyTree) -> Array:
        """The value at `x`; `inf` outside the domain."""
        raise NotImplementedError(f"{type(self).__name__} does not define its value, __call__")

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        """The minimiser of `f(p) + ‖p - x‖² / (2 step)`."""
        raise TypeError(f"{type(self).__name__} has no closed-form prox")

    def conjugate(self) -> "Function":
        """The function `v ↦ sup ⟨v, x⟩ - f(x)`."""
        if not self.has_conjugate:
            raise TypeError(f"{type(self).__name__} has no known conjugate")
        return _sibling("algebra").Conjugate(self)

    def __add__(self, other: Any) -> "Function":
        return _sibling("sums").add(self, other)

    def __radd__(self, other: Any) -> "Function":
        return _sibling("sums").add(other, self)

    def __mul__(self, factor: Scalar) -> "Function":
        return _sibling("algebra").Scaled(factor, self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Scalar) -> "Function":
        return self * (1 / divisor)

    # Abilities.

    @property
    def smooth(self) -> bool:
        return True

    @property
    def separable(self) -> bool:
        return False

    @property
    def is_quadratic(self) -> bool:
        """Whether the Hessian is constant."""
        return False

    @property
    def takes_entry_steps(self) -> bool:
        return self.separable

    @property
    def has_prox(self) -> bool:
        return self._defines("prox")

    @property
    def has_conjugate(self) -> bool:
        return self._defines("conjugate") or self._defines("conjugate_value")

    def _defines(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Function, method)

    def x_template(self) -> PyTree | None:
        """The shapes and dtypes of `x`, where the function's data fix them."""
        return None

    def has_empty_domain(self) -> Any:
        """Whether this function's own parameters leave it no domain."""
        return False

    # As a penalty.

    def value_inside(self, x: PyTree) -> Array:
        """The value at a point known to be in the domain, which spares sets their membership test."""
        return self(x)

    def prox_and_value(self, x: PyTree, step: PyTree) -> tuple[PyTree, Array]:
        point = self.prox(x, step)
        return point, self.value_inside(point)

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        """`x - prox(x, step)`. Override it where the subtraction can be avoided."""
        return tree.sub(x, self.prox(x, step))

    def admissible_steps(self, steps: PyTree) -> PyTree:
        """The largest steps below the given per-entry ones that `prox` takes in closed form."""
        return steps if self.separable else -tree.largest(tree.neg(steps))

    def enter_domain(self, x: PyTree) -> PyTree:
        """`x` if it is in the domain, else a nearby point that is."""
        return tree.select(jnp.isfinite(self(x)), x, self.prox(x, 1.0))

    def summands(self) -> list["Function"]:
        """The simplest terms that add up to this function."""
        return [self]

    def rescaled(self, factor: Scalar) -> "Function":
        times = lambda name: tree.tmap(lambda weight: weight * factor, getattr(self, name))
        return self._replace(**{name: times(name) for name in self.linear_in}) if self.linear_in else self * factor

    def merged_with(self, other: "Function") -> "Function | None":
        """`self + other` as a function with a prox, if one is known."""
        return None

    # As a loss: f(x) = outer(image(x)) with a linear image, which solvers carry along with x.

    def linear_map(self, x: PyTree) -> PyTree:
        return x

    def outer_function(self) -> "Function":
        return self

    def linear_adjoint(self, slope: PyTree, x: PyTree) -> PyTree:
        """The adjoint of `linear_map`, with the structure and dtypes of `x`."""
        return slope

    def linear_column(self, index: Array, x: PyTree) -> PyTree:
        """The image of the unit vector at `index` of `tree.ravel(x)`: for a linear model, one column."""
        entries, unravel = tree.ravel(x)
        return self.linear_map(unravel((jnp.arange(entries.size) == index).astype(entries.dtype)))

    def hessian_diagonal(self, x: PyTree) -> PyTree | None:
        """Per-entry numbers proportional to the typical curvature along each entry, where known."""
        return None

    def null_loss(self, x: PyTree) -> Array | None:
        """The size of objective that the data suggest, for judging an optimum of zero."""
        return None

    def _balance(self, slope: PyTree, x: PyTree, g: "Function") -> PyTree:
        """A nearby dual point that meets the condition of an intercept which `g` leaves free."""
        return slope

    # Duality. The conjugate comes apart into its domain and its value there.

    def conjugate_value(self, v: PyTree) -> Array:
        """The conjugate at a point of its domain."""
        return self.conjugate()(v)

    def conjugate_project(self, v: PyTree) -> PyTree:
        """The nearest point in the closure of the conjugate's domain."""
        if not self._defines("conjugate") or not (conjugate := self.conjugate()).has_prox:
            return v
        return conjugate.enter_domain(v)

    def conjugate_gauge(self, v: PyTree) -> Array:
        """A number `t` such that `v / max(1, t)` is in the conjugate's domain; `inf` if there is none."""
        if self._defines("conjugate"):
            return _least_divisor(self._is_dual_feasible, v)
        outside = tree.largest(tree.tmap(lambda a, b: jnp.abs(a - b), v, self.conjugate_project(v)))
        slack = ROUNDING * tree.epsilon(v) * tree.largest(tree.tmap(jnp.abs, v))
        return jnp.where(outside <= slack, 0, jnp.inf).astype(outside.dtype)

    def _is_dual_feasible(self, v: PyTree) -> Array:
        # A set's own test of membership is lenient enough to understate a gap.
        sizes = tree.tmap(jnp.abs, v)
        sizes = sizes if self.separable else tree.spread(tree.largest(sizes), v)
        near = lambda a, b, size: jnp.abs(a - b) <= 4 * tree.epsilon(v) * size
        return tree.every(tree.tmap(near, v, self.conjugate_project(v), sizes)) & jnp.isfinite(self.conjugate_value(v))

    def fenchel_gap(self, x: PyTree, v: PyTree) -> Array:
        """`f(x) + f*(v) - ⟨x, v⟩`, for `x` and `v` in their domains."""
        return self.value_inside(x) + self.conjugate_value(v) - tree.vdot(x, v)


def _least_divisor(holds: Callable[[PyTree], Array], v: PyTree) -> Array:
    """Nearly the least `t ≥ 1` for which `v / t` is in a convex set, by bisection on `log(t - 1)`; `inf` if none is."""
    reach = jnp.asarray(-math.log(tree.epsilon(v)) + 1, tree.real_dtype(v))  # at -reach, t rounds to 1

    def halve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        low, high, trial, _ = carry
        inside = holds(tree.divide(v, 1 + jnp.exp(trial)))
        low, high = jnp.where(inside, low, trial), jnp.where(inside, trial, high)
        return low, high, (low + jnp.minimum(high, reach)) / 2, jnp.minimum(high, reach) - low

    # This width leaves t - 1, and so the gap, at most 3% too large.
    high = jax.lax.while_loop(lambda carry: carry[3] > 0.03, halve, (-reach, reach + jnp.inf, -reach, reach))[1]
    return 1 + jnp.exp(high)


def _sibling(module: str) -> Any:
    # The operators return subclasses of Function, which cannot be imported before it exists.
    return importlib.import_module(f"optjax.functions.{module}")


def is_convex(f: Function) -> bool:
    """False if any part of `f` is known not to be convex."""
    return all(getattr(part, "convex", True) for part in modules_in(f))


def knows_value(parts: Any) -> bool:
    """False if any function in `parts` has a prox but no value."""
    return all(getattr(part, "_knows_value", True) for part in modules_in(parts))
