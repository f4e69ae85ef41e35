"""A least-squares problem with a ridge and bounds, as a matrix and a target."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, Module, PyTree, static, tree
from optjax.core.autodiff import second_derivatives
from optjax.core.checks import is_real
from optjax.functions import Function, caveats_in, has_intercept, is_convex, total
from optjax.linalg.least_squares.design import Design, Inverse, inverse_on
from optjax.linops.base import dot
from optjax.optimality.bounds import bounds_of, is_box
from optjax.optimality.coefficients import plain_shapes, stacked, unstacked


def _is_stored_fit(loss: Function) -> bool:
    """Whether it is a weighted sum of squares of a stored matrix's predictions."""
    A, outer = loss.linear_operator(), loss.outer_function()
    if not loss.is_quadratic or A is None or A.stored_matrix() is None:
        return False
    return outer.separable and outer.has_conjugate


class Squares(Module):
    """`loss + ridge + box`, where the loss is a weighted sum of squares of `A @ coef + intercept - y`."""

    loss: Function
    ridge: Function
    box: Function
    x_shapes: tuple[Any, ...] = static()

    @classmethod
    def of(cls, f: Function, g: Function, x: PyTree) -> "Squares | None":
        terms = f.summands() + g.summands()
        fits = [term for term in terms if not term.separable]
        if len(fits) != 1 or not _is_stored_fit(fits[0]) or not is_convex(f + g):
            return None
        loss = fits[0]
        ridge = total([term for term in terms if term.separable and term.is_quadratic])
        box = total([term for term in terms if term.separable and not term.is_quadratic])
        caveats = caveats_in((loss.outer_function(), ridge))
        if caveats.tilted or caveats.may_be_concave or not ridge.has_conjugate or not is_box(box):
            return None
        if not is_real((x, f, g)) or [leaf.shape for leaf in jax.tree.leaves(x)] != plain_shapes(loss):
            return None
        # Several outputs share one factor.
        has_one_output = len(plain_shapes(loss)[0]) == 1
        treats_outputs_alike = not box.summands() and not any(map(jnp.ndim, jax.tree.leaves(ridge)))
        return cls(loss, ridge, box, tree.shapes_of(x)) if has_one_output or treats_outputs_alike else None

    @property
    def origin(self) -> PyTree:
        return tree.zeros_of(self.x_shapes)

    def unstacked(self, rows: Array) -> PyTree:
        return unstacked(rows, self.origin)

    def system(self) -> tuple[Array, Array | None, Array]:
        """The rows of the data, the diagonal below them, and the target, for which the objective is `‖misfit‖²/2`."""
        origin, dtype = self.origin, tree.real_dtype(self.origin)

        def roots_of(curvatures: Array) -> Array:
            return tree.safe_sqrt(curvatures.reshape(len(curvatures), -1)[:, 0]).astype(dtype)

        def target_of(slopes: Array, roots: Array) -> Array:
            return -tree.ratio(slopes, tree.along_rows(roots, slopes)).astype(dtype)

        A: Any = self.loss.linear_operator()
        intercepts = int(has_intercept(self.loss))
        matrix = jnp.pad(A.stored_matrix().astype(dtype), ((0, 0), (0, intercepts)), constant_values=1)
        outer = self.loss.outer_function()
        z = tree.zeros_like(jax.eval_shape(self.loss.linear_map, origin))
        roots = roots_of(second_derivatives(outer, z))
        data = roots[:, None] * matrix
        target = target_of(jax.grad(outer)(z), roots)
        if not self.ridge.summands():
            return data, None, target
        diagonal = roots_of(stacked(second_derivatives(self.ridge, origin)))
        of_ridge = target_of(stacked(jax.grad(self.ridge)(origin)), diagonal)
        return data, diagonal, jnp.concatenate([target, of_ridge])

    def bounds(self) -> tuple[Array, Array] | None:
        return bounds_of(self, self.box, self.origin)


class Fit(NamedTuple):
    """The problem in `units` of x that even out the columns."""

    design: Design
    target: Array
    units: Array
    bounds: tuple[Array, Array] | None
    inverse: Inverse | None  # on all columns, if there are no bounds

    @classmethod
    def of(cls, squares: Squares) -> "Fit":
        data, ridge, target = squares.system()
        bounds = squares.bounds()
        # Powers of two round nothing, and sums of magnitudes neither overflow nor underflow.
        sizes = dot(jnp.full(len(data), len(data) ** -0.5, data.dtype), jnp.abs(data))
        sizes = sizes if ridge is None else jnp.where(sizes > 0, sizes, ridge)
        units = jnp.ldexp(jnp.ones_like(sizes), -jnp.frexp(sizes)[1])
        scaled = data * units, None if ridge is None else ridge * units
        if bounds is None:
            design = Design.of(*scaled)
            return cls(design, target, units, None, inverse_on(design, None))
        lower, upper = bounds
        return cls(Design.of(*scaled, target), target, units, (lower / units, upper / units), None)
