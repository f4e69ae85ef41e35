"""One linear equation or inequality, alone or within a box."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, rounding, tree, when
from optjax.core.checks import as_parameter, as_scalar, holds, is_traced, per_entry, require_real
from optjax.core.groups import Whole, part_norms
from optjax.functions import Function, forwards
from optjax.linops import Dense
from optjax.sets.base import Set, reprojected
from optjax.sets.box import Box

_MOST_CANCELLED = 0.75  # of the square of x, which costs the result one bit
_NEWTON_TRIALS, _MOST_TRIALS = 16, 300  # Newton's method can cycle, and the means of the kinks then finish


class _Plane(Set):
    a: PyTree
    b: Scalar
    is_one_sided = True

    def __init__(self, a: PyTree, b: Scalar) -> None:
        self.a, self.b = as_parameter("a", a, "finite"), as_scalar("b", b, "finite")
        require_real(self, (self.a, self.b))
        leaves = jax.tree.leaves(self.a)
        flat = not is_traced(self) and all(holds(lambda _, leaf: leaf == 0, leaf) for leaf in leaves)
        if flat and holds(lambda _, b: self._violation(-b) != 0, self.b):
            raise ValueError(f"{type(self).__name__} is empty: a is 0 and b is {b}")

    def _violation(self, excess: Any) -> Any:
        raise NotImplementedError

    def has_empty_domain(self) -> Array:
        return tree.every(tree.tmap(lambda leaf: jnp.asarray(leaf) == 0, self.a)) & (self._violation(-self.b) != 0)

    def _spread(self, x: PyTree) -> PyTree:
        """`a`, with an entry for each of `x`."""
        return tree.tmap(lambda u, leaf: jnp.broadcast_to(u, leaf.shape), per_entry("a", self.a, x), x)

    def _normal(self, x: PyTree) -> tuple[PyTree, Array]:
        """The unit normal, and the plane's distance from 0 along it."""
        require_real(self, x)
        a = tree.cast_like(self._spread(x), x)
        length = part_norms(Whole(), tree.ravel(a)[0])
        return tree.tmap(lambda leaf: tree.ratio(leaf, length), a), tree.ratio(self.b, length)

    def project(self, x: PyTree) -> PyTree:
        def once(plane: Any, x: PyTree) -> PyTree:
            normal, offset = plane._normal(x)
            return tree.axpy(-plane._violation(tree.vdot(normal, x) - offset), normal, x)

        # The plain formula serves unless a's square leaves the dtype's range, or most of x cancels.
        require_real(self, x)
        a = self._spread(x)
        squared = tree.square(a)
        shift = self._violation(tree.vdot(a, x) - self.b) / jnp.where(tree.is_moderate(squared), squared, 1)
        plain = tree.is_moderate(squared) & (shift**2 * squared < _MOST_CANCELLED * tree.square(x))
        return when(~plain, lambda _: reprojected(self, once, x), tree.axpy(jnp.where(plain, -shift, 0), a, x))

    def _row(self, x: PyTree) -> Dense:
        return Dense._unflatten((), (tree.ravel(self._spread(x))[0][None],))

    def offset_size(self, x: PyTree) -> Array:
        return jnp.abs(self._normal(x)[1])

    def conjugate_value(self, v: PyTree) -> Array:
        normal, offset = self._normal(v)
        return offset * tree.vdot(normal, v)

    def conjugate_project(self, v: PyTree) -> PyTree:
        normal, _ = self._normal(v)
        return tree.scale(self._violation(tree.vdot(normal, v)), normal)


class Hyperplane(_Plane):
    """One linear equation.

        ⟨a, x⟩ = b

    Args:
        a: the normal: a number, an array or a pytree like `x`.
        b: a number.

    Example:
        >>> from optjax import sets
        >>> print(sets.Hyperplane([1.0, 1.0], 2.0).project([0.0, 0.0]).round(2))
        [1. 1.]
    """

    def _violation(self, excess: Any) -> Any:
        return excess

    def linear_limits(self, x: PyTree) -> list[tuple[Any, Any, Any]]:
        return [(self._row(x), self.b, self.b)]

    def merged_with(self, other: Function) -> Function | None:
        return BoxHyperplane._unflatten((), (other, self)) if isinstance(other, Box) else None


