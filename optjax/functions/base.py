"""The function protocol: what a loss, a penalty or a set can offer."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, overrides, rounding, tree
from optjax.core.autodiff import adjoint_of
from optjax.core.checks import as_parameter, as_point, is_traced, per_entry
from optjax.core.groups import Groups, Partition, least_in_parts
from optjax.core.meshes.manual import per_device
from optjax.core.module import Module, is_built_in, modules_in
from optjax.linops.base import LinearOperator

_BISECTION_WIDTH = 0.03  # leaves a gauge's excess over 1, and so the gap, at most 3% too large
F = TypeVar("F", bound="Function")
_SHARPENINGS = 4  # each gains half the digits, so these reach a force far below any that a solver can follow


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
        x, step = as_point(x), step if is_traced(step) else as_parameter("step", step)
        if not is_scalar(step):
            if not (self.takes_entry_steps or has_known_blocks(self)):
                raise ValueError(f"{type(self).__name__} is not separable, so its prox needs a scalar step")
            per_entry("step", step, x)
        return tree.cast_like(method(self, x, step), x)

    return wrapper


def is_scalar(step: PyTree) -> bool:
    return isinstance(step, float | int | jax.Array) and jnp.ndim(step) == 0


_WRAPPERS = dict(__call__=_takes_point, contains=_takes_point, project=_maps_point, lmo=_maps_point, prox=_is_prox)


class Caveats(NamedTuple):
    """What the stopping tests must allow for, in any function that holds this one."""

    tilted: bool = False  # a linear or logarithmic term may put 0 outside the conjugate's domain
    may_be_concave: bool = False  # for some of its numbers, although it has a conjugate for the others
    has_constant: bool = False  # its least value is not 0
    lacks_value: bool = False  # it has only a prox, and 0 stands in for the value
    inferred: bool = False  # its abilities were read from a callable's trace
    prox_roundings: int = 0  # by which the prox may leave x outside the domain, if that is more than a few
    may_refuse: bool = False  # its prox is NaN where the dtype has too few digits for it


class Function(Module, keeps_labels=True):
    """A real-valued function of a pytree: the base of every loss, penalty and set.

    Subclass it with annotated fields for its numbers, and define `__call__`. To serve as a penalty it also needs
    `prox`; with `conjugate` as well, solves that use it get a duality gap. Inputs arrive as floating-point JAX arrays.
    Three class attributes describe it:

    - `smooth`: it has a gradient everywhere in its domain. True unless you say otherwise.
    - `separable`: it is a sum over entries, and `prox` takes a step for each. False unless you say so.
    - `convex`: True unless you say otherwise.

    Solvers ask a function only what is listed here. Every other method has a default that follows from these, and may
    be overridden with a quicker or more accurate form.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> class Ridge(optjax.Function):
        ...     lam: float
        ...     def __call__(self, x):
        ...         return self.lam * jnp.sum(x**2) / 2
        ...     def prox(self, x, step=1.0):
        ...         return x / (1 + step * self.lam)
        >>> print(Ridge(1.0).prox([2, 4]))
        [1. 2.]
    """

    __array_ufunc__ = None  # makes NumPy leave `np.float64(2) * f` to __rmul__
    _caveats = Caveats()
    convex = True
    is_homogeneous = False  # f(cx) = c·f(x) for c > 0, as for a norm; `conjugate_gauge` must then be exact
    # For a sum over blocks, a method: the block of each entry or row of x, numbered from 0.
    block_labels = cast(Any, None)  # an annotation would reorder the fields of a subclass that has one so named
    # Their results are subclasses, so `operators` supplies them.
    __add__: ClassVar[Callable[..., "Function"]]
    __mul__: ClassVar[Callable[..., "Function"]]
    __rmul__: ClassVar[Callable[..., "Function"]]
    conjugate: ClassVar[Callable[..., "Function"]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in _WRAPPERS.keys() & vars(cls).keys():
            method = vars(cls)[name]
            setattr(cls, name, _WRAPPERS[name](per_device(method) if is_built_in(cls) else method))

    def __call__(self, x: PyTree) -> Array:
        """The value at `x`; `inf` outside the domain."""
        if not overrides(self, Function, "outer_function"):
            raise NotImplementedError(f"{type(self).__name__} does not define its value, __call__")
        return self.outer_function()(self.linear_map(as_point(x)))

    @property
    def smooth(self) -> bool:
        """Whether it has a gradient everywhere in its domain."""
        return True

    @property
    def is_quadratic(self) -> bool:
        """Whether the Hessian is constant."""
        return False

    @property
    def is_indicator(self) -> bool:
        """Whether it only confines x to a set."""
        return False

    def x_template(self) -> PyTree | None:
        """The shapes and dtypes of `x`, where the function's data fix them."""
        return None

    # Sums and multiples.

    def summands(self) -> list["Function"]:
        """The simplest terms that add up to this function."""
        return [self]

    def subtree_terms(self, x: PyTree) -> list[tuple["Function", PyTree]]:
        """The subtrees of `x` that have a function of their own, in order, each after that function."""
        return [(self, x)]

    def rescaled(self, factor: Scalar) -> "Function":
        """`factor * self`, as a function of the same class where that is possible."""
        return self * factor

    def merged_with(self, other: "Function") -> "Function | None":
        """`self + other` as a function with a prox, if one is known."""
        return None

    # Proximable.

    @_is_prox
    @per_device
    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        """The proximal operator.

            argmin_p f(p) + ‖p - x‖² / (2·step)

        Args:
            x: the point, any pytree of arrays.
            step: a positive number, or one for each entry where `takes_entry_steps` is true.

        Returns:
            The minimiser, with the structure of `x`.
        """
        if not overrides(self, Function, "prox_residual") or not self.has_prox:
            raise TypeError(f"{type(self).__name__} has no closed-form prox")
        return tree.sub(x, self.prox_residual(x, step))

    @property
    def has_prox(self) -> bool:
        """Whether it defines `prox` or `prox_residual`."""
        return overrides(self, Function, "prox", "prox_residual")

    def value_inside(self, x: PyTree) -> Array:
        """The value at a point known to be in the domain, which spares sets their membership test."""
        return self(x)

    def prox_and_value(self, x: PyTree, step: PyTree) -> tuple[PyTree, Array]:
        """The prox and the value there, which may share work."""
        point = self.prox(x, step)
        return point, self.value_inside(point)

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        """`x - prox(x, step)`, without the subtraction if possible."""
        return tree.sub(x, self.prox(x, step))

    def enter_domain(self, x: PyTree) -> PyTree:
        """`x` if it is in the domain, else a nearby point that is."""
        return tree.select(jnp.isfinite(self(x)), x, self.prox(x, 1.0))

    # Separable.

    @property
    def separable(self) -> bool:
        """Whether it is a sum over the entries, whose `prox` takes a step for each."""
        return False

    def _blocks(self, x: PyTree) -> Partition:
        return Groups(self.block_labels(x)).over(x)

    @property
    def takes_entry_steps(self) -> bool:
        """Whether `prox` takes any step for each entry."""
        return self.separable

    def admissible_steps(self, steps: PyTree) -> PyTree:
        """The largest steps below the given per-entry ones that `prox` takes in closed form."""
        if has_known_blocks(self) and not self.separable:
            return least_in_parts(self._blocks(steps), steps)
        return steps if self.separable else tree.smallest(steps)

    @property
    def selects_entries(self) -> bool:
        """Whether to try a working set. By default also for any penalty with kinks and a conjugate."""
        return has_known_blocks(self) or (not self.smooth and self.has_conjugate)

    def restricted(self, x: Array, rows: Array | None) -> "Function | None":
        """A quick form of the function of `x[rows]` with the other rows at 0, if there is one; of all for None."""
        return None

    # LinearComposite: f(x) = outer(Ax), and solvers carry Ax along with x.

    def linear_operator(self) -> LinearOperator | None:
        """The `A` for which `linear_map` is `A @ x`, or `A @ coef + intercept` for a pair."""
        return None

    def linear_map(self, x: PyTree) -> PyTree:
        """`Ax`, the argument of `outer_function`."""
        return x if (A := self.linear_operator()) is None else A.apply(x)

    def outer_function(self) -> "Function":
        """The function of `Ax`."""
        return self

    def linear_adjoint(self, y: PyTree, x: PyTree) -> PyTree:
        """The adjoint of `linear_map` at `y`, with the structure and dtypes of `x`."""
        if (A := self.linear_operator()) is not None:
            return tree.cast_like(A.adjoint(y), x)
        return adjoint_of(self.linear_map, x, y) if overrides(self, Function, "linear_map") else y

    def linear_column(self, index: Array, x: PyTree) -> PyTree:
        """`linear_map` of the unit vector at `index` of `tree.ravel(x)`: for a linear model, one column."""
        entries, unravel = tree.ravel(x)
        return self.linear_map(unravel((jnp.arange(entries.size) == index).astype(entries.dtype)))

    def mean_over_samples(self) -> tuple[Any, Scalar] | None:
        """The linear model or `FiniteSum` of which this is a multiple, and the factor."""
        return None

    def hessian_diagonal(self, x: PyTree) -> PyTree | None:
        """The typical curvature along each entry, where known; for a quadratic the exact one."""
        return None

    def null_loss(self, x: PyTree) -> Array | None:
        """The size of objective that the data suggest, for judging an optimum of zero."""
        return None

    # Conjugable. The conjugate comes apart into its domain and its value there.

    @property
    def has_conjugate(self) -> bool:
        """Whether it defines `conjugate` or `conjugate_value`."""
        return overrides(self, Function, "conjugate", "conjugate_value")

    def conjugate_value(self, v: PyTree) -> Array:
        """The conjugate at a point of its domain."""
        return self.conjugate()(v)

    def conjugate_project(self, v: PyTree) -> PyTree:
        """The nearest point in the closure of the conjugate's domain."""
        if not overrides(self, Function, "conjugate") or not (conjugate := self.conjugate()).has_prox:
            return v
        return conjugate.enter_domain(v)

    def conjugate_gauge(self, v: PyTree) -> Array:
        """A number `t` such that `v / max(1, t)` is in the conjugate's domain; `inf` if there is none."""
        if overrides(self, Function, "conjugate"):
            return _least_divisor(self._is_dual_feasible, v)
        outside = tree.largest(tree.tmap(lambda a, b: jnp.abs(a - b), v, self.conjugate_project(v)))
        slack = rounding.PROJECTION * tree.epsilon(v) * tree.largest(tree.absolute(v))
        return jnp.where(outside <= slack, 0, jnp.inf).astype(outside.dtype)

    def _is_dual_feasible(self, v: PyTree) -> Array:
        # A set's own test of membership is lenient enough to understate a gap.
        sizes = tree.absolute(v)
        sizes = sizes if self.separable else tree.spread(tree.largest(sizes), v)
        near = lambda a, b, size: jnp.abs(a - b) <= rounding.FORMULA * tree.epsilon(v) * size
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

    is_wide = lambda carry: carry[3] > _BISECTION_WIDTH
    high = jax.lax.while_loop(is_wide, halve, (-reach, reach + jnp.inf, -reach, reach))[1]
    return 1 + jnp.exp(high)


