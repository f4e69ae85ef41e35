"""Sparsity penalties that are not convex. Each prox is the global minimiser, at any step."""

import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, tree
from optjax.core.checks import as_parameter, as_scalar, ensure, per_entry
from optjax.functions import Penalty, Weighted


class _OfMagnitude(Penalty):
    """A sum over the entries of a function of each magnitude."""

    lam: PyTree

    separable = True
    convex = False

    def _cost(self, size: Array, lam: Scalar) -> Array:
        raise NotImplementedError

    def _shrink(self, size: Array, lam: Scalar, step: Scalar) -> Array:
        raise NotImplementedError

    def __call__(self, x: PyTree) -> Array:
        return tree.total_of(lambda u, lam: self._cost(tree.magnitude(u), lam), x, per_entry("lam", self.lam, x))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        def entry(u: Array, lam: Scalar, step: Scalar) -> Array:
            return tree.with_magnitude(u, self._shrink(tree.magnitude(u), lam, step), lam * step == 0)

        return tree.tmap(entry, x, per_entry("lam", self.lam, x), per_entry("step", step, x))

    def _better(self, small: Array, large: Array, size: Array, lam: Scalar, step: Scalar) -> Array:
        total = lambda p: step * self._cost(p, lam) + (p - size) ** 2 / 2
        return jnp.where(total(small) < total(large), small, large)


class L0(Weighted, _OfMagnitude):
    """The number of non-zero entries, whose prox is hard thresholding. It is not convex.

        Σ_i lam_i [x_i ≠ 0]

    Args:
        lam: the weight: one number, or one for each entry as an array or a pytree like `x`.

    Example:
        >>> from optjax import prox
        >>> print(prox.L0(0.5).prox([0.9, 1.1]))
        [0.  1.1]
    """

    def _cost(self, size: Array, lam: Scalar) -> Array:
        return lam * (size != 0).astype(size.dtype)

    def _shrink(self, size: Array, lam: Scalar, step: Scalar) -> Array:
        return jnp.where(size <= jnp.sqrt(2 * lam * step), 0, size)


class MCP(_OfMagnitude):
    """The minimax concave penalty, which shrinks large entries less than `L1` does. It is not convex.

        Σ_i lam·t_i - t_i² / (2·gamma),    t_i = min(|x_i|, gamma·lam)

    Args:
        lam: the weight: one number, or one for each entry as an array or a pytree like `x`.
        gamma: a positive number. The penalty is constant from `|x_i| = gamma·lam` on.

    Example:
        >>> from optjax import prox
        >>> print(prox.MCP().prox([0.5, 2.0, 4.0]).round(2))
        [0.  1.5 4. ]
    """

    gamma: Scalar

    def __init__(self, lam: PyTree = 1.0, gamma: Scalar = 3.0) -> None:
        self.lam, self.gamma = as_parameter("lam", lam), as_scalar("gamma", gamma, "positive")

    def _cost(self, size: Array, lam: Scalar) -> Array:
        capped = jnp.minimum(size, self.gamma * lam)
        return capped * (lam - capped / (2 * self.gamma))

    def _shrink(self, size: Array, lam: Scalar, step: Scalar) -> Array:
        convex = step < self.gamma
        firm = jnp.maximum(size - step * lam, 0) / jnp.where(convex, 1 - step / self.gamma, 1)
        hard = jnp.where(size <= lam * jnp.sqrt(step * self.gamma), 0, size)
        return jnp.where(convex, jnp.where(size < self.gamma * lam, firm, size), hard)


class SCAD(_OfMagnitude):
    """The smoothly clipped absolute deviation. It is not convex, and its slope in `t = |x_i|` is

        min(lam, max(0, gamma·lam - t) / (gamma - 1))

    Args:
        lam: the weight: one number, or one for each entry as an array or a pytree like `x`.
        gamma: a number above 1. The penalty is `L1` up to `lam`, and constant from `gamma·lam` on.

    Example:
        >>> from optjax import prox
        >>> print(prox.SCAD().prox([0.5, 1.5, 4.0]).round(2))
        [0.  0.5 4. ]
    """

    gamma: Scalar

    def __init__(self, lam: PyTree = 1.0, gamma: Scalar = 3.7) -> None:
        self.lam = as_parameter("lam", lam)
        self.gamma = ensure(as_scalar("gamma", gamma), lambda gamma: gamma > 1, "gamma must be above 1")

    def _cost(self, size: Array, lam: Scalar) -> Array:
        capped = jnp.minimum(size, self.gamma * lam)
        return lam * capped - jnp.maximum(capped - lam, 0) ** 2 / (2 * (self.gamma - 1))

    def _shrink(self, size: Array, lam: Scalar, step: Scalar) -> Array:
        convex, knee = step < self.gamma - 1, self.gamma * lam
        soft = jnp.maximum(size - step * lam, 0)
        middle = ((self.gamma - 1) * size - step * knee) / jnp.where(convex, self.gamma - 1 - step, 1)
        continuous = jnp.where(size >= knee, size, jnp.where(soft <= lam, soft, middle))
        jumping = self._better(jnp.minimum(soft, lam), jnp.maximum(size, knee), size, lam, step)
        return jnp.where(convex, continuous, jumping)
