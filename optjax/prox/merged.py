"""Sums whose prox follows exactly from those of their terms. `f + g` finds them; users never build one."""

import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.algebra import Wrapper
from optjax.core.checks import per_entry
from optjax.core.function import ROUNDING, Function, Norm, is_scalar
from optjax.core.tree import PyTree
from optjax.sets import Box


class _Pair(Wrapper):
    """`f + extra`."""

    extra: Function

    def __call__(self, x: PyTree) -> Array:
        return self.f(x) + self.extra(x)

    def _inside_value(self, x: PyTree) -> Array:
        return self.f._inside_value(x) + self.extra._inside_value(x)

    def _enter_domain(self, x: PyTree) -> PyTree:
        return self.f._enter_domain(x)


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
    def _has_conjugate(self) -> bool:
        return self.f._has_conjugate and is_scalar(self.lam)

    def _dual_value(self, v: PyTree) -> Array:
        step = tree.ratio(1, self.lam, 1)
        best = self.f.prox(tree.scale(step, v), step)
        return jnp.where(self.lam == 0, self.f._dual_value(v), tree.vdot(v, best) - self._inside_value(best))

    def _dual_project(self, v: PyTree) -> PyTree:
        return tree.select(self.lam == 0, self.f._dual_project(v), v)

    def _dual_gauge(self, v: PyTree) -> Array:
        return jnp.where(self.lam == 0, self.f._dual_gauge(v), 0)


class WithLinear(_Pair):
    """`f + ⟨c, x⟩`, where `extra` is the second term."""

    def _slope(self, like: PyTree) -> PyTree:
        return self.extra._dual_project(like)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.f.prox(self.extra.prox(x, step), step)

    def _shrinkage(self, x: PyTree, step: PyTree) -> PyTree:
        return tree.add(self.extra._shrinkage(x, step), self.f._shrinkage(self.extra.prox(x, step), step))

    def _dual_value(self, v: PyTree) -> Array:
        return self.f._dual_value(tree.sub(v, self._slope(v)))

    def _dual_project(self, v: PyTree) -> PyTree:
        slope = self._slope(v)
        return tree.add(self.f._dual_project(tree.sub(v, slope)), slope)

    def _dual_gauge(self, v: PyTree) -> Array:
        slope = self._slope(v)
        here, at_zero = self.f._dual_gauge(tree.sub(v, slope)), self.f._dual_gauge(tree.neg(slope))
        # The gauge is convex, so on the way from v to 0 it falls at least linearly.
        on_the_way = jnp.where(at_zero < 1, (here - at_zero) / (1 - at_zero), jnp.inf)
        return jnp.where(here <= 1 + ROUNDING * tree.epsilon(v), 0, on_the_way)


class L1InBox(_Pair):
    """An ℓ1 norm `f` within the box `extra`."""

    extra: Box

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.extra.project(self.f.prox(x, step))

    def _shrinkage(self, x: PyTree, step: PyTree) -> PyTree:
        return tree.add(self.f._shrinkage(x, step), self.extra._shrinkage(self.f.prox(x, step), step))

    def _enter_domain(self, x: PyTree) -> PyTree:
        return self.extra.project(x)

    def _unbounded(self, v: PyTree) -> PyTree:
        """The entries of `v` that point where the box has no bound."""
        return tree.sub(v, self.extra._dual_project(v))

    def _dual_value(self, v: PyTree) -> Array:
        def best(excess: Array, low: Array, high: Array) -> Array:
            corner = jnp.where(excess > 0, high, low)
            return jnp.where((excess == 0) | jnp.isinf(corner), jnp.clip(0, low, high), corner)

        point = self.extra._map(best, self.f.prox(v))
        return tree.vdot(v, point) - self.f(point)

    def _dual_project(self, v: PyTree) -> PyTree:
        return tree.add(self.extra._dual_project(v), self.f._dual_project(self._unbounded(v)))

    def _dual_gauge(self, v: PyTree) -> Array:
        return self.f._dual_gauge(self._unbounded(v))


class TwoNorms(Norm):
    """`first + second`, for the few pairs of norms whose prox is that of `second` after that of `first`."""

    first: Function
    second: Function

    def __call__(self, x: PyTree) -> Array:
        return self.first(x) + self.second(x)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.second.prox(self.first.prox(x, step), step)

    @property
    def _takes_entry_steps(self) -> bool:
        return self.first._takes_entry_steps and self.second._takes_entry_steps

    def _admissible(self, steps: PyTree) -> PyTree:
        return (self.second if self.first.separable else self.first)._admissible(steps)

    def _shrinkage(self, x: PyTree, step: PyTree) -> PyTree:
        return tree.add(self.first._shrinkage(x, step), self.second._shrinkage(self.first.prox(x, step), step))

    def _dual_gauge(self, v: PyTree) -> Array:
        # v is a point of the dual ball plus prox(v), and the ball holds those of both norms.
        outside = self.prox(v)
        return 1 + jnp.minimum(self.first._dual_gauge(outside), self.second._dual_gauge(outside))
