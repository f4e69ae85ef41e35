"""A least-squares problem with a ridge and bounds, as a matrix and a target."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, Module, PyTree, static, tree
from optjax.core.autodiff import second_derivatives
from optjax.functions import Function, caveats_in, has_intercept, is_convex, total
from optjax.linalg.least_squares.design import Design, Inverse, inverse_on
from optjax.linops.base import dot
from optjax.optimality.bounds import bounds_of, is_box
from optjax.optimality.coefficients import stacked, unstacked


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
        if len(fits) != 1 or not fits[0].is_quadratic or (A := fits[0].linear_operator()) is None:
            return None
        loss = fits[0]
        outer = fits[0].outer_function()
        mean = fits[0].mean_over_samples()
        ridge = total([term for term in terms if term.separable and term.is_quadratic])
        box = total([term for term in terms if term.separable and not term.is_quadratic])
        doubts = caveats_in((outer, ridge))
        if doubts.tilted or doubts.may_be_concave or not is_convex(f + g) or A.stored_matrix() is None:
            return None
        if not (outer.separable and outer.has_conjugate and ridge.has_conjugate and is_box(box)):
            return None
        outputs = mean[0].output_shape if mean else ()
        wanted = [(A.shape[1], *outputs), outputs][: 1 + has_intercept(loss)]
        is_complex = any(map(jnp.iscomplexobj, jax.tree.leaves((x, f, g))))
        if is_complex or [leaf.shape for leaf in jax.tree.leaves(x)] != wanted:
            return None
        # Several outputs share one factor.
        is_alike = not box.summands() and not any(map(jnp.ndim, jax.tree.leaves(ridge)))
        return cls(loss, ridge, box, tree.shapes_of(x)) if is_alike or not outputs else None

    @property
    def origin(self) -> PyTree:
        return tree.zeros_of(self.x_shapes)

    def unstacked(self, rows: Array) -> PyTree:
        return unstacked(rows, self.origin)

    def system(self) -> tuple[Array, Array | None, Array]:
        """The rows of the data, the diagonal below them, and the target, for which the objective is `‖misfit‖²/2`."""
        origin = self.origin
        outer = self.loss.outer_function()
        dtype = tree.real_dtype(self.origin)
        first = lambda weights: tree.safe_sqrt(weights.reshape(len(weights), -1)[:, 0]).astype(dtype)
        aimed = lambda slopes, roots: -tree.ratio(slopes, tree.along_rows(roots, slopes)).astype(dtype)
        z, A = tree.zeros_like(jax.eval_shape(self.loss.linear_map, origin)), self.loss.linear_operator()
        roots, matrix = first(second_derivatives(outer, z)), A.stored_matrix().astype(dtype)  # type: ignore[union-attr]
        matrix = jnp.pad(matrix, ((0, 0), (0, int(has_intercept(self.loss)))), constant_values=1)
        data, target = roots[:, None] * matrix, aimed(jax.grad(outer)(z), roots)
        if not self.ridge.summands():
            return data, None, target
        ridge = first(stacked(second_derivatives(self.ridge, origin)))
        return data, ridge, jnp.concatenate([target, aimed(stacked(jax.grad(self.ridge)(origin)), ridge)])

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
        design = Design.of(*scaled, None if bounds is None else target)
        if bounds is None:
            return cls(design, target, units, None, inverse_on(design, None))
        return cls(design, target, units, (bounds[0] / units, bounds[1] / units), None)
