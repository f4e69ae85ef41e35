"""The ℓ1 norm, the squared ℓ2 norm, their sum, and the linear function."""

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, tree
from optjax.core.checks import as_parameter, per_entry
from optjax.functions import Caveats, Function, Norm, Penalty, Weighted, cone_gauge, gauge, is_scalar
from optjax.prox.merged import L1InBox, WithLinear, WithSquare
from optjax.sets import Box


def soft_threshold(x: Array, threshold: Array) -> Array:
    return x - tree.clip_magnitude(x, threshold)


def _thresholds(name: str, weight: PyTree, step: PyTree, x: PyTree) -> PyTree:
    return tree.tmap(jnp.multiply, per_entry(name, weight, x), per_entry("step", step, x))


class L1(Weighted, Norm):
    """The lasso penalty, whose prox is soft thresholding.

        Σ_i lam_i |x_i|

    Args:
        lam: the weight: one number, or one for each entry as an array or a pytree like `x`.

    Example:
        >>> from optjax import prox
        >>> print(prox.L1(1.0).prox([-3.0, 0.5, 2.0], 1.0))
        [-2.  0.  1.]
    """

    separable = True

    def __call__(self, x: PyTree) -> Array:
        return tree.total(tree.tmap(lambda u, lam: lam * tree.magnitude(u), x, per_entry("lam", self.lam, x)))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return tree.tmap(soft_threshold, x, _thresholds("lam", self.lam, step, x))

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        return tree.cast_like(tree.tmap(tree.clip_magnitude, x, _thresholds("lam", self.lam, step, x)), x)

    def conjugate_gauge(self, v: PyTree) -> Array:
        return tree.largest(tree.tmap(lambda u, lam: gauge(jnp.abs(u), lam), v, per_entry("lam", self.lam, v)))

    def fenchel_gap(self, x: PyTree, v: PyTree) -> Array:
        term = lambda u, w, lam: lam * jnp.abs(u) - tree.product(u, w)
        return tree.total_of(term, x, v, per_entry("lam", self.lam, x))

    def merged_with(self, other: Function) -> Function | None:
        if isinstance(other, L1):
            return self._replace(lam=_add_weights(self.lam, other.lam))
        if isinstance(other, SquaredL2):
            return ElasticNet._unflatten((), (self.lam, other.lam))
        return L1InBox(self, other) if isinstance(other, Box) else None


class SquaredL2(Weighted, Penalty):
    """The ridge penalty.

        Σ_i lam_i |x_i|² / 2

    Args:
        lam: the weight: one number, or one for each entry as an array or a pytree like `x`.

    Example:
        >>> from optjax import prox
        >>> print(prox.SquaredL2(3.0).prox([4.0, 8.0]))
        [1. 2.]
    """

    smooth = True
    separable = True
    is_quadratic = True
    conjugate_gauge = cone_gauge
    as_ridge = property(lambda self: self.lam if is_scalar(self.lam) else None)

    def __call__(self, x: PyTree) -> Array:
        return tree.vdot(tree.tmap(jnp.multiply, per_entry("lam", self.lam, x), x), x) / 2

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return tree.tmap(lambda u, t: u / (1 + t), x, _thresholds("lam", self.lam, step, x))

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        return tree.scale(tree.tmap(lambda t: t / (1 + t), _thresholds("lam", self.lam, step, x)), x)

    def hessian_diagonal(self, x: PyTree) -> PyTree:
        fill = lambda u, lam: jnp.broadcast_to(lam, u.shape).astype(tree.real_dtype(u))
        return tree.tmap(fill, x, per_entry("lam", self.lam, x))

    def merged_with(self, other: Function) -> Function | None:
        if isinstance(other, SquaredL2):
            return self._replace(lam=_add_weights(self.lam, other.lam))
        return WithSquare(other, self, self.lam) if other.takes_entry_steps or is_scalar(self.lam) else None

    def conjugate_value(self, v: PyTree) -> Array:
        return tree.vdot(tree.tmap(tree.ratio, v, per_entry("lam", self.lam, v)), v) / 2

    def conjugate_project(self, v: PyTree) -> PyTree:
        return tree.tmap(lambda u, lam: jnp.where(lam == 0, 0, u), v, per_entry("lam", self.lam, v))


