"""Units for the rows and the columns of a splitting's K, in which its steps and its residuals are measured."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.core.rounding import power_of_two
from optjax.functions import has_image
from optjax.linalg.eigen import POWER_MARGIN, power_iterate
from optjax.linalg.krylov import LinearMap
from optjax.optimality import smooth
from optjax.optimality.limits import Term, largest_stand_in, nearest_limit
from optjax.optimality.splitting import Splitting

_PROBES, _POWER_STEPS = 8, 40  # a scaling needs only rough squares, but a safe step needs the norm


class Scaling(NamedTuple):
    """Weights that even out the rows and columns of K: `Kᴴ·rows·K ≼ columns`."""

    rows: PyTree
    columns: PyTree
    curvatures: PyTree  # of the smooth term, for each entry; 0 if it is linear

    def first_balance(self, form: Splitting, x: PyTree, value: Array) -> Array:
        """A guess at the multipliers' size over that of x, which scales with the objective."""
        Kx = form.forward(x)
        subgradient = tree.value_and_gradient(form.h.value_inside, Kx)[1]
        gradient = tree.value_and_gradient(lambda x: form.smooth(x) + form.g.value_inside(x), x)[1]
        primal_square, dual_square = self.sizes(x, subgradient)
        dual_square += tree.vdot(gradient, tree.divide(gradient, smooth.positive(self.columns)))
        inside = form.h.enter_domain(Kx)
        primal_square += tree.vdot(inside, tree.scale(self.rows, inside))

        by_lengths = tree.ratio(jnp.sqrt(dual_square), jnp.sqrt(primal_square))
        by_slopes = jnp.where(primal_square > 0, by_lengths, tree.ratio(dual_square, jnp.abs(value)))
        by_values = self._balance_by_values(*jax.lax.stop_gradient((form, x, primal_square)))
        by_limits = self._balance_by_limits(*jax.lax.stop_gradient((form, gradient, Kx)))
        guess = jnp.where(by_slopes > 0, by_slopes, jnp.where(by_values > 0, by_values, by_limits))
        # A curvature is part of the columns, so that a balance of 1 suits it.
        is_curved = tree.total(self.curvatures) > 0
        is_usable = (guess > 0) & (guess < jnp.inf)
        return jnp.where(is_usable & ~is_curved, guess, 1).astype(tree.real_dtype(x))

    def _balance_by_values(self, form: Splitting, x: PyTree, primal_square: Array) -> Array:
        """The objective's rise over the way to the constraints: a norm has no gradient at 0."""
        typical = jnp.sqrt(primal_square / tree.size(x))
        lengths = tree.tmap(lambda column: typical * jax.lax.rsqrt(column), smooth.positive(self.columns))
        far = tree.cast_like(tree.axpy(jax.lax.stop_gradient(lengths), tree.probe(x), x), x)
        rise = form.g.value_inside(far) + form.h.value_inside(form.forward(far))
        return power_of_two(jnp.abs(rise) / primal_square)

    def _balance_by_limits(self, form: Splitting, gradient: PyTree, Kx: PyTree) -> Array:
        """The slope over the distance to the nearest limit: all that gives a scale at a feasible origin."""
        scaling = jax.lax.stop_gradient(self)
        roots = tree.sqrt(smooth.positive(scaling.columns))
        slope = tree.largest(tree.divide(tree.absolute(gradient), roots))
        return power_of_two(slope / nearest_limit(scaling._limited_terms(form, gradient, Kx)))

    def _limited_terms(self, form: Splitting, x: PyTree, Kx: PyTree) -> list[Term]:
        outers = [term.outer_function() for term in form.coupled.terms]
        roots = tree.sqrt((smooth.positive(self.columns), *self.rows))
        return list(zip((form.g, *outers), (x, *Kx), roots, strict=True))

    def sizes_from_start(self, form: Splitting, x0: PyTree) -> PyTree:
        """The start's sizes, up to the nearest limit and a Newton step from 0; 0 if the origin is ruled out."""
        gradient = tree.value_and_gradient(form.smooth, tree.zeros_like(x0))[1]
        step_length = lambda slope, curvature: tree.ratio(jnp.abs(slope), jnp.sqrt(curvature))
        longest_step = tree.largest(tree.tmap(step_length, gradient, self.curvatures))
        longest_step = jnp.where(longest_step > 0, longest_step, jnp.inf)
        Kx = tree.zeros_like(jax.eval_shape(form.forward, x0))
        nearest = largest_stand_in(self._limited_terms(form, x0, Kx))

        def size(start: Array, column: Array, curvature: Array) -> Array:
            most = jnp.fmin(nearest * jax.lax.rsqrt(column), longest_step * jax.lax.rsqrt(curvature))
            return jnp.fmin(jnp.abs(start), most).astype(column.dtype)

        return tree.tmap(size, x0, smooth.positive(self.columns), self.curvatures)

    def lengths(self, x: PyTree, y: PyTree) -> tuple[Array, Array]:
        """The roots of `sizes`, free of overflow."""
        columns, rows = tree.sqrt((self.columns, self.rows))
        return tree.norm(tree.scale(columns, x)), tree.norm(tree.divide(y, rows))

    def sizes(self, x: PyTree, y: PyTree) -> tuple[Array, Array]:
        """The squared lengths of a primal and a dual vector."""
        return tree.vdot(x, tree.scale(self.columns, x)), tree.vdot(y, tree.divide(y, self.rows))

    def steps(self, form: Splitting, balance: Array, smoothness: Array | float) -> tuple[PyTree, PyTree]:
        """Primal and dual steps that are safe together. `balance` trades one for the other."""
        together = lambda column, curvature: (balance * column + smoothness * curvature).astype(column.dtype)
        curvature = tree.tmap(together, self.columns, self.curvatures)
        primal = form.g.admissible_steps(tree.reciprocal(smooth.positive(curvature)))
        return primal, tree.scale(balance, self.rows)


