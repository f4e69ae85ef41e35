"""New functions from old ones."""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, rounding, tree
from optjax.core.checks import as_parameter, as_scalar, holds, is_traced, per_entry
from optjax.functions import Function, Penalty, Weighted, Wrapper, as_function, forwards, gauge, has_image, is_convex
from optjax.linops import LinearOperator, as_operator
from optjax.sets import L2Ball, Set

_DEFECT = 1e-4  # rows that were made orthonormal in float32 come this near


def _with_prox(owner: str, f: Any) -> Function:
    if not isinstance(f, Function) or not f.has_prox:
        raise TypeError(f"{owner} needs a function with a prox, got {f!r}")
    return as_function("f", f)


def _value_near(f: Function, z: PyTree, size: Array) -> Array:
    """`f(z)`, forgiving a `z` that arithmetic on numbers of the given size has rounded out of the domain."""
    if not f.has_prox:
        return f(z)
    inside = f.enter_domain(z)
    near = tree.norm(tree.sub(z, inside)) <= rounding.PROJECTION * tree.epsilon(z) * size
    return jnp.where(near, f.value_inside(inside), jnp.inf)


@forwards("f", "is_quadratic", "conjugate_project conjugate_gauge")
class Translated(Wrapper):
    """A function or a set, moved.

        f(x - offset)

    Args:
        f: what to move.
        offset: a number, an array or a pytree like `x`.

    Example:
        >>> from optjax import prox, sets
        >>> print(prox.Translated(sets.L2Ball(1.0), [5.0, 0.0]).prox([0.0, 0.0]))
        [4. 0.]
    """

    offset: PyTree

    def __init__(self, f: Function, offset: PyTree) -> None:
        self.f, self.offset = as_function("f", f), as_parameter("offset", offset, "finite")

    def _shift(self, x: PyTree, sign: int = -1) -> PyTree:
        return tree.cast_like(tree.tmap(lambda u, b: u + sign * b, x, per_entry("offset", self.offset, x)), x)

    def __call__(self, x: PyTree) -> Array:
        return _value_near(self.f, self._shift(x), tree.norm(x) + tree.norm(self._shift(x)))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self._shift(self.f.prox(self._shift(x), step), 1)

    def value_inside(self, x: PyTree) -> Array:
        return self.f.value_inside(self._shift(x))

    def unwrapped(self, x: PyTree) -> tuple[Function, PyTree]:
        return self.f, self._shift(x)

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        return self.f.prox_residual(self._shift(x), step)

    def enter_domain(self, x: PyTree) -> PyTree:
        inside = self.f.enter_domain(self._shift(x))
        return tree.tmap(lambda u, z, p, q: jnp.where(z == p, u, q), x, self._shift(x), inside, self._shift(inside, 1))

    def conjugate_value(self, v: PyTree) -> Array:
        return self.f.conjugate_value(v) + tree.vdot(per_entry("offset", self.offset, v), v)

    def fenchel_gap(self, x: PyTree, v: PyTree) -> Array:
        return self.f.fenchel_gap(self._shift(x), v)


@forwards("f", "smooth is_quadratic", "outer_function")
class Composed(Function):
    """A function of a linear map. It has no prox of its own, and `solve` splits it off.

        f(Ax)

    Args:
        f: the outer function.
        A: a matrix or an operator.

    Example:
        >>> from optjax import linops, prox
        >>> print(prox.Composed(prox.L1(), linops.Difference(3))([0.0, 2.0, 1.0]))
        3.0
    """

    f: Function
    A: LinearOperator
    selects_entries = False

    def __init__(self, f: Function, A: Any) -> None:
        self.f, self.A = as_function("f", f), as_operator(A)

    def __call__(self, x: PyTree) -> Array:
        z = self.A.apply(x)
        return _value_near(self.f, z, tree.norm(z))

    def rescaled(self, factor: Scalar) -> Function:
        return self._replace(f=factor * self.f)

    def value_inside(self, x: PyTree) -> Array:
        return self.f.value_inside(self.A.apply(x))

    def linear_operator(self) -> LinearOperator | None:
        return None if has_image(self.f) else self.A

    def linear_map(self, x: PyTree) -> PyTree:
        return self.f.linear_map(self.A.apply(x))

    def linear_adjoint(self, y: PyTree, x: PyTree) -> PyTree:
        inner = tree.zeros_like(jax.eval_shape(self.A.apply, x))
        return tree.cast_like(self.A.adjoint(self.f.linear_adjoint(y, inner)), x)


