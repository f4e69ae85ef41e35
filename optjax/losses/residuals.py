"""Nonlinear least squares, plain or robust."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, brief, rounding, static, tree
from optjax.core.checks import as_choice, as_point, as_scalar, is_traced
from optjax.core.differences import value_and_jacobian
from optjax.core.tracing.capture import UserCallable
from optjax.core.tracing.reverse import reversibly
from optjax.core.tracing.slopes import with_finite_slopes
from optjax.functions import Function
from optjax.linops.base import dot

_root = lambda z: jnp.sqrt(jnp.maximum(z, 1))
# For the squared residual z in units of the scale: ρ(z), ρ'(z), and the curvature ρ' + 2zρ''.
_ROBUST: dict[str, Callable[[Array], tuple[Array, Array, Array]]] = {
    "huber": lambda z: (jnp.where(z <= 1, z, 2 * _root(z) - 1), 1 / _root(z), jnp.where(z <= 1, 1, 0)),
    "soft_l1": lambda z: (2 * z / (jnp.sqrt(1 + z) + 1), (1 + z) ** -0.5, (1 + z) ** -1.5),
    "cauchy": lambda z: (jnp.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) ** 2),
}
_LEAST_CURVATURE = 1 / 16  # of the weight ρ': a model with none would have no minimum


class Residuals(Function):
    """Half a sum of squares: the loss of a curve fit. Its default solver is `LevenbergMarquardt`.

        scale² Σ_i ρ(|r_i / scale|²) / 2,    r = fn(x)

    A robust `ρ` lets residuals beyond `scale` count for less, as in SciPy's `least_squares`.

    Args:
        fn: the residuals at `x`, as any pytree of real or complex arrays. Divide them by their standard errors to
            weight them.
        loss: `"linear"` for `ρ(z) = z`; `"huber"` for `z` up to 1 and `2√z - 1` beyond; `"soft_l1"` for
            `2(√(1 + z) - 1)`; `"cauchy"` for `log(1 + z)`.
        scale: the size of residual at which a robust loss sets in.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses
        >>> t = jnp.arange(5.0)
        >>> misfit = losses.Residuals(lambda b: b[0] * jnp.exp(-b[1] * t) - 2 * 0.5**t)
        >>> print(optjax.minimize(misfit, jnp.ones(2)).x.round(2))
        [2.   0.69]
    """

    fn: UserCallable
    scale: Scalar
    factor: Scalar = dataclasses.field(repr=False)
    loss: str = static()

    def __init__(self, fn: Callable[[PyTree], PyTree], loss: str = "linear", scale: Scalar = 1.0) -> None:
        self.fn, self.scale = UserCallable("fn", fn), as_scalar("scale", scale, "positive")
        self.loss, self.factor = as_choice("loss", loss, ("linear", *_ROBUST)), 1.0

    def __call__(self, x: PyTree) -> Array:
        return self._loss_of(self._entries(x))

    def _loss_of(self, r: Array) -> Array:
        total = tree.square(r) if self.loss == "linear" else self.scale**2 * jnp.sum(self._robust(r)[0])
        return self.factor * total / 2

    def rescaled(self, factor: Scalar) -> Function:
        return self._replace(factor=self.factor * factor)

    def _entries(self, x: PyTree) -> Array:
        evaluate = lambda x: reversibly(self.fn, x)
        found = with_finite_slopes(evaluate, x) if is_traced(x) else evaluate(x)
        leaves = [jnp.asarray(leaf) * 1.0 for leaf in jax.tree.leaves(found)]
        if not tree.size(leaves):
            raise ValueError(f"fn must return at least one residual, but returned {brief(found)}")
        return tree.ravel(leaves)[0]

    def _robust(self, r: Array) -> tuple[Array, Array, Array]:
        return _ROBUST[self.loss](tree.abs2(r / self.scale))

    def residuals(self, x: PyTree) -> Array:
        """All residuals as one real vector."""
        return tree.ravel_real(self._entries(x))[0]

    def weighed(self, residuals: Array, x: PyTree) -> tuple[Array, Array, Array]:
        """From the `residuals` at `x`: the loss, its slope in each over that one, and a model's curvature in each."""
        r = tree.ravel_real(tree.zeros_like(jax.eval_shape(self._entries, x)))[1](residuals)
        slope = curvature = jnp.ones(r.shape, tree.real_dtype(r))
        if self.loss != "linear":
            _, slope, curvature = self._robust(r)
        if jnp.iscomplexobj(r):  # the lower curvature holds only along the residual's own phase
            slope = curvature = jnp.tile(slope, 2)
        return self._loss_of(r), self.factor * slope, self.factor * jnp.maximum(curvature, _LEAST_CURVATURE * slope)

    def covariance(self, x: PyTree, *, absolute_sigma: bool = False) -> Array:
        """The covariance of a fit's parameters, as SciPy's `curve_fit` gives it. Bounds and penalties are left out.

            σ² (JᵀJ)⁻¹

        Args:
            x: the fitted parameters.
            absolute_sigma: whether the residuals' variance `σ²` is 1. By default it is twice the loss over the degrees
                of freedom.

        Returns:
            One matrix over all entries of `x` in order. It is `inf` if the fit does not determine `x`.
        """
        entries, unravel = tree.ravel_real(x := as_point(x))
        with jax.default_matmul_precision("highest"):
            r, columns = value_and_jacobian(lambda v: self.residuals(unravel(v)), entries, self, by_rows=True)
            freedom, variance = len(r) - len(entries), 1 if absolute_sigma else 2 * self(x)
        if freedom < (0 if absolute_sigma else 1):
            return jnp.full(2 * entries.shape, jnp.inf, r.dtype)
        if self.loss != "linear":
            along = self._robust(self._entries(x))[2]
            columns *= tree.safe_sqrt(jnp.resize(jnp.maximum(along, 0), r.shape).astype(r.dtype))
        lengths = jax.lax.stop_gradient(jax.vmap(tree.norm)(columns))
        triangle = jnp.linalg.qr(tree.ratio(columns.T, lengths), mode="r")
        root = jax.scipy.linalg.solve_triangular(triangle, jnp.eye(len(entries), dtype=r.dtype))
        is_singular = ~(tree.norm(root) < 1 / (rounding.PRODUCT * tree.epsilon(r))) & jnp.isfinite(jnp.sum(lengths))
        root *= tree.safe_sqrt(jnp.asarray(variance / (1 if absolute_sigma else freedom))) / lengths[:, None]
        return jnp.where(is_singular, jnp.inf, dot(root, root.T))
