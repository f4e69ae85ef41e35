"""Norms that couple all entries: ℓ2, ℓ∞ and the sorted ℓ1 norm."""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.core.checks import as_inexact, as_parameter, ensure
from optjax.core.groups import Labelled
from optjax.functions import Norm, Weighted, gauge
from optjax.prox.groups import SumOfL2, SumOfLinf


class L2(SumOfL2):
    """The Euclidean norm, not squared.

        lam·‖x‖₂

    Args:
        lam: the weight, a number that is not negative.

    Example:
        >>> from optjax import prox
        >>> print(prox.L2(2.5).prox([3.0, 4.0]))
        [1.5 2. ]
    """


class Linf(SumOfLinf):
    """The largest magnitude.

        lam·max_i |x_i|

    Args:
        lam: the weight, a number that is not negative.

    Example:
        >>> from optjax import prox
        >>> print(prox.Linf().prox([3.0, 1.0]))
        [2. 1.]
    """


class SortedL1(Weighted, Norm):
    """The SLOPE or OWL norm, which weights the magnitudes in descending order.

        Σ_i lam_i |x|_(i)

    Args:
        lam: a weight for each entry of `x`, in non-increasing order.

    Example:
        >>> from optjax import prox
        >>> print(prox.SortedL1([2.0, 1.0])([1.0, -3.0]))
        7.0
    """

    def __init__(self, lam: Any) -> None:
        weights = as_inexact("lam", lam)
        if weights.ndim != 1:
            raise ValueError("lam must be a vector with a weight for each entry of x")
        self.lam = as_parameter("lam", ensure(weights, lambda w: ~(w[1:] > w[:-1]).any(), "lam must be non-increasing"))

    def _sorted(self, x: PyTree) -> tuple[Array, Array]:
        """The magnitudes in descending order, and where each came from."""
        sizes = tree.magnitude(tree.ravel(x)[0])
        if sizes.shape != self.lam.shape:
            raise ValueError(f"lam has shape {self.lam.shape}, but x has {sizes.size} entries")
        order = jnp.argsort(-jax.lax.stop_gradient(sizes))
        return sizes[order], order

    def __call__(self, x: PyTree) -> Array:
        return tree.vdot(self.lam, self._sorted(x)[0])

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        (entries, unravel), (sizes, order) = tree.ravel(x), self._sorted(x)
        fitted = _decreasing_fit(sizes - step * self.lam)
        shrunk = jnp.zeros_like(fitted).at[order].set(jnp.where(fitted < 0, 0, fitted))
        return unravel(tree.with_magnitude(entries, shrunk, step * self.lam[-1] == 0))

    def conjugate_gauge(self, v: PyTree) -> Array:
        return jnp.max(gauge(jnp.cumsum(self._sorted(v)[0]), jnp.cumsum(self.lam)))


def _decreasing_fit(y: Array) -> Array:
    """Isotonic regression, by pooling all adjacent violators at once until none is left."""

    def means(y: Array, starts: Array) -> Array:
        pools = Labelled(jnp.cumsum(starts) - 1, len(y))
        return pools.expand(tree.ratio(pools.sum(y), pools.sum(jnp.ones_like(y))))

    def pool(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        fitted = means(jax.lax.stop_gradient(y), carry[0])
        violates = carry[0] & (jnp.diff(fitted, prepend=fitted[0]) > 0)
        return carry[0] & ~violates, jnp.any(violates)

    return means(y, jax.lax.while_loop(lambda carry: carry[1], pool, (jnp.ones(len(y), bool), jnp.asarray(True)))[0])