@forwards("f", "has_conjugate")
class Orthogonal(Composed):
    """A function of an orthogonal map, such as a wavelet transform. It keeps the prox of `f`.

        f(Ax),    AAᵀ = I

    Args:
        f: a function with a prox.
        A: a matrix or an operator with orthonormal rows.

    Example:
        >>> from optjax import prox
        >>> print(prox.Orthogonal(prox.L1(), [[0.5, 0.5, 0.5, 0.5]]).prox([1.0, 2.0, 3.0, 4.0]))
        [0.5 1.5 2.5 3.5]
    """

    def __init__(self, f: Function, A: Any) -> None:
        super().__init__(_with_prox("Orthogonal", f), A)
        if not is_traced(self.A):
            with jax.ensure_compile_time_eval():
                error = self._defect()
                if not is_traced(error) and not holds(lambda _, e: e <= 1, error):
                    raise ValueError(
                        "A must have orthonormal rows, with A @ A.T = I; for any other A use prox.Composed"
                    )

    def _defect(self) -> Array:
        """How far `A Aᴴ` is from the identity along one direction, in units of what is allowed."""
        y = tree.probe(jax.ShapeDtypeStruct(self.A.shape[:1], self.A.dtype))
        return tree.norm(self.A.apply(self.A.adjoint(y)) - y) / (tree.norm(y) * _DEFECT)

    def _through(self, change: Any, x: Array) -> Array:
        """`x` with `change` applied to its coordinates in the rows of `A`."""
        z = self.A.apply(x)
        rest = 0 if self.A.shape[0] == self.A.shape[1] else x - self.A.adjoint(z)
        return tree.cast_like(self.A.adjoint(change(z)) + rest, x)

    def __call__(self, x: PyTree) -> Array:
        return _value_near(self.f, self.A.apply(x), tree.norm(x))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return jnp.where(self._defect() <= 1, self._through(lambda z: self.f.prox(z, step), x), jnp.nan)

    def enter_domain(self, x: PyTree) -> PyTree:
        return jnp.where(jnp.isfinite(self(x)), x, self._through(self.f.enter_domain, x))

    def conjugate_value(self, v: PyTree) -> Array:
        return self.f.conjugate_value(self.A.apply(v))

    def conjugate_project(self, v: PyTree) -> PyTree:
        return tree.cast_like(self.A.adjoint(self.f.conjugate_project(self.A.apply(v))), v)

    def conjugate_gauge(self, v: PyTree) -> Array:
        z = self.A.apply(v)
        in_rows = tree.norm(v - self.A.adjoint(z)) <= rounding.PROJECTION * tree.epsilon(v) * tree.norm(v)
        allowed = self.f.conjugate_project(z)
        near = jnp.abs(z - allowed) <= rounding.PROJECTION * tree.epsilon(v) * tree.norm(v)
        return jnp.where(in_rows, self.f.conjugate_gauge(jnp.where(near, allowed, z)), jnp.inf)


@forwards("f", methods="conjugate_project conjugate_gauge")
class MoreauEnvelope(Wrapper):
    """A smooth stand-in for a convex function.

        min_p f(p) + ‖x - p‖² / (2·smoothing)

    That of `L1` is the Huber function, and that of a set is its squared distance over `2·smoothing`.

    Args:
        f: a function with a prox.
        smoothing: a positive number. The gradient's Lipschitz constant is its inverse.

    Example:
        >>> from optjax import prox
        >>> print(prox.MoreauEnvelope(prox.L1())([0.5, 3.0]))
        2.625
    """

    smoothing: Scalar

    def __init__(self, f: Function, smoothing: Scalar = 1.0) -> None:
        self.f, self.smoothing = _with_prox("MoreauEnvelope", f), as_scalar("smoothing", smoothing, "positive")

    def __call__(self, x: PyTree) -> Array:
        value = self.f.prox_and_value(x, self.smoothing)[1]
        return value + tree.square(self.f.prox_residual(x, self.smoothing)) / (2 * self.smoothing)

    @property
    def smooth(self) -> bool:
        return is_convex(self.f)

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        longer = tree.tmap(lambda s: s + self.smoothing, step)
        return tree.scale(tree.tmap(jnp.divide, step, longer), self.f.prox_residual(x, longer))

    def conjugate_value(self, v: PyTree) -> Array:
        return self.f.conjugate_value(v) + self.smoothing * tree.square(v) / 2


@forwards("to", "has_conjugate", "conjugate_value")
class Distance(Penalty):
    """The Euclidean distance to a set.

        lam·‖x - project(x)‖₂

    Args:
        to: a set from `optjax.sets`.
        lam: the weight, a number that is not negative.

    Example:
        >>> from optjax import prox, sets
        >>> print(prox.Distance(sets.Box(0, 1)).prox([4.0, 0.5]))
        [3.  0.5]
    """

    to: Any
    lam: Scalar

    def __init__(self, to: Set, lam: Scalar = 1.0) -> None:
        if not isinstance(to, Set):
            raise TypeError(f"Distance needs a set from optjax.sets, got {to!r}")
        self.to, self.lam = as_function("to", to), as_scalar("lam", lam)

    rescaled = Weighted.rescaled

    def __call__(self, x: PyTree) -> Array:
        return self.lam * tree.norm(tree.sub(x, self.to.project(x)))

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        return L2Ball._unflatten((), (step * self.lam,)).project(tree.sub(x, self.to.project(x)))

    def conjugate_project(self, v: PyTree) -> PyTree:
        return L2Ball._unflatten((), (self.lam,)).project(self.to.conjugate_project(v))

    def conjugate_gauge(self, v: PyTree) -> Array:
        return jnp.maximum(self.to.conjugate_gauge(v), gauge(tree.norm(v), self.lam))
