"""The linear operator protocol."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array, Module, PyTree, brief, overrides, tree
from optjax.core.autodiff import adjoint_of
from optjax.core.checks import as_point
from optjax.core.module import built_in_base

FULL = jax.lax.Precision.HIGHEST  # accelerators multiply in reduced precision unless asked not to
_PROBES, _ROUGH_PROBES = 16, 4  # enough for a square to within a third, and for an order of magnitude
_LARGEST_SHARED = 2**17


class LinearOperator(Module, keeps_labels=True):
    """A linear map, applied as `op @ x`, with its adjoint `op.adjoint(y)`: the base of every operator.

    A subclass defines `shape` and `apply`; the other methods have defaults that it may replace with quicker ones. With
    `column_at` it earns working sets and Gram matrices. Like a matrix, an operator acts on the first axis of its
    argument.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import linops
        >>> class RunningSum(linops.LinearOperator):
        ...     shape = 3, 3
        ...     def apply(self, x):
        ...         return jnp.cumsum(x, axis=0)
        >>> print(RunningSum().adjoint(jnp.ones(3)))
        [3. 2. 1.]
    """

    __array_ufunc__ = None
    is_sparse = False  # if so, products cost less than copies of columns

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A subclass of a built-in operator with another product cannot use the shortcuts of the old one.
        if "apply" in vars(cls) and (parent := built_in_base(cls)) is not cls:
            for name in {name for name in vars(LinearOperator) if name[0] != "_"} - {"shape", "dtype"}:
                if getattr(cls, name) is getattr(parent, name):
                    setattr(cls, name, vars(LinearOperator)[name])

    @property
    def shape(self) -> tuple[int, int]:
        """The number of outputs and of inputs."""
        raise NotImplementedError(f"{type(self).__name__} does not define its shape")

    @property
    def dtype(self) -> np.dtype:
        """The precision of its numbers."""
        dtypes = [leaf.dtype for leaf in jax.tree.leaves(self) if hasattr(leaf, "dtype")]
        inexact = [dtype for dtype in dtypes if jnp.issubdtype(dtype, np.inexact)]
        return jax.dtypes.canonicalize_dtype(jnp.result_type(float, *inexact))

    def apply(self, x: PyTree) -> PyTree:
        """The product `op @ x`.

        Args:
            x: an array with `shape[1]` rows.

        Returns:
            An array with `shape[0]` rows.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define apply")

    def adjoint(self, y: PyTree) -> PyTree:
        """The product with the conjugate transpose.

        Args:
            y: an array with `shape[0]` rows.

        Returns:
            An array with `shape[1]` rows.
        """
        like = jax.ShapeDtypeStruct((self.shape[1], *y.shape[1:]), jnp.result_type(self.dtype, y))
        return adjoint_of(self.apply, like, y)

    def __matmul__(self, x: Any) -> Any:
        if isinstance(x, LinearOperator):
            raise TypeError("to multiply two operators, use linops.Product(A, B)")
        return self.apply(as_point(x))

    def column_squares(self, weights: Array) -> Array:
        """`Σ_i weights_i |A_ij|²` for each column: here an estimate from a few products."""
        return _mean_squares(self.adjoint, weights, self.dtype)

    def row_squares(self, weights: Array) -> Array:
        """`Σ_j weights_j |A_ij|²` for each row, likewise."""
        return _mean_squares(self.apply, weights, self.dtype)

    def column_at(self, index: Array) -> Array:
        """One column: here from a whole product."""
        return self.apply((jnp.arange(self.shape[1]) == index).astype(self.dtype))

    @property
    def has_columns(self) -> bool:
        """Whether a column costs far less than a product."""
        return overrides(self, LinearOperator, "column_at")

    def submatrix(self, rows: Array | None, columns: Array) -> Array:
        """The submatrix, of all rows for None. Indices past the end are clipped."""
        part = jax.vmap(self.column_at, out_axes=1)(jnp.minimum(columns, self.shape[1] - 1))
        return part if rows is None else part.at[rows].get(mode="clip")

    def stored_matrix(self) -> Array | None:
        """All entries, if they are held as an array."""
        return None

    def take_rows(self, indices: Array) -> "LinearOperator":
        """The operator of some rows. This fallback costs a whole product for each use."""
        return _SomeRows(self, indices)

    def scale_rows(self, factors: Array) -> "LinearOperator":
        """Each row times a real factor. A stored matrix takes them in, so that no product holds the old units."""
        return _ScaledRows(self, factors)

    def main_diagonal(self) -> Array | None:
        """The diagonal, where it is known."""
        return None

    def symmetric_part(self) -> "LinearOperator":
        """`(A + Aᴴ) / 2` for a stored matrix. Other operators are taken at their word."""
        return self