def functions_in(parts: Any) -> list[Function]:
    return [part for part in modules_in(parts) if isinstance(part, Function)]


def is_convex(f: Function) -> bool:
    """False if any part of `f` is known not to be convex."""
    return all(part.convex is not False for part in functions_in(f))


def has_known_blocks(f: Function) -> bool:
    return f.separable or callable(f.block_labels)


def has_image(f: Function) -> bool:
    """Whether `f` is an outer function of a linear map."""
    return f.outer_function() is not f


def has_lmo(f: Function) -> bool:
    return getattr(f, "has_lmo", False)


def has_intercept(f: Function) -> bool:
    """Whether `f` is a multiple of a linear model that takes `(coef, intercept)`."""
    return bool((found := f.mean_over_samples()) and getattr(found[0], "intercept", False))


def caveats_in(parts: Any) -> Caveats:
    found = [getattr(part, "_caveats", Caveats()) for part in modules_in(parts)]
    return Caveats._make(map(max, zip(Caveats(), *found, strict=True)))


def forwards(to: str, abilities: str = "", methods: str = "") -> Callable[[type[F]], type[F]]:
    """Make a class answer for these with the function in its attribute `to`. If that is None, it has no ability."""

    def decorate(cls: type[F]) -> type[F]:
        for name in abilities.split():
            setattr(cls, name, property(lambda self, name=name: getattr(getattr(self, to), name, False)))  # type: ignore
        for name in methods.split():
            setattr(cls, name, lambda self, *args, name=name: getattr(getattr(self, to), name)(*args))
        return cls

    return decorate


