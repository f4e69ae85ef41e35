"""Penalties on positive entries."""

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.core.checks import per_entry, require_real
from optjax.functions import Caveats, Weighted, cone_gauge

_HIGHEST_LEVEL = 1e30  # within float32, and far beyond where the weight matters
_NEWTON_STEPS = 6  # each doubles the digits, and the start has one


class _Positive(Weighted):
    separable = True
    conjugate_gauge = cone_gauge

    def _lams(self, x: PyTree) -> PyTree:
        require_real(self, x)
        return per_entry("lam", self.lam, x)

    def _shrink(self, u: Array, weight: Array) -> Array:
        raise NotImplementedError

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        entry = lambda u, lam, s: self._shrink(u, jnp.broadcast_to(lam * s, u.shape).astype(u.dtype))
        return tree.tmap(entry, x, self._lams(x), per_entry("step", step, x))


def _log(u: Array) -> Array:
    return jnp.log(jnp.where(u > 0, u, 1))


def barrier_root(u: Array, weight: Array) -> Array:
    """The positive root of `p² - u·p = weight`, without cancellation."""
    corner = (u == 0) & (weight == 0)  # where hypot has no derivative
    root = jnp.where(corner, 0, jnp.hypot(jnp.where(corner, 1, u), 2 * tree.safe_sqrt(weight)))
    return jnp.where(u > 0, u / 2 + root / 2, tree.ratio(2 * weight, root - u))


class LogBarrier(_Positive):
    """The logarithmic barrier, for positive entries. A weight of 0 leaves the constraint `x_i ≥ 0`.

        -Σ_i lam_i log x_i

    Args:
        lam: the weight: one number, or one for each entry as an array or a pytree like `x`.

    Example:
        >>> from optjax import prox
        >>> print(prox.LogBarrier(4.0).prox([0.0, 3.0]))
        [2. 4.]
    """

    _caveats = Caveats(tilted=True)

    def __call__(self, x: PyTree) -> Array:
        term = lambda u, lam: jnp.where((u < 0) | ((u == 0) & (lam > 0)), jnp.inf, -lam * _log(u) + 0 * u)
        return tree.total_of(term, x, self._lams(x))

    def _shrink(self, u: Array, weight: Array) -> Array:
        return jnp.maximum(barrier_root(u, weight), jnp.where(weight > 0, jnp.finfo(u.dtype).tiny, -1))

    def conjugate_value(self, v: PyTree) -> Array:
        term = lambda u, lam: jnp.where((u >= 0) & (lam > 0), jnp.inf, lam * (_log(lam * 1.0) - _log(-u) - 1))
        return tree.total_of(term, v, self._lams(v))

    def fenchel_gap(self, x: PyTree, v: PyTree) -> Array:
        def term(u: Array, w: Array, lam: Array) -> Array:  # the value and the conjugate would cancel
            excess = tree.ratio(-u * w, lam) - 1
            return jnp.where(lam > 0, lam * (excess - jnp.log1p(jnp.maximum(excess, -1))), -u * w)

        return tree.total_of(term, x, v, self._lams(x))

    def conjugate_project(self, v: PyTree) -> PyTree:
        return tree.tmap(lambda u: jnp.where(u > 0, 0, u), v)


class NegativeEntropy(_Positive):
    """The negative entropy, for entries that are not negative.

        Σ_i lam_i x_i log x_i

    Args:
        lam: the weight: one number, or one for each entry as an array or a pytree like `x`.

    Example:
        >>> from optjax import prox
        >>> print(f"{prox.NegativeEntropy()([0.5, 0.5]):.3f}")
        -0.693
    """

    def __call__(self, x: PyTree) -> Array:
        return tree.total_of(lambda u, lam: jnp.where(u < 0, jnp.inf, lam * u * _log(u)), x, self._lams(x))

    def _shrink(self, u: Array, weight: Array) -> Array:
        return entropy_root(u, weight)

    def conjugate_value(self, v: PyTree) -> Array:
        return tree.total_of(lambda u, lam: lam * jnp.exp(tree.ratio(u, lam) - 1), v, self._lams(v))

    def conjugate_project(self, v: PyTree) -> PyTree:
        return tree.tmap(lambda u, lam: jnp.where((u > 0) & (lam == 0), 0, u), v, self._lams(v))


@jax.custom_jvp
def entropy_root(u: Array, weight: Array) -> Array:
    """The root of `p + weight·(log p + 1) = u`: with `p = weight·w`, of `w + log w = level`."""
    level = jnp.clip(tree.ratio(u, weight) - 1 - _log(weight), -_HIGHEST_LEVEL, _HIGHEST_LEVEL)
    log_w = jnp.where(level > 1, _log(level), level)
    for _ in range(_NEWTON_STEPS):  # Newton's method descends on this convex equation
        log_w -= (jnp.exp(log_w) + log_w - level) / (jnp.exp(log_w) + 1)
    log_p = log_w + _log(weight)
    root = jnp.where(level > 1, u - weight * (log_p + 1), jnp.exp(log_p))
    return jnp.where(weight == 0, jnp.maximum(u, 0), root)


@entropy_root.defjvp
def _entropy_root_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    root = entropy_root(*primals)
    return root, tree.ratio(root, root + primals[1]) * (tangents[0] - (_log(root) + 1) * tangents[1])
