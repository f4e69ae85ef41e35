"""The penalty weight at which a path begins."""

from typing import Any

import jax
import jax.numpy as jnp

from optjax import prox
from optjax.core import Array, PyTree, rounding, tree, when
from optjax.core.checks import is_traced
from optjax.core.meshes import on_any_mesh
from optjax.core.modes import lenient
from optjax.driver.centred import centred
from optjax.driver.solve import minimize
from optjax.functions import Function, PerLeaf, as_function, has_intercept, is_convex
from optjax.optimality import smooth
from optjax.problems import Composite
from optjax.solvers import Newton

_NEWTON_STEPS = 30  # far more than a few free entries need
_RANGE, _HALVINGS = 0.4, 70  # steps whose squares fit the dtype; halving their logarithm then reaches float64's digits


@lenient
@on_any_mesh
def lambda_max(f: Function | Composite, g: Function | None = None) -> Array:
    """The least `lam` at which minimising `f + lam * g` sets every penalised entry to zero.

    Unpenalised entries are fitted first.

    Args:
        f: a smooth loss with data, or a whole problem, which stands for its `f` and `g`.
        g: a convex penalty; by default `prox.L1(1)`. In a model with an intercept it acts on the coefficients.

    Returns:
        That weight, or `inf` if none is enough, as for a ridge penalty.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import losses, tuning
        >>> print(tuning.lambda_max(losses.LeastSquares(jnp.eye(2), [4.0, 1.0])).round(2))
        2.0
    """
    if isinstance(f, Composite) and g is None:
        return lambda_max(centred(f)[0].f, f.g)
    if not isinstance(f, Function) or f.x_template() is None or not f.smooth:
        raise TypeError(f"f must be a smooth loss with data, such as losses.LeastSquares(A, y), got {type(f).__name__}")
    g = prox.L1(1.0) if g is None else g
    if not isinstance(g, Function) or not g.has_prox or not is_convex(g):
        raise TypeError(f"g must be a convex penalty with a prox, such as prox.L1(1.0), got {g!r}")
    f, g, zero = as_function("f", f), as_function("g", g), tree.zeros_like(f.x_template())
    if has_intercept(f) and len(g.subtree_terms(zero)) == 1:
        g = PerLeaf((g, None))
    with jax.ensure_compile_time_eval():  # under jit too, plain weights then spare the fit
        probe = tree.probe(f.x_template())
        taken = (g.prox_residual(side, 1.0) for side in (probe, tree.neg(probe)))
        free = tree.tmap(lambda up, down: (up == 0) & (down == 0), *taken)
        frees_more = ~tree.every(tree.tmap(jnp.invert, free[0] if has_intercept(f) else free))
    point = smooth.evaluate(f, _fit_free(f, zero, free, frees_more))
    pull = tree.tmap(lambda is_free, gradient: jnp.where(is_free, 0, -gradient), free, smooth.gradient(f, point))
    # The margin keeps a solver's own rounding from letting an entry in.
    return _threshold(g, pull) * (1 + rounding.PROJECTION * tree.epsilon(zero))


def _fit_free(f: Function, x: PyTree, free: PyTree, frees_more: Array) -> PyTree:
    """`x`, which is 0, with its `free` entries fitted. An intercept alone needs no pass over the data."""
    fit: Any = lambda loss, start: minimize(loss, start, solver=Newton(), tol=0, max_steps=_NEWTON_STEPS).x
    fit_all = lambda _: tree.scale(free, fit(lambda x: f(tree.scale(free, x)), tree.zeros_like(x)))
    if has_intercept(f):
        outer, shape = f.outer_function(), jax.eval_shape(f.linear_map, x).shape
        x = x[0], free[1] * fit(lambda offset: outer(jnp.broadcast_to(free[1] * offset, shape)), x[1])
    return when(frees_more, fit_all, x) if is_traced(frees_more) else fit_all(x) if frees_more else x


def _threshold(g: Function, pull: PyTree) -> Array:
    """The least step at which the prox of `g` sends `pull` to zero."""
    if all(part.is_homogeneous for part, _ in g.subtree_terms(pull)):
        return g.conjugate_gauge(pull)
    dtype = tree.real_dtype(pull)
    vanishes = lambda step: tree.every(tree.tmap(lambda leaf: leaf == 0, g.prox(pull, step)))

    def bisect(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(bounds[0]) * jnp.sqrt(bounds[1])
        return tree.select(vanishes(middle), (bounds[0], middle), (middle, bounds[1]))

    extreme = jnp.asarray(jnp.finfo(dtype).max ** _RANGE, dtype)
    least = jax.lax.fori_loop(0, _HALVINGS, bisect, (1 / extreme, extreme))[1]
    return jnp.where(vanishes(least), least, jnp.inf)
