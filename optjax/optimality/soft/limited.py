"""All linear constraints and bounds of a problem, as one matrix between limits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, rounding, tree, when
from optjax.functions import Function, total
from optjax.linops import LinearOperator
from optjax.linops.base import mean_over_probes
from optjax.optimality import smooth
from optjax.optimality.soft.claim import Claim
from optjax.optimality.soft.constraints import with_matrices
from optjax.optimality.soft.flat import FlatFunction, flat, flat_weights, has_entries
from optjax.optimality.soft.products import in_two_parts, rounding_of_product
from optjax.optimality.splitting import power_of_two

_SHAKE = 2.0**-6  # a share of x: any that makes its products round differently


class LimitedRows(NamedTuple):
    """With rows of length about 1, for x in units of its curvature. A move of length 1 / eps is just allowed."""

    K: LinearOperator
    has_entries: bool
    row_units: Array
    column_units: Array
    x_units: Array  # those of the columns, times the length of a move of 1
    gaps: Array  # from the lower and the upper limits

    @classmethod
    def of(cls, constraints: Function, objective: Function, claim: Claim) -> "LimitedRows":
        stack, x, tol = FlatFunction(constraints, claim.x), flat(claim.x), claim.tol
        K, columns = stack.linear_operator(), _units(_curvatures(constraints, objective, claim))
        rows = _units(K.row_squares(columns**2))
        allowed = jnp.hypot(jnp.sqrt(2 * tol * jnp.abs(claim.value)), tol * tree.norm(tree.ratio(x, columns)))
        allowed, limits = allowed.astype(x.dtype), _limits(stack.outer_function())
        gaps = jnp.where(rows > 0, _gaps(K, x, limits).astype(x.dtype) * rows / allowed / tree.epsilon(x), 0)
        return cls(K, has_entries(constraints), rows, columns, columns * allowed * tree.epsilon(x), gaps)

    def only(self, is_kept: Array) -> "LimitedRows":
        no_limits = jnp.array([[jnp.inf], [-jnp.inf]], self.gaps.dtype)
        return self._replace(gaps=jnp.where(is_kept, self.gaps, no_limits))

    def change(self, move: Array) -> Array:
        return self.row_units * self.K.apply(self.column_units * move)

    def slope(self, combination: Array) -> tuple[Array, Array]:
        """Of a combination of length 1, and to within what dependent rows would cancel along it."""
        adjoint = lambda y: self.column_units * self.K.adjoint(self.row_units * y)
        sharp = lambda y: in_two_parts(adjoint, y, jnp.abs(y))
        blur = lambda: rounding_of_product(sharp, combination, jnp.abs(combination), self.has_entries)
        rough = adjoint(combination)
        cancels = tree.norm(rough) < rounding.SOLVE * tree.epsilon(rough)
        return when(cancels, lambda _: (sharp(combination), blur()), (rough, jnp.zeros((), rough.dtype)))

    def is_bound(self) -> Array:
        """For each row, whether it has one entry. Its products with 1, v and v² then grow by equal factors."""
        v = tree.probe(self.column_units)
        first, second, third = jax.vmap(self.change)(jnp.stack([jnp.ones_like(v), v, v**2]))
        return jnp.abs(first * third - second**2) <= rounding.PRODUCT * tree.epsilon(v) * second**2


def _units(squares: Array) -> Array:
    return jnp.where(squares > 0, power_of_two(jax.lax.rsqrt(squares)), 0)


def _gaps(K: LinearOperator, x: Array, limits: Array) -> Array:
    """With the rounding of `Kx` averaged out. It is as large as a good answer's gaps, and has misled the solver."""

    def sample(seed: Array) -> Array:
        shaken = x + _SHAKE * x * tree.probe(x, seed)
        return (K.apply(shaken) - limits) + K.apply(x - shaken)

    return mean_over_probes(sample, max(K.shape))


def _limits(h: FlatFunction) -> Array:
    """The ends of its domain, which are where it takes the most distant points."""
    far = jnp.full_like(flat(h.like), jnp.finfo(tree.real_dtype(h.like)).max / 4)
    sides = jnp.stack([-far, far])
    ends = jnp.stack([flat(h.f.enter_domain(h.point(side))) for side in sides])
    return jnp.where(jnp.isnan(ends), sides, ends)


def _curvatures(constraints: Function, objective: Function, claim: Claim) -> Array:
    """The objective's own, and those at which its slopes would store all of it, shaped as the columns are."""
    x, f = claim.x, total([term for term in objective.summands() if term.smooth])
    K = FlatFunction(with_matrices(constraints), x).linear_operator()
    columns = K.column_squares(tree.ratio(1, K.row_squares(jnp.ones_like(flat(x)))))
    forces = jnp.nan_to_num(flat(tree.value_and_gradient(objective.value_inside, x)[1]), posinf=0, neginf=0)
    level = jnp.sum(tree.ratio(forces, jnp.abs(claim.value)) * tree.ratio(forces, columns))
    return (flat_weights(smooth.curvatures(f, x), x) + level * columns).astype(K.dtype)