class _SomeRows(LinearOperator):
    whole: LinearOperator
    indices: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.indices.shape[-1], self.whole.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.whole.dtype

    def apply(self, x: Array) -> Array:
        return self.whole.apply(x).at[self.indices].get(mode="clip")

    def adjoint(self, y: Array) -> Array:
        spread = jnp.zeros((self.whole.shape[0], *y.shape[1:]), y.dtype)
        return self.whole.adjoint(spread.at[self.indices].add(y, mode="clip"))

    def row_squares(self, weights: Array) -> Array:
        return self.whole.row_squares(weights).at[self.indices].get(mode="clip")


class _ScaledRows(LinearOperator):
    whole: LinearOperator
    factors: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape

    def apply(self, x: Array) -> Array:
        return (self.factors * self.whole.apply(x).T).T

    def adjoint(self, y: Array) -> Array:
        return self.whole.adjoint((self.factors * y.T).T)


def _mean_squares(product: Callable[[Array], Array], weights: Array, dtype: np.dtype) -> Array:
    like = jax.ShapeDtypeStruct(weights.shape, dtype)
    sample = lambda seed: tree.abs2(product(tree.safe_sqrt(weights) * tree.probe(like, seed)))
    return mean_over_probes(sample, weights.size)


def mean_over_probes(sample: Callable[[Array], Array], size: int) -> Array:
    """Of `sample(seed)`. Probes of a small `size` share one pass over the data; large ones would fill the memory."""
    if size <= _LARGEST_SHARED:
        return jax.vmap(sample)(jnp.arange(_PROBES)).mean(0)
    start = tree.zeros_like(jax.eval_shape(sample, 0))
    return jax.lax.fori_loop(0, _PROBES, lambda seed, mean: mean + sample(seed) / _PROBES, start)


def row_lengths(op: LinearOperator, like: Array, units: Array | float = 1) -> Array:
    """The rows' lengths, for x in `units` and the precision of `like`; rough ones where squares leave its range."""
    units = jnp.full(op.shape[1], units, tree.real_dtype(like))
    squares, probed = op.row_squares(units**2), jax.vmap(lambda seed: abs(op.apply(units * tree.probe(units, seed))))
    lengths = jnp.where(tree.is_moderate(squares), squares**0.5, probed(jnp.arange(_ROUGH_PROBES)).mean(0))
    return jax.lax.stop_gradient(lengths)


def require_leading(op: LinearOperator, x: Array, axis: int) -> None:
    """Check that `x` fits the input (axis 1) or the output (axis 0) of `op`."""
    if not isinstance(x, jax.Array | np.ndarray) or x.shape[:1] != (op.shape[axis],):
        found = f"shape {x.shape}" if hasattr(x, "shape") else f"structure {jax.tree.structure(x)}"
        raise ValueError(f"an operator of shape {op.shape} needs {op.shape[axis]} rows, but x has {found}")


def as_vector_for(owner: object, op: LinearOperator, x: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    if tree.size(x) != op.shape[1]:
        raise ValueError(f"{type(owner).__name__} has a matrix of shape {op.shape}, but x is {brief(x)}")
    return tree.ravel(x)


def dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=FULL)