def equilibrate(form: Splitting, x: PyTree, safe: bool = True, rounds: int = 4) -> Scaling:
    """Sinkhorn's iteration on the squared entries of K, estimated from products.

    The smooth term's curvature counts towards the columns, so that a balance of 1 suits it. With `safe`, the
    columns are then raised by the norm of the scaled K.
    """
    Kx = jax.eval_shape(form.forward, x)
    curvatures = smooth.curvatures(form.smooth, x)
    rows, columns = _ones_like(Kx), tree.zeros_like(_ones_like(x))
    if not form.coupled.terms:
        return Scaling(form.admissible_dual(rows), columns, curvatures)
    share = min(1, tree.size(x) / tree.size(Kx)) / 2  # keeps many rows from drowning the curvature

    def row_squares(columns: PyTree) -> PyTree:
        roots = tree.sqrt(smooth.positive(columns))
        return _mean_squares(lambda v: form.forward(tree.divide(v, roots)), x)

    def column_squares(rows: PyTree) -> PyTree:
        return _mean_squares(lambda v: form.adjoint(tree.scale(tree.sqrt(rows), v), x), Kx)

    def even_out(_: Array, weights: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        old_rows, columns = weights
        squares = smooth.positive(row_squares(tree.axpy(share, columns, curvatures)))
        admissible = tree.spread(form.admissible_dual(tree.reciprocal(squares)), old_rows)
        rows = tree.tmap(lambda new, old: jnp.broadcast_to(new, old.shape).astype(old.dtype), admissible, old_rows)
        return rows, column_squares(rows)

    # The rows of an identity say nothing about the units of x, and would drown a short column.
    of_matrices = tuple(tree.scale(has_image(term), ones) for term, ones in zip(form.coupled.terms, rows, strict=True))
    columns = tree.select(tree.total(curvatures) > 0, columns, column_squares(of_matrices))
    rows, columns = jax.lax.fori_loop(0, rounds, even_out, (rows, columns))
    if safe:
        columns = tree.scale(POWER_MARGIN * _squared_norm(form, x, rows, columns), columns)
    return Scaling(form.admissible_dual(rows), columns, curvatures)


def _ones_like(point: PyTree) -> PyTree:
    return tree.tmap(lambda leaf: jnp.ones(leaf.shape, tree.real_dtype(leaf)), point)


def _mean_squares(product: LinearMap, like: PyTree) -> PyTree:
    samples = jax.vmap(lambda seed: product(tree.probe(like, seed)))(jnp.arange(_PROBES))
    return tree.tmap(lambda sample: jnp.mean(tree.abs2(sample), axis=0), samples)


def _squared_norm(form: Splitting, x: PyTree, rows: PyTree, columns: PyTree) -> Array:
    """Of the scaled K, by the power method."""
    roots = tree.sqrt(smooth.positive(columns))

    def gram(v: PyTree) -> PyTree:
        image = form.forward(tree.divide(v, roots))
        return tree.divide(form.adjoint(tree.scale(rows, image), x), roots)

    return tree.norm(power_iterate(gram, tree.probe(x), _POWER_STEPS))
