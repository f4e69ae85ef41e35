"""Extreme eigenvalues and singular values, from products alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.core.autodiff import graft
from optjax.core.checks import as_count, as_point, as_scalar, as_size
from optjax.core.meshes import on_any_mesh
from optjax.core.modes import lenient
from optjax.linalg.krylov import solve_symmetric
from optjax.linops.base import FULL, LinearOperator
from optjax.linops.convert import as_operator

Product = Callable[[Array], Array]
_MOST_RESTARTS = 200  # only a tie at the top takes more, and then any vector found will do
POWER_MARGIN = 1.1  # a few dozen steps of the power method come within this factor, from below


def _unit(v: PyTree) -> PyTree:
    length = tree.norm(v)
    return tree.tmap(lambda leaf: tree.ratio(leaf, length).astype(leaf.dtype), v)


def _square(A: Any, x0: Any) -> tuple[LinearOperator, Array]:
    op = as_operator(A)
    if op.shape[0] != op.shape[1]:
        raise ValueError(f"A must be square and symmetric, but has shape {op.shape}")
    start = tree.probe(jax.ShapeDtypeStruct(op.shape[1:], op.dtype)) if x0 is None else as_point(x0, "x0", True)
    return op, _unit(start.astype(jnp.result_type(start, op.dtype)))


def _rayleigh(product: Product, v: Array) -> tuple[Array, Array]:
    return tree.vdot(v, product(v)), v


def power_iterate(product: Callable[[PyTree], PyTree], start: PyTree, steps: Any) -> PyTree:
    """The last of `steps` products, each of the one before at unit length. Its norm tends to the top eigenvalue."""
    return jax.lax.fori_loop(0, steps, lambda _, v: product(_unit(v)), start)


@lenient
@on_any_mesh
def power_method(A: Any, x0: Any = None, *, steps: int = 100) -> tuple[Array, Array]:
    """The eigenvalue of largest magnitude.

        v⁺ = Av / ‖Av‖

    Args:
        A: a symmetric matrix or operator.
        x0: the first vector; by default a fixed, irregular one.
        steps: the number of products. Each shrinks the tangent of the angle to the eigenvector by `|λ₂/λ₁|`.

    Returns:
        The eigenvalue and its unit eigenvector.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import linops
        >>> A = jnp.array([[2.0, 1.0], [1.0, 2.0]])
        >>> print(linops.power_method(A)[0].round(2))
        3.0
    """
    op, v = _square(A, x0)
    return _rayleigh(op.apply, _unit(power_iterate(op.apply, v, as_count("steps", steps, 0))))


@lenient
@on_any_mesh
def chebyshev_iteration(A: Any, bounds: tuple[Any, Any], x0: Any = None, *, steps: int = 30) -> tuple[Array, Array]:
    """The one eigenpair that lies outside an interval, in about the square root of the power method's steps.

    Args:
        A: a symmetric matrix or operator.
        bounds: `(low, high)`, an interval that holds all other eigenvalues.
        x0: the first vector; by default a fixed, irregular one.
        steps: the number of products.

    Returns:
        The eigenvalue farthest outside `bounds`, and its unit eigenvector.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import linops
        >>> A = jnp.array([[2.0, 1.0], [1.0, 2.0]])
        >>> print(linops.chebyshev_iteration(A, (0.0, 2.0))[0].round(2))
        3.0

    References:
        - Golub and Varga (1961). Chebyshev semi-iterative methods, successive overrelaxation iterative methods, and
          second order Richardson iterative methods. Numerische Mathematik 3.
    """
    op, v = _square(A, x0)
    low = as_scalar("bounds[0]", bounds[0], "finite")
    radius = as_scalar("bounds[1] - bounds[0]", bounds[1] - low, "positive") / 2
    shifted = lambda v: (op.apply(v) - (low + radius) * v) / radius

    def recur(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        following = 2 * shifted(pair[1]) - pair[0]
        length = jnp.maximum(tree.norm(following), tree.norm(pair[1]))
        return pair[1] / length, following / length

    return _rayleigh(op.apply, _unit(jax.lax.fori_loop(1, as_count("steps", steps), recur, (v, shifted(v)))[1]))


@lenient
@on_any_mesh
def lanczos(A: Any, x0: Any = None, *, steps: int = 30) -> tuple[Array, Array]:
    """Approximate eigenpairs from a Krylov space. The extreme ones converge first.

    Args:
        A: a symmetric matrix or operator.
        x0: the first vector; by default a fixed, irregular one.
        steps: the number of products. With as many as `A` has rows, the result is all the eigenpairs.

    Returns:
        The Ritz values in ascending order, and the Ritz vectors as columns.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import linops
        >>> A = jnp.array([[2.0, 1.0], [1.0, 2.0]])
        >>> print(linops.lanczos(A)[0].round(2))
        [1. 3.]

    References:
        - Lanczos (1950). An iteration method for the solution of the eigenvalue problem of linear differential and
          integral operators. Journal of Research of the National Bureau of Standards 45.
    """
    op, v = _square(A, x0)
    return ritz_pairs(op.apply, v, min(as_size("steps", steps), len(v)))[:2]


def ritz_pairs(product: Product, start: Array, steps: int) -> tuple[Array, Array, Array]:
    """Ritz values, vectors, and the residual norm of each pair."""
    dot = lambda a, b: jnp.matmul(a, b, precision=FULL)

    def extend(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, mapped_basis, v = carry
        mapped = product(v).astype(v.dtype)
        basis, mapped_basis = basis.at[k].set(v), mapped_basis.at[k].set(mapped)
        purge = lambda w: w - dot(dot(basis.conj(), w), basis)
        following = purge(mapped)
        # Once the Krylov space is invariant, any new direction continues it.
        exhausted = tree.norm(following) <= rounding.SUM * tree.epsilon(v) * tree.norm(mapped)
        return basis, mapped_basis, _unit(purge(jnp.where(exhausted, purge(tree.probe(v, k + 1)), following)))

    empty = jnp.zeros((steps, len(start)), start.dtype)
    basis, mapped_basis, _ = jax.lax.fori_loop(0, steps, extend, (empty, empty, start))
    values, mixtures = jnp.linalg.eigh(dot(basis.conj(), mapped_basis.T))
    vectors = dot(basis.T, mixtures)
    return values, vectors, jnp.linalg.norm(dot(mapped_basis.T, mixtures) - values * vectors, axis=0)


class _Search(NamedTuple):
    vector: Array
    settled: Array
    restarts: Array


def top_eigenvector(product: Product, start: Array, tol: Any, width: int = 24) -> Array:
    """Lanczos's method, restarted until the residual is below `tol` times the spectrum's size."""

    def restart(search: _Search) -> _Search:
        values, vectors, residuals = ritz_pairs(product, search.vector, min(width, len(start)))
        return _Search(_unit(vectors[:, -1]), ~(residuals[-1] > tol * jnp.abs(values).max()), search.restarts + 1)

    first = _Search(_unit(start), jnp.asarray(False), jnp.int32(0))
    return jax.lax.while_loop(lambda s: ~s.settled & (s.restarts < _MOST_RESTARTS), restart, first).vector


@lenient
@on_any_mesh
def top_singular_pair(A: Any, *, tol: Any = None) -> tuple[Array, Array, Array]:
    """The largest singular value and its vectors, with no full SVD. The result is differentiable.

        Av = σu

    Args:
        A: a matrix or an operator.
        tol: the relative residual to reach; by default about the rounding error.

    Returns:
        `(u, sigma, v)`, with unit vectors.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import linops
        >>> u, sigma, v = linops.top_singular_pair(jnp.array([[0.0, 5.0], [1.0, 0.0]]))
        >>> print(abs(u).round(2), sigma.round(2))
        [1. 0.] 5.0
    """
    op = as_operator(A)
    start = tree.probe(jax.ShapeDtypeStruct(op.shape[1:], op.dtype))
    fixed = jax.lax.stop_gradient(op)
    size = tree.norm(fixed.apply(_unit(start)))
    size = jnp.where(size > 0, size, 1)
    gram = lambda op: lambda v: op.adjoint(op.apply(v) / size) / size
    tol = rounding.ITERATION * tree.epsilon(start) if tol is None else as_scalar("tol", tol)
    v = top_eigenvector(gram(fixed), start, tol)

    # One step of Newton's method, which moves v by nothing, carries its derivative.
    across = lambda w: w - v * jnp.sum(v.conj() * w)
    value = tree.vdot(v, gram(fixed)(v))
    pull = across(gram(op)(v))
    gap = lambda w: across(value * w - gram(fixed)(across(w)))
    turn = solve_symmetric(gap, pull - jax.lax.stop_gradient(pull))
    v = graft(v, v + jnp.where(value > 0, across(turn), 0))
    mapped = op.apply(v)
    sigma = tree.norm(mapped)
    return jnp.where(sigma > 0, _unit(mapped), _unit(jnp.ones_like(mapped))), sigma, v


@lenient
@on_any_mesh
def norm(A: Any, *, tol: Any = 1e-3) -> Array:
    """The largest singular value, from products alone.

        ‖A‖₂ = max ‖Ax‖ / ‖x‖

    Args:
        A: a matrix or an operator.
        tol: the relative residual to reach. The value is usually far more accurate.

    Returns:
        An estimate from below.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import linops
        >>> A = jnp.array([[2.0, 1.0], [1.0, 2.0]])
        >>> print(linops.norm(A).round(2))
        3.0
    """
    return top_singular_pair(A, tol=tol)[1]
