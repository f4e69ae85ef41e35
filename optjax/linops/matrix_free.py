"""An operator given by a function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array, static
from optjax.core.autodiff import adjoint_of
from optjax.core.checks import as_size, default_float
from optjax.core.tracing.capture import UserCallable
from optjax.linops.base import LinearOperator, require_leading


class MatrixFree(LinearOperator):
    """The operator of a linear JAX function. Its adjoint comes from `jax.linear_transpose`.

    Args:
        fn: a linear function of a vector. Values that it captures are treated as for a loss.
        shape: the lengths of its result and of its argument.
        dtype: that of its argument; by default JAX's float.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import linops
        >>> op = linops.MatrixFree(jnp.cumsum, (3, 3))
        >>> print(op.adjoint(jnp.ones(3)))
        [3. 2. 1.]
    """

    fn: UserCallable
    size: tuple[int, int] = static()
    input_dtype: np.dtype = static()

    def __init__(self, fn: Callable[[Array], Array], shape: tuple[int, int], dtype: Any = None) -> None:
        if not isinstance(shape, tuple | list) or len(shape) != 2:
            raise ValueError(f"shape must be (outputs, inputs), got {shape!r}")
        self.fn = UserCallable("fn", fn)
        self.size = as_size("shape[0]", shape[0]), as_size("shape[1]", shape[1])
        self.input_dtype = default_float() if dtype is None else jax.dtypes.canonicalize_dtype(dtype)
        output = jax.eval_shape(lambda x: fn(x), jax.ShapeDtypeStruct(self.size[1:], self.input_dtype))
        if getattr(output, "shape", None) != self.size[:1]:
            raise ValueError(f"fn returns shape {getattr(output, 'shape', None)}, but shape={shape} was given")
        self.input_dtype = jnp.promote_types(self.input_dtype, output.dtype)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def dtype(self) -> np.dtype:
        return self.input_dtype

    def _by_column(self, product: Callable[[Array], Array], x: Array) -> Array:
        if jnp.iscomplexobj(x) and not jnp.issubdtype(self.dtype, jnp.complexfloating):
            return self._by_column(product, x.real) + 1j * self._by_column(product, x.imag)
        if x.ndim > 1:
            return jax.vmap(lambda column: self._by_column(product, column), -1, -1)(x)
        return product(jnp.asarray(x, self.dtype))

    def _product(self, x: Array) -> Array:
        return jnp.asarray(self.fn(x), self.dtype)

    def apply(self, x: Array) -> Array:
        require_leading(self, x, 1)
        return self._by_column(self._product, x)

    def adjoint(self, y: Array) -> Array:
        require_leading(self, y, 0)
        like = jax.ShapeDtypeStruct(self.size[1:], self.dtype)
        return self._by_column(lambda column: adjoint_of(self._product, like, column), y)