class ElasticNet(Penalty):
    """The sum of a lasso penalty and a ridge penalty.

        Σ_i l1·|x_i| + l2·|x_i|² / 2

    Args:
        l1: the weight of `L1`: one number, or one for each entry.
        l2: the weight of `SquaredL2`, likewise.

    Example:
        >>> from optjax import prox
        >>> print(prox.ElasticNet(1.0, 1.0).prox([5.0, 0.5]))
        [2. 0.]
    """

    l1: PyTree
    l2: PyTree

    separable = True

    def __init__(self, l1: PyTree = 1.0, l2: PyTree = 1.0) -> None:
        self.l1, self.l2 = as_parameter("l1", l1), as_parameter("l2", l2)

    @property
    def _parts(self) -> tuple[L1, SquaredL2]:
        return L1._unflatten((), (self.l1,)), SquaredL2._unflatten((), (self.l2,))

    def __call__(self, x: PyTree) -> Array:
        lasso, ridge = self._parts
        return lasso(x) + ridge(x)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        lasso, ridge = self._parts
        return ridge.prox(lasso.prox(x, step), step)

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        lasso, ridge = self._parts
        return tree.add(lasso.prox_residual(x, step), ridge.prox_residual(lasso.prox(x, step), step))

    def summands(self) -> list[Function]:
        return list(self._parts)

    def _unsmoothed(self, v: PyTree) -> PyTree:
        """The entries of `v` whose `l2` is 0, and which the ℓ1 ball therefore bounds."""
        return tree.sub(v, self._parts[1].conjugate_project(v))

    def conjugate_value(self, v: PyTree) -> Array:
        lasso, ridge = self._parts
        return ridge.conjugate_value(lasso.prox(v))

    def conjugate_project(self, v: PyTree) -> PyTree:
        lasso, ridge = self._parts
        return tree.add(ridge.conjugate_project(v), lasso.conjugate_project(self._unsmoothed(v)))

    def conjugate_gauge(self, v: PyTree) -> Array:
        return self._parts[0].conjugate_gauge(self._unsmoothed(v))


class Linear(Norm):
    """A linear function. Adding it to a function keeps that function's prox.

        ⟨c, x⟩

    Args:
        c: a number, an array or a pytree like `x`.

    Example:
        >>> from optjax import prox
        >>> print((prox.L1() + prox.Linear([1.0, -1.0])).prox([3.0, 3.0]))
        [1. 3.]
    """

    c: PyTree

    smooth = True
    separable = True
    is_quadratic = True
    _caveats = Caveats(tilted=True)

    def __init__(self, c: PyTree) -> None:
        self.c = as_parameter("c", c, "finite")

    def __call__(self, x: PyTree) -> Array:
        return tree.vdot(per_entry("c", self.c, x), x)

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        return tree.scale(step, self.conjugate_project(x))

    def rescaled(self, factor: Scalar) -> Function:
        return self._replace(c=tree.tmap(lambda c: c * factor, self.c))

    def hessian_diagonal(self, x: PyTree) -> PyTree:
        return tree.zeros_like(tree.tmap(jnp.real, x))

    def merged_with(self, other: Function) -> Function:
        return WithLinear(other, self)

    def conjugate_project(self, v: PyTree) -> PyTree:
        return tree.cast_like(tree.tmap(lambda c, u: jnp.broadcast_to(c, u.shape), per_entry("c", self.c, v), v), v)


def _add_weights(a: PyTree, b: PyTree) -> PyTree:
    if isinstance(a, float | jax.Array):
        return tree.tmap(lambda leaf: leaf + a, b)
    return tree.add(a, tree.spread(b, a))
