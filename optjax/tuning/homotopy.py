"""The exact lasso path, by least angle regression.

On a stretch with support S and signs s, `x_S(lam) = G⁻¹(A_Sᵀy/n - lam·s)` with `G = A_SᵀA_S/n`. It ends
where another feature's correlation with the residual reaches ±lam, or a coefficient reaches 0.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, Module, rounding, tree, when
from optjax.core.checks import as_size, require_real
from optjax.core.data.frames import column_names, with_column_names
from optjax.core.data.narrowing import keeping_far_columns
from optjax.core.meshes import on_any_mesh
from optjax.core.modes import lenient
from optjax.losses import LeastSquares
from optjax.losses.centring import Centring

_KNOTS_A_FEATURE, _EXTRA_KNOTS = 3, 10  # features seldom leave and enter again more than once
_DUPLICATE = 0.6  # a column whose correlation keeps within this power of eps of the bound repeats the support


class LarsPath(Module):
    """The result of `tuning.lars`: the knots of the lasso's path. Rows past `count` repeat the last knot.

    Args:
        lams: the penalty weight at each knot, in descending order.
        coefs: a row of coefficients for each knot.
        intercepts: the intercept at each knot.
        count: the number of knots.
        complete: false if the knots ran out before `lam` reached 0, or if traced data were not finite: the path is
            then NaN.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import tuning
        >>> path = tuning.lars(jnp.eye(2), [4.0, 2.0])
        >>> print(path.lams[: path.count].round(2), path.complete)
        [2. 1. 0.] True
    """

    lams: Array
    coefs: Array
    intercepts: Array
    count: Array
    complete: Array

    @property
    def feature_names(self) -> tuple[Any, ...] | None:
        """The names of the columns, if `A` was a data frame. A JAX transformation drops them."""
        return column_names(self)

    def at(self, lam: Any) -> Array:
        """The exact solution at any penalty weight: the path is linear between knots.

        Args:
            lam: the weight.

        Returns:
            The coefficients, which are NaN past an incomplete end.
        """
        after = jnp.clip(jnp.sum(self.lams > lam), 1, len(self.lams) - 1)
        share = jnp.clip(tree.ratio(self.lams[after - 1] - lam, self.lams[after - 1] - self.lams[after]), 0, 1)
        coef = self.coefs[after - 1] + share * (self.coefs[after] - self.coefs[after - 1])
        return jnp.where(lam >= self.lams[-1], coef, jnp.nan)


class _Knot(NamedTuple):
    lam: Array
    coef: Array
    support: Array  # a feature in each slot, or the number of features in an empty one
    signs: Array  # of the slots; 0 in an empty one
    columns: Array  # of the slots, as rows


@lenient
def lars(A: Any, y: Any, *, intercept: bool = False, max_steps: int | None = None) -> LarsPath:
    """Every solution of the lasso, exactly, as scikit-learn's `lars_path(method="lasso")`.

        mean_i (a_i·x - y_i)² / 2 + lam·‖x‖₁

    It works under `jit` and `vmap`. Of duplicate columns, the first is used.

    Args:
        A: the features, a row for each sample.
        y: the target of each sample.
        intercept: whether to fit one.
        max_steps: the most knots after the first; by default `3·min(samples, features) + 10`.

    Returns:
        A `LarsPath`.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import tuning
        >>> print(tuning.lars(jnp.eye(2), [4.0, 2.0]).at(0.5).round(2))
        [3. 1.]

    References:
        - Efron, Hastie, Johnstone and Tibshirani (2004). Least angle regression. The Annals of Statistics 32.
    """
    with keeping_far_columns() as far:
        f: Any = LeastSquares(A, y)
        centring = Centring.taken(far, f._replace(intercept=intercept))
    require_real(f, (f.y, jnp.zeros((), f.A.dtype)))
    if f.y.ndim != 1:
        raise ValueError(f"lars takes one output, but y has shape {f.y.shape}")
    steps = _KNOTS_A_FEATURE * min(f.A.shape) + _EXTRA_KNOTS if max_steps is None else as_size("max_steps", max_steps)
    with jax.default_matmul_precision("highest"):
        path = _trace(f if centring is None else centring.applied(f), bool(intercept), steps)
    if centring is not None:
        path = path._replace(intercepts=centring.intercepts_along(path.coefs, path.intercepts))
    return with_column_names(path, f.feature_names)


@functools.partial(jax.jit, static_argnums=(1, 2))
@on_any_mesh
def _trace(f: LeastSquares, intercept: bool, steps: int) -> LarsPath:
    (samples, features), dtype = f.A.shape, jnp.result_type(f.A.dtype, f.y)
    slots, eps = max(min(samples - intercept, features, steps + 1), 1), float(jnp.finfo(dtype).eps)
    centred = lambda v: v - jnp.mean(v) if intercept else v
    y = centred(f.y.astype(dtype))
    correlate = lambda residual: f.A.adjoint(centred(residual)) / samples
    largest = jnp.max(jnp.abs(correlate(y)))

    def advance(knot: _Knot) -> _Knot:
        # QR, unlike the Gram matrix, does not square the condition number. Empty slots get unit rows.
        q, r = jnp.linalg.qr(jnp.concatenate([knot.columns.T, jnp.diag((knot.signs == 0).astype(dtype))]))
        solve = functools.partial(jax.scipy.linalg.solve_triangular, r)
        fit, rate = solve(y @ q[:samples]), solve(solve(samples * knot.signs, trans="T"))
        # Below this knot the correlations are base + lam·tilt, and the coefficients fit - lam·rate.
        base, tilt = correlate(y - fit @ knot.columns), correlate(rate @ knot.columns)
        room = 1 - jnp.sign(base) * tilt
        open_to = (room > eps**_DUPLICATE).at[knot.support].set(False, mode="drop") & jnp.any(knot.signs == 0)
        enters = jnp.where(open_to & (jnp.abs(base) > rounding.SUM * eps * largest), tree.ratio(jnp.abs(base), room), 0)
        leaves = jnp.where(knot.signs * rate < 0, tree.ratio(fit, rate), 0)
        lam = jnp.clip(jnp.maximum(enters.max(), leaves.max()), 0, knot.lam)
        joins = enters.max() > leaves.max()
        feature = jnp.argmax(enters >= enters.max() * (1 - rounding.PRODUCT * eps))
        slot = jnp.where(joins, jnp.argmax(knot.signs == 0), jnp.argmax(leaves))
        values = (fit - lam * rate) * ~((jnp.arange(slots) == slot) & ~joins & (lam > 0))
        return _Knot(
            lam=lam,
            coef=jnp.zeros(features, dtype).at[knot.support].set(values, mode="drop"),
            support=knot.support.at[slot].set(jnp.where(joins, feature, features)),
            signs=knot.signs.at[slot].set(joins * jnp.sign(base[feature])),
            columns=knot.columns.at[slot].set(joins * centred(f.A.column_at(feature))),
        )

    def record(knot: _Knot, _: None) -> tuple[_Knot, tuple[Array, Array]]:
        knot = when(knot.lam > 0, advance, knot)
        return knot, (knot.lam, knot.coef)

    zeros = functools.partial(jnp.zeros, dtype=dtype)
    void = jnp.where(jnp.isfinite(largest), zeros(()), jnp.nan)  # data that are not finite have no path
    empty = jnp.full(slots, features), zeros(slots), zeros((slots, samples))
    start = _Knot(largest + void, zeros(features) + void, *empty)
    lams, coefs = jax.lax.scan(record, start, length=steps + 1)[1]
    intercepts = intercept * (jnp.mean(f.y) - coefs @ f.A.adjoint(jnp.full(samples, 1 / samples, dtype)))
    return LarsPath(lams, coefs, intercepts, jnp.minimum(jnp.sum(lams > 0) + 1, steps + 1), lams[-1] == 0)
