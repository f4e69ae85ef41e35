"""Any problem as `smooth(x) + g(x) + h(Kx)`, where `g` and `h` have a prox: the form that splitting methods solve.

With a multiplier `y` for `Kx`, a solution is a fixed point, for any steps T and Σ, of

    x = prox_g(x - T(∇smooth(x) + Kᴴy)),    y = prox_h*(y + ΣKx)
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, Module, PyTree, tree
from optjax.core.rounding import power_of_two
from optjax.functions import Function, Zero, has_image
from optjax.functions.sums import Delegating, Sum, merge, total
from optjax.linalg.eigen import POWER_MARGIN, power_iterate
from optjax.linalg.krylov import LinearMap
from optjax.optimality import smooth
from optjax.optimality.limits import Term, most_lent, nearest_limit, restricts

_PROBES, _POWER_STEPS = 8, 40  # a scaling needs only rough squares, but a safe step needs the norm


class CannotSplit(TypeError):
    pass


class Whole(Delegating):
    """A function that is handled through its own prox, even if it has a linear map."""

    f: Function

    @property
    def _equivalent(self) -> Function:
        return self.f

    def unwrapped(self, x: PyTree) -> tuple[Function, PyTree]:
        return self.f, x


class Splitting(Module):
    smooth: Function
    g: Function
    coupled: Sum  # its linear map is Kx and its outer function is h

    @property
    def h(self) -> Function:
        return self.coupled.outer_function()

    def summands(self) -> list[Function]:
        return [*self.smooth.summands(), *self.g.summands(), *self.coupled.terms]

    def forward(self, x: PyTree) -> PyTree:
        return self.coupled.linear_map(x)

    def adjoint(self, y: PyTree, x: PyTree) -> PyTree:
        return self.coupled.linear_adjoint(y, x)

    def dual_step(self, y: PyTree, Kx: PyTree, steps: PyTree) -> tuple[PyTree, PyTree]:
        """`prox_h*(y + Σ·Kx)`, and the point of `h` at which that is a subgradient."""
        pushed, inverse = tree.add(Kx, tree.divide(y, steps)), tree.reciprocal(steps)
        return tree.scale(steps, self.h.prox_residual(pushed, inverse)), self.h.prox(pushed, inverse)

    def admissible_dual(self, steps: PyTree) -> PyTree:
        return tree.reciprocal(self.h.admissible_steps(tree.reciprocal(steps)))


def split(f: Function, g: Function, constraints: tuple[Function, ...] = ()) -> Splitting:
    """Sort the terms of `f + g`. `constraints` go last among the coupled terms, in their order."""
    # A term such as a logarithm is safer under its prox, which cannot leave its domain.
    by_gradient = lambda term: term.smooth and (term.is_quadratic or not term.has_prox)
    smooth_terms = [term for term in f.summands() if by_gradient(term)]
    rest = merge([*g.summands(), *(term for term in f.summands() if not by_gradient(term))])
    direct = [term for term in rest if term.has_prox and not (term.is_quadratic and constraints)]
    # Iterates satisfy the term that plays g exactly, which matters most for a set.
    kept = min(direct, key=lambda term: (term.smooth, not restricts(term))) if direct else Zero()
    coupled: list[Function] = []
    for term in (term for term in rest if term is not kept):
        if by_gradient(term):
            smooth_terms.append(term)
        elif term.has_prox or term.outer_function().has_prox:
            coupled.append(Whole(term) if term.has_prox else term)
        else:
            raise CannotSplit(f"{term!r} has neither a gradient nor a prox, so only solvers.Subgradient can handle it")
    return Splitting(total(smooth_terms), kept, Sum((*coupled, *constraints)))


def envelope(g: Function, at: PyTree, steps: PyTree) -> Array:
    """The Moreau envelope, through which the optimal value is smooth even in the parameters of a set."""
    target, penalty = g.prox_and_value(at, steps)
    offset = tree.sub(target, at)
    return penalty + tree.vdot(offset, tree.divide(offset, steps)) / 2


class Scaling(NamedTuple):
    """Weights that even out the rows and columns of K: `Kᴴ·rows·K ≼ columns`."""

    rows: PyTree
    columns: PyTree
    curvatures: PyTree  # of the smooth term, for each entry; 0 if it is linear

    def first_balance(self, form: Splitting, x: PyTree, value: Array) -> Array:
        """A guess at the multipliers' size over that of x, which scales with the objective."""
        Kx = form.forward(x)
        grad = tree.value_and_gradient(form.h.value_inside, Kx)[1]
        pull = tree.value_and_gradient(lambda x: form.smooth(x) + form.g.value_inside(x), x)[1]
        force = tree.vdot(grad, tree.divide(grad, self.rows))
        force += tree.vdot(pull, tree.divide(pull, smooth.positive(self.columns)))
        inside = form.h.enter_domain(Kx)
        reach = self.sizes(x, grad)[0] + tree.vdot(inside, tree.scale(self.rows, inside))
        guess = jnp.where(reach > 0, tree.ratio(*map(jnp.sqrt, (force, reach))), tree.ratio(force, jnp.abs(value)))
        guess = jnp.where(guess > 0, guess, self._balance_by_values(*jax.lax.stop_gradient((form, x, reach))))
        guess = jnp.where(guess > 0, guess, self._balance_by_limits(*jax.lax.stop_gradient((form, pull, Kx))))
        curved = tree.total(self.curvatures) > 0
        return jnp.where(curved | ~((guess > 0) & (guess < jnp.inf)), 1, guess).astype(tree.real_dtype(x))

    def _balance_by_values(self, form: Splitting, x: PyTree, reach: Array) -> Array:
        """The objective's rise over the way to the constraints: a norm has no gradient at 0."""
        lengths = tree.tmap(lambda c: jnp.sqrt(reach / tree.size(x)) * jax.lax.rsqrt(c), smooth.positive(self.columns))
        far = tree.cast_like(tree.axpy(jax.lax.stop_gradient(lengths), tree.probe(x), x), x)
        rise = form.g.value_inside(far) + form.h.value_inside(form.forward(far))
        return power_of_two(jnp.abs(rise) / reach)

    def _balance_by_limits(self, form: Splitting, pull: PyTree, Kx: PyTree) -> Array:
        """The pull over the distance to the nearest limit: all that gives a scale at a feasible origin."""
        scaling = jax.lax.stop_gradient(self)
        force = tree.largest(tree.tmap(lambda p, c: jnp.abs(p) / jnp.sqrt(c), pull, smooth.positive(scaling.columns)))
        return power_of_two(force / nearest_limit(scaling._limited_terms(form, pull, Kx)))

    def _limited_terms(self, form: Splitting, x: PyTree, Kx: PyTree) -> list[Term]:
        outers = [term.outer_function() for term in form.coupled.terms]
        roots = tree.sqrt((smooth.positive(self.columns), *self.rows))
        return list(zip((form.g, *outers), (x, *Kx), roots, strict=True))

    def lent_sizes(self, form: Splitting, x0: PyTree) -> PyTree:
        """The start's sizes, up to the nearest limit and the loss's pull; 0 if the origin is ruled out."""
        origin = tree.zeros_like(x0)
        Kx, grad = jax.eval_shape(form.forward, x0), tree.value_and_gradient(form.smooth, origin)[1]
        Kx = tree.tmap(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), Kx)
        pull = tree.largest(tree.tmap(lambda s, m: tree.ratio(jnp.abs(s), jnp.sqrt(m)), grad, self.curvatures))
        pull, nearest = jnp.where(pull > 0, pull, jnp.inf), most_lent(self._limited_terms(form, x0, Kx))

        def lent(u: Array, c: Array, m: Array) -> Array:
            most = jnp.fmin(nearest * jax.lax.rsqrt(c), pull * jax.lax.rsqrt(m))
            return jnp.fmin(jnp.abs(u), most).astype(c.dtype)

        return tree.tmap(lent, x0, smooth.positive(self.columns), self.curvatures)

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
    ones = lambda like: tree.tmap(lambda leaf: jnp.ones(leaf.shape, tree.real_dtype(leaf)), like)
    root = lambda weights: tree.sqrt(weights)
    forward = lambda columns, v: form.forward(tree.divide(v, root(smooth.positive(columns))))
    backward = lambda rows, v: form.adjoint(tree.scale(root(rows), v), x)

    def mean_squares(product: LinearMap, like: PyTree) -> PyTree:
        samples = jax.vmap(lambda seed: product(tree.probe(like, seed)))(jnp.arange(_PROBES))
        return tree.tmap(lambda sample: jnp.mean(tree.abs2(sample), axis=0), samples)

    def even_out(_: Array, pair: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        lengths = smooth.positive(mean_squares(lambda v: forward(tree.axpy(share, pair[1], curvatures), v), x))
        rows = tree.cast_like(tree.spread(form.admissible_dual(tree.reciprocal(lengths)), pair[0]), pair[0])
        rows = tree.tmap(lambda new, old: jnp.broadcast_to(new, old.shape), rows, pair[0])
        return rows, mean_squares(lambda v: backward(rows, v), Kx)

    def scaled_gram(v: PyTree) -> PyTree:
        pulled = form.adjoint(tree.scale(rows, forward(columns, v)), x)
        return tree.divide(pulled, root(smooth.positive(columns)))

    curvatures = smooth.curvatures(form.smooth, x)
    rows, columns = ones(Kx), tree.zeros_like(ones(x))
    if form.coupled.terms:
        share = min(1, tree.size(x) / tree.size(Kx)) / 2  # keeps many rows from drowning the curvature
        # The rows of an identity say nothing about the units of x, and would drown a short column.
        pairs = zip(form.coupled.terms, rows, strict=True)
        matrices = tuple(tree.scale(has_image(term), weights) for term, weights in pairs)
        columns = tree.select(tree.total(curvatures) > 0, columns, mean_squares(lambda v: backward(matrices, v), Kx))
        rows, columns = jax.lax.fori_loop(0, rounds, even_out, (rows, columns))
    if form.coupled.terms and safe:
        columns = tree.scale(POWER_MARGIN * tree.norm(power_iterate(scaled_gram, tree.probe(x), _POWER_STEPS)), columns)
    return Scaling(form.admissible_dual(rows), columns, curvatures)
