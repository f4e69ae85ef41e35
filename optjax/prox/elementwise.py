"""The ℓ1 norm, the squared ℓ2 norm and their sum."""

import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.checks import as_parameter, per_entry
from optjax.core.function import Function, Norm, Penalty, gauge
from optjax.core.tree import PyTree


def magnitude(x: Array) -> Array:
    """`|x|`, with derivative 0 at 0."""
    return jnp.where(x == 0, 0, jnp.abs(jnp.where(x == 0, 1, x)))


def phase(x: Array) -> Array:
    """`x / |x|`, and 0 at 0. Unlike `jnp.sign` it has the right derivative for complex `x`."""
    return tree.ratio(x, magnitude(x)) if jnp.iscomplexobj(x) else jnp.sign(x)


def clip_magnitude(x: Array, bound: Array) -> Array:
    return jnp.where(jnp.abs(x) < bound, x, jnp.where(jnp.isinf(bound), 0, bound) * phase(x))


def soft_threshold(x: Array, threshold: Array) -> Array:
    return x - clip_magnitude(x, threshold)


def _products(name: str, weight: PyTree, step: PyTree, x: PyTree) -> PyTree:
    return tree.tmap(jnp.multiply, per_entry(name, weight, x), per_entry("step", step, x))


class L1(Norm):
    """`Σ lam·|x_i|`. `lam` is a number, or a weight for each entry as an array or a pytree like `x`.

    >>> print(prox.L1(1.0).prox([-3.0, 0.5, 2.0], 1.0))
    [-2.  0.  1.]
    """

    lam: PyTree

    separable = True

    def __init__(self, lam: PyTree = 1.0) -> None:
        self.lam = as_parameter("lam", lam)

    def __call__(self, x: PyTree) -> Array:
        return tree.total(tree.tmap(lambda u, lam: lam * magnitude(u), x, per_entry("lam", self.lam, x)))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return tree.tmap(soft_threshold, x, _products("lam", self.lam, step, x))

    def _shrinkage(self, x: PyTree, step: PyTree) -> PyTree:
        return tree.cast_like(tree.tmap(clip_magnitude, x, _products("lam", self.lam, step, x)), x)

    def _dual_gauge(self, v: PyTree) -> Array:
        return tree.largest(tree.tmap(lambda u, lam: gauge(jnp.abs(u), lam), v, per_entry("lam", self.lam, v)))

    def _fenchel_gap(self, x: PyTree, v: PyTree) -> Array:
        term = lambda u, w, lam: lam * jnp.abs(u) - tree.product(u, w)
        return tree.total_of(term, x, v, per_entry("lam", self.lam, x))

    def _prox_of_sum(self, other: Function) -> Function | None:
        return ElasticNet(self.lam, other.lam) if isinstance(other, SquaredL2) else None


class SquaredL2(Penalty):
    """`Σ lam·|x_i|² / 2`. `lam` is a number, or a weight for each entry."""

    lam: PyTree

    smooth = True
    separable = True
    _is_quadratic = True

    def __init__(self, lam: PyTree = 1.0) -> None:
        self.lam = as_parameter("lam", lam)

    def __call__(self, x: PyTree) -> Array:
        return tree.vdot(tree.tmap(jnp.multiply, per_entry("lam", self.lam, x), x), x) / 2

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return tree.tmap(lambda u, t: u / (1 + t), x, _products("lam", self.lam, step, x))

    def _shrinkage(self, x: PyTree, step: PyTree) -> PyTree:
        return tree.scale(tree.tmap(lambda t: t / (1 + t), _products("lam", self.lam, step, x)), x)

    def _diagonal(self, x: PyTree) -> PyTree:
        fill = lambda u, lam: jnp.broadcast_to(lam, u.shape).astype(tree.real_dtype(u))
        return tree.tmap(fill, x, per_entry("lam", self.lam, x))

    def _dual_value(self, v: PyTree) -> Array:
        return tree.vdot(tree.tmap(tree.ratio, v, per_entry("lam", self.lam, v)), v) / 2

    def _dual_project(self, v: PyTree) -> PyTree:
        return tree.tmap(lambda u, lam: jnp.where(lam == 0, 0, u), v, per_entry("lam", self.lam, v))

    def _dual_gauge(self, v: PyTree) -> Array:
        return gauge(tree.largest(tree.tmap(jnp.abs, tree.sub(v, self._dual_project(v)))), 0.0)


class ElasticNet(Penalty):
    """`L1(l1) + SquaredL2(l2)`."""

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

    def _shrinkage(self, x: PyTree, step: PyTree) -> PyTree:
        lasso, ridge = self._parts
        return tree.add(lasso._shrinkage(x, step), ridge._shrinkage(lasso.prox(x, step), step))

    def _unsmoothed(self, v: PyTree) -> PyTree:
        """The entries of `v` whose `l2` is 0, and which the ℓ1 ball therefore bounds."""
        return tree.sub(v, self._parts[1]._dual_project(v))

    def _dual_value(self, v: PyTree) -> Array:
        lasso, ridge = self._parts
        return ridge._dual_value(lasso.prox(v))

    def _dual_project(self, v: PyTree) -> PyTree:
        lasso, ridge = self._parts
        return tree.add(ridge._dual_project(v), lasso._dual_project(self._unsmoothed(v)))

    def _dual_gauge(self, v: PyTree) -> Array:
        return self._parts[0]._dual_gauge(self._unsmoothed(v))