class Halfspace(_Plane):
    """One linear inequality.

        ⟨a, x⟩ ≤ b

    Args:
        a: the normal: a number, an array or a pytree like `x`.
        b: a number.

    Example:
        >>> from optjax import sets
        >>> print(sets.Halfspace([1.0, 1.0], 2.0).project([3.0, 1.0]).round(2))
        [2. 0.]
    """

    def _violation(self, excess: Any) -> Any:
        return excess * (excess > 0)

    def linear_limits(self, x: PyTree) -> list[tuple[Any, Any, Any]]:
        return [(self._row(x), -jnp.inf, self.b)]


@forwards("box", "has_lmo")
@forwards("plane", methods="offset_size")
class BoxHyperplane(Set):
    """A box cut by a hyperplane. `Box(lower, upper) + Hyperplane(a, b)` is the same set.

        lower ≤ x ≤ upper,    ⟨a, x⟩ = b

    Args:
        lower: a number, an array or a pytree like `x`; `None` or `-inf` for no bound.
        upper: likewise; `None` or `inf` for no bound.
        a: the normal: a number, an array or a pytree like `x`.
        b: a number.

    Example:
        >>> from optjax import sets
        >>> print(sets.BoxHyperplane(0, 1, 1.0, 1.5).project([3.0, 0.0]).round(2))
        [1.  0.5]
    """

    box: Box
    plane: Hyperplane

    def __init__(self, lower: PyTree, upper: PyTree, a: PyTree, b: Scalar) -> None:
        self.box, self.plane = Box(lower, upper), Hyperplane(a, b)
        template = self.x_template()
        if template is not None and not is_traced(self):
            with jax.ensure_compile_time_eval():
                if self.has_empty_domain():
                    raise ValueError("BoxHyperplane is empty: the hyperplane misses the box")

    def x_template(self) -> PyTree | None:
        arrays = [p for p in (self.plane.a, self.box.lower, self.box.upper) if isinstance(p, jax.Array) and p.ndim]
        shape = jnp.broadcast_shapes(*(array.shape for array in arrays))
        return jax.ShapeDtypeStruct(shape, jnp.result_type(*arrays)) if arrays else None

    def _flat(self, x: PyTree) -> list[Array]:
        """`lower`, `upper` and `a` as vectors like `tree.ravel(x)`."""
        require_real(self, x)
        fill = lambda p, leaf: jnp.broadcast_to(p, leaf.shape).astype(leaf.dtype)
        named = {"lower": self.box.lower, "upper": self.box.upper, "a": self.plane.a}
        return [tree.ravel(tree.tmap(fill, per_entry(name, p, x), x))[0] for name, p in named.items()]

    def linear_limits(self, x: PyTree) -> list[tuple[Any, Any, Any]]:
        lower, upper, _ = self._flat(x)
        return [(None, lower, upper), *self.plane.linear_limits(x)]

    def _misses(self, x: PyTree) -> Array:
        lower, upper, a = self._flat(x)
        ends = jnp.where(a == 0, 0, a * jnp.stack([lower, upper]))
        least, most = ends.min(0), ends.max(0)
        slack = lambda terms: rounding.FORMULA * tree.epsilon(x) * jnp.sum(jnp.abs(terms))
        return (jnp.sum(least) - slack(least) > self.plane.b) | (jnp.sum(most) + slack(most) < self.plane.b)

    def has_empty_domain(self) -> Any:
        template = self.x_template()
        return template is not None and self._misses(tree.zeros_like(template))

    def project(self, x: PyTree) -> PyTree:
        entries, unravel = tree.ravel(x)
        once = lambda cut, entries: _cut_box(entries, *[*cut._flat(x), cut.plane.b])
        return unravel(jnp.where(self._misses(x), jnp.nan, reprojected(self, once, entries)))

    def lmo(self, direction: PyTree) -> PyTree:
        """A continuous knapsack: start where `⟨a, x⟩` is least, and raise the cheapest entries first."""
        cheapest = tree.ravel(self.box.lmo(direction))[0]
        (costs, unravel), (lower, upper, a) = tree.ravel(direction), self._flat(direction)
        start, room = jnp.where(a > 0, lower, upper), jnp.abs(a) * (upper - lower)
        order = jnp.argsort(tree.ratio(costs, a))
        left = self.plane.b - jnp.sum(a * start) - (jnp.cumsum(room[order]) - room[order])
        spent = jnp.zeros_like(room).at[order].set(jnp.clip(left, 0, room[order]))
        return unravel(jnp.where(a == 0, cheapest, start + tree.ratio(spent, a)) + 0 * cheapest)

    def fenchel_gap(self, x: PyTree, v: PyTree) -> Array:
        if not self.has_lmo:
            return super().fenchel_gap(x, v)
        # Far bounds cancel in the support function, and leave their rounding behind.
        way = tree.sub(self.lmo(tree.neg(v)), x)
        return tree.vdot(v, way) + rounding.FORMULA * tree.epsilon(x) * tree.absolute_dot(v, way)


