"""Operators with a formula."""

import math
from typing import Any

import jax.numpy as jnp

from optjax.core import Array, static, tree
from optjax.core.checks import as_data, as_size
from optjax.linops.base import LinearOperator, require_leading


class Identity(LinearOperator):
    """The operator that changes nothing.

    Args:
        size: the length of `x`.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import linops
        >>> print(linops.Identity(2) @ jnp.array([1.0, 2.0]))
        [1. 2.]
    """

    size: int = static()

    def __init__(self, size: int) -> None:
        self.size = as_size("size", size)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def apply(self, x: Array) -> Array:
        require_leading(self, x, 1)
        return x

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

    def column_squares(self, weights: Array) -> Array:
        return weights

    row_squares = column_squares


class Diagonal(LinearOperator):
    """Multiplication of each entry by its own number.

    Args:
        entries: the diagonal, as a vector.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import linops
        >>> print(linops.Diagonal([2.0, 3.0]) @ jnp.ones(2))
        [2. 3.]
    """

    entries: Array

    def __init__(self, entries: Any) -> None:
        self.entries = as_data("entries", entries, ndim=(1,))

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape[-1], self.entries.shape[-1]

    def apply(self, x: Array) -> Array:
        require_leading(self, x, 1)
        return (self.entries * x.T).T

    def adjoint(self, y: Array) -> Array:
        return self.apply(y.conj()).conj()

    def column_squares(self, weights: Array) -> Array:
        return weights * tree.abs2(self.entries)

    row_squares = column_squares

    def main_diagonal(self) -> Array:
        return self.entries


def _padded(y: Array, axis: int) -> Array:
    return jnp.pad(y, [(int(other == axis),) * 2 for other in range(y.ndim)])


class Difference(LinearOperator):
    """The differences of neighbouring entries.

        (Dx)_i = x_{i+1} - x_i

    Args:
        size: the length of `x`.
        order: how often to take them; 2 gives second differences.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import linops
        >>> print(linops.Difference(4) @ jnp.array([0.0, 1.0, 4.0, 9.0]))
        [1. 3. 5.]
    """

    size: int = static()
    order: int = static()

    def __init__(self, size: int, order: int = 1) -> None:
        self.order = as_size("order", order)
        self.size = as_size("size", size, self.order + 1)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size - self.order, self.size

    def apply(self, x: Array) -> Array:
        require_leading(self, x, 1)
        return jnp.diff(x, self.order, axis=0)

    def adjoint(self, y: Array) -> Array:
        require_leading(self, y, 0)
        for _ in range(self.order):
            y = -jnp.diff(_padded(y, 0), axis=0)
        return y

    def column_squares(self, weights: Array) -> Array:
        return jnp.convolve(weights, self._stencil_squares(weights), "full", precision="highest")

    def row_squares(self, weights: Array) -> Array:
        return jnp.convolve(weights, self._stencil_squares(weights), "valid", precision="highest")

    def _stencil_squares(self, like: Array) -> Array:
        return jnp.array([math.comb(self.order, k) ** 2 for k in range(self.order + 1)], like.dtype)


class ImageGradient(LinearOperator):
    """Forward differences along each axis of an image, with 0 past the last pixel.

    It maps an image to an array of shape `(axes, *image_shape)`, and the flattened image to the flattened result.

    Args:
        image_shape: the shape of the image, of any number of axes.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import linops
        >>> print((linops.ImageGradient((2, 2)) @ jnp.array([[0.0, 1.0], [5.0, 5.0]]))[0])
        [[5. 4.]
         [0. 0.]]
    """

    image_shape: tuple[int, ...] = static()

    def __init__(self, image_shape: tuple[int, ...]) -> None:
        self.image_shape = tuple(as_size("each side of image_shape", side) for side in image_shape)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.image_shape) * math.prod(self.image_shape), math.prod(self.image_shape)

    def apply(self, x: Array) -> Array:
        if getattr(x, "shape", None) != self.image_shape:
            require_leading(self, x, 1)
            return self._differences(x.reshape(self.image_shape + x.shape[1:])).reshape(-1, *x.shape[1:])
        return self._differences(x)

    def adjoint(self, y: Array) -> Array:
        field_shape = (len(self.image_shape), *self.image_shape)
        if y.shape != field_shape:
            require_leading(self, y, 0)
            return self._divergence(y.reshape(field_shape + y.shape[1:])).reshape(-1, *y.shape[1:])
        return self._divergence(y)

    def _differences(self, image: Array) -> Array:
        last = lambda axis: [(0, int(other == axis)) for other in range(image.ndim)]
        return jnp.stack([jnp.pad(jnp.diff(image, axis=axis), last(axis)) for axis in range(len(self.image_shape))])

    def _divergence(self, field: Array) -> Array:
        inner = lambda axis: field[axis][(slice(None),) * axis + (slice(-1),)]
        parts = [jnp.diff(_padded(inner(axis), axis), axis=axis) for axis in range(len(self.image_shape))]
        return -sum(parts[1:], parts[0])

    def column_squares(self, weights: Array) -> Array:
        return jnp.full(self.shape[1], 2 * len(self.image_shape) * jnp.mean(weights))

    def row_squares(self, weights: Array) -> Array:
        return jnp.full(self.shape[0], 2 * jnp.mean(weights))