def descend(g: Function, x: PyTree, direction: PyTree, steps: PyTree) -> PyTree:
    """A step against `direction`, then the prox of `g` with the same steps."""
    return g.prox(tree.axpy(tree.neg(steps), direction, x), steps)


def sharp_residual(g: Function, x: PyTree, steps: PyTree) -> PyTree:
    """`prox_residual`, also where the default's subtraction rounds it away: ever longer steps bring it out."""
    if all(f.is_indicator or not f.has_prox or overrides(f, Function, "prox_residual") for f in functions_in(g)):
        return g.prox_residual(x, steps)
    eps = tree.epsilon(x)

    def sharpen(so_far: PyTree, factor: Array) -> tuple[PyTree, None]:
        found = tree.divide(g.prox_residual(x, tree.tmap(lambda step: factor * step, steps)), factor)
        agrees = lambda new, old, u: (factor == 1) | (abs(new - old) <= rounding.FORMULA * eps**0.5 / factor * abs(u))
        return tree.tmap(jnp.where, tree.tmap(agrees, found, so_far, x), found, so_far), None

    return jax.lax.scan(sharpen, x, eps ** (-jnp.arange(_SHARPENINGS, dtype=tree.real_dtype(x)) / 2))[0]


def of_all(parts: str, abilities: str) -> list[Any]:
    """Properties that hold where they do for every function in the attribute `parts`."""
    holds = lambda name, self: all(getattr(f, name) for f in getattr(self, parts))
    return [property(functools.partial(holds, name), doc="") for name in abilities.split()]