class _Bracket(NamedTuple):
    low: Array
    high: Array
    shift: Array
    done: Array
    trials: Array


def _cut_box(x: Array, lower: Array, upper: Array, a: Array, b: Scalar) -> Array:
    """`clip(x - shift·a)` for the shift that puts it on the plane, which is piecewise linear in the shift."""
    unit = jax.lax.stop_gradient(jnp.max(jnp.abs(a)))
    a, b = tree.ratio(a, unit), tree.ratio(b, unit)
    shift = _find_shift(*jax.lax.stop_gradient((x, lower, upper, a, b)))
    clip = lambda v: jnp.where(v <= lower, lower, jnp.where(v >= upper, upper, v))
    moved = x - shift * a
    # One step on the final piece is exact, and carries the derivative.
    slope = jnp.where((moved > lower) & (moved < upper), a, 0)
    return clip(moved - slope * tree.ratio(jnp.sum(a * clip(moved)) - b, jnp.sum(slope**2)))


def _find_shift(x: Array, lower: Array, upper: Array, a: Array, b: Scalar) -> Array:
    """A shift on the right piece: Newton's method, or the mean of the kinks left in the bracket."""
    kinks = tree.ratio(x - jnp.stack([lower, upper]), a, jnp.inf)

    def narrow(bracket: _Bracket) -> _Bracket:
        moved = x - bracket.shift * a
        terms = a * jnp.clip(moved, lower, upper)
        excess, slope = jnp.sum(terms) - b, jnp.sum(jnp.where((moved > lower) & (moved < upper), a * a, 0))
        low = jnp.where(excess > 0, bracket.shift, bracket.low)
        high = jnp.where(excess > 0, bracket.high, bracket.shift)
        between = (kinks > low) & (kinks < high)
        count, newton = jnp.sum(between.astype(x.dtype)), bracket.shift + excess / slope
        mean = jnp.sum(jnp.where(between, kinks / count, 0))
        trusted = (newton > low) & (newton < high) & (bracket.trials < _NEWTON_TRIALS)
        middle = jnp.where(jnp.isinf(low), high - jnp.abs(high), low / 2 + high / 2)
        interior = jnp.where(jnp.isinf(high), low + jnp.abs(low), middle)
        interior += jnp.where(jnp.isinf(high - low), jnp.sign(excess) * jnp.abs(excess), 0)
        shift = jnp.where(trusted, newton, jnp.where(count > 0, mean, interior))
        exact = jnp.abs(excess) <= rounding.FORMULA * tree.epsilon(x) * jnp.sum(jnp.abs(terms))
        return _Bracket(low, high, jnp.where(exact, bracket.shift, shift), exact | ~(count > 0), bracket.trials + 1)

    zero = jnp.zeros((), x.dtype)
    start = _Bracket(zero - jnp.inf, zero + jnp.inf, zero, jnp.asarray(False), jnp.int32(0))
    return jax.lax.while_loop(lambda bracket: ~bracket.done & (bracket.trials < _MOST_TRIALS), narrow, start).shift
