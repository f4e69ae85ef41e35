"""Generalised conjugate residuals: each step minimises the residual along a direction of the caller's choosing.

While the memory lasts, and with the residual as the direction, the iterates are those of GMRES.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, rounding, tree
from optjax.core.slices import with_entry
from optjax.linops.base import dot


class Residuals(NamedTuple):
    x: Array
    residual: Array
    directions: Array  # the last few, as rows
    images: Array  # their products with the matrix, which are orthonormal
    steps: Array
    is_open: Array  # False once a direction has brought nothing new

    @classmethod
    def start(cls, x: Array, residual: Array, memory: int) -> "Residuals":
        blank = jnp.zeros((memory, len(residual)), residual.dtype)
        return cls(x, residual, blank, blank, jnp.int32(0), jnp.asarray(True))

    def after(self, direction: Array, image: Array, least_stretch: Any = 0.0) -> "Residuals":
        """`image` is the matrix's product with `direction`, and is rounding if it is not `least_stretch` times as long.

        One that is not open takes a step of length 0, which under `vmap` spares selecting its tables.
        """
        overlaps = dot(self.images, image)
        direction = direction - dot(overlaps, self.directions)
        image = image - dot(overlaps, self.images)
        terms = direction**2, image**2, overlaps**2, image * self.residual
        of_direction, of_image, of_overlaps, along = tree.sums_and_peaks(terms)
        noise = least_stretch**2 * of_direction + (rounding.FORMULA * tree.epsilon(image)) ** 2 * of_overlaps
        is_new = self.is_open & (of_image > noise)

        unit = jnp.where(is_new, jax.lax.rsqrt(of_image), 0)
        direction, image = (jnp.where(is_new, unit * vector, 0) for vector in (direction, image))
        length = jnp.where(is_new, unit * along, 0)
        slot = self.steps % len(self.images)
        return Residuals(
            x=self.x + length * direction,
            residual=self.residual - length * image,
            directions=with_entry(self.directions, slot, direction),
            images=with_entry(self.images, slot, image),
            steps=self.steps + 1,
            is_open=is_new,
        )
