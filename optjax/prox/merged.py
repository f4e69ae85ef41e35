"""Sums whose prox follows exactly from those of their terms. `f + g` finds them; users never build one."""

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.core.checks import per_entry
from optjax.functions import Function, Norm, Wrapper, forwards, is_scalar


@forwards("f", "selects_entries", "enter_domain")
class _Pair(Wrapper):
    """`f + extra`."""

    extra: Function

    def __call__(self, x: PyTree) -> Array:
        return self.f(x) + self.extra(x)

    def value_inside(self, x: PyTree) -> Array:
        return self.f.value_inside(x) + self.extra.value_inside(x)

    def unwrapped(self, x: PyTree) -> tuple[Function, PyTree]:
        return self.f, x


class WithSquare(_Pair):
    """`f + Σ lam·|x_i|²/2`, where `extra` is the second term."""

    lam: PyTree

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        if is_scalar(self.lam):
            shorter = tree.tmap(lambda s: s / (1 + s * self.lam), step)
        else:
            shorter = tree.tmap(lambda s, lam: s / (1 + s * lam), tree.spread(step, x), per_entry("lam", self.lam, x))
        return self.f.prox(self.extra.prox(x, step), shorter)

    @property
    def has_conjugate(self) -> bool:
        return self.f.has_conjugate and is_scalar(self.lam)

    def conjugate_value(self, v: PyTree) -> Array:
        step = tree.ratio(1, self.lam, 1)
        best = self.f.prox(tree.scale(step, v), step)
        return jnp.where(self.lam == 0, self.f.conjugate_value(v), tree.vdot(v, best) - self.value_inside(best))

    def conjugate_project(self, v: PyTree) -> PyTree:
        return tree.select(self.lam == 0, self.f.conjugate_project(v), v)

    def conjugate_gauge(self, v: PyTree) -> Array:
        return jnp.where(self.lam == 0, self.f.conjugate_gauge(v), 0)


class WithLinear(_Pair):
    """`f + ⟨c, x⟩`, where `extra` is the second term."""

    def _c(self, like: PyTree) -> PyTree:
        return self.extra.conjugate_project(like)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.f.prox(self.extra.prox(x, step), step)

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        return tree.add(self.extra.prox_residual(x, step), self.f.prox_residual(self.extra.prox(x, step), step))

    def conjugate_value(self, v: PyTree) -> Array:
        return self.f.conjugate_value(tree.sub(v, self._c(v)))

    def conjugate_project(self, v: PyTree) -> PyTree:
        c = self._c(v)
        return tree.add(self.f.conjugate_project(tree.sub(v, c)), c)

    def conjugate_gauge(self, v: PyTree) -> Array:
        c = self._c(v)
        here, at_zero = self.f.conjugate_gauge(tree.sub(v, c)), self.f.conjugate_gauge(tree.neg(c))
        # The gauge is convex, so on the way from v to 0 it falls at least linearly.
        on_the_way = jnp.where(at_zero < 1, (here - at_zero) / (1 - at_zero), jnp.inf)
        return jnp.where(here <= 1 + rounding.PROJECTION * tree.epsilon(v), 0, on_the_way)


class InBox(_Pair):
    """A convex separable `f` within the separable set `extra`."""

    smooth = False

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.extra.prox(self.f.prox(x, step))

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        return tree.add(self.f.prox_residual(x, step), self.extra.prox_residual(self.f.prox(x, step), step))

    def enter_domain(self, x: PyTree) -> PyTree:
        return self.extra.enter_domain(self.f.enter_domain(x))

    def _unbounded(self, v: PyTree) -> PyTree:
        """The entries of `v` that point where the box has no bound."""
        return tree.sub(v, self.extra.conjugate_project(v))

    def conjugate_project(self, v: PyTree) -> PyTree:
        return tree.add(self.extra.conjugate_project(v), self.f.conjugate_project(self._unbounded(v)))

    def conjugate_gauge(self, v: PyTree) -> Array:
        return self.f.conjugate_gauge(self._unbounded(v))

    def fenchel_gap(self, x: PyTree, v: PyTree) -> Array:
        """The bounds that x rests on take what v has beyond a subgradient of f."""
        excess = v - jax.grad(self.f.value_inside)(x)
        is_held = self.extra.prox(x + jnp.sign(excess) * (jnp.abs(x) + 1)) == x
        own = self.f.conjugate_project(jnp.where(is_held, v - excess, v))
        is_feasible = jnp.all(jnp.abs(self._unbounded(v - own)) <= rounding.PROJECTION * tree.epsilon(v) * jnp.abs(v))
        return jnp.where(is_feasible, self.f.fenchel_gap(x, own) + self.extra.fenchel_gap(x, v - own), jnp.inf)


class L1InBox(InBox):
    """For an ℓ1 norm in a `Box`, the conjugate has a formula."""

    fenchel_gap = Function.fenchel_gap

    def conjugate_value(self, v: PyTree) -> Array:
        def best(excess: Array, low: Array, high: Array) -> Array:
            corner = jnp.where(excess > 0, high, low)
            return jnp.where((excess == 0) | jnp.isinf(corner), jnp.clip(0, low, high), corner)

        point = self.extra.map_bounds(best, self.f.prox(v))  # type: ignore[attr-defined]
        return tree.vdot(v, point) - self.f(point)


@forwards("second", "block_labels")
class TwoNorms(Norm):
    """`first + second`, for the few pairs of norms whose prox is that of `second` after that of `first`."""

    first: Function
    second: Function
    is_homogeneous = False  # its gauge is only a bound

    def __call__(self, x: PyTree) -> Array:
        return self.first(x) + self.second(x)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.second.prox(self.first.prox(x, step), step)

    @property
    def takes_entry_steps(self) -> bool:
        return self.first.takes_entry_steps and self.second.takes_entry_steps

    def admissible_steps(self, steps: PyTree) -> PyTree:
        return (self.second if self.first.separable else self.first).admissible_steps(steps)

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        return tree.add(self.first.prox_residual(x, step), self.second.prox_residual(self.first.prox(x, step), step))

    def conjugate_gauge(self, v: PyTree) -> Array:
        # v is a point of the dual ball plus prox(v), and the ball holds those of both norms.
        outside = self.prox(v)
        return 1 + jnp.minimum(self.first.conjugate_gauge(outside), self.second.conjugate_gauge(outside))
