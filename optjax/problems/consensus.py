"""Minimise a sum of losses that are held apart, such as on different devices."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array, PyTree, tree
from optjax.core.checks import have_same_shapes, is_traced
from optjax.functions import Function, Sum, Wrapper, as_function, forwards, is_scalar, total
from optjax.optimality import smooth
from optjax.optimality.splitting import Splitting, Whole, split
from optjax.problems.composite import Composite


def _first(stacked: PyTree, ask: Any) -> Any:
    """What `ask` says of one block. It must depend on shapes alone."""
    answers = []
    jax.eval_shape(jax.vmap(lambda f: answers.append(ask(f))), stacked)
    return answers[0]


def _over_blocks(method: str, combine: Any) -> Any:
    return lambda self, *args: combine(jax.vmap(lambda f, *args: getattr(f, method)(*args))(self.f, *args))


class _EachBlock(Wrapper):
    """`Σ f_i(x_i)`, where the leaves of `f` and of `x` have a first axis over the blocks."""

    block_labels = None

    def __call__(self, x: PyTree) -> Array:
        return jnp.sum(jax.vmap(lambda f, x: f(x))(self.f, x))

    def _with_steps(self, method: str, x: PyTree, step: PyTree) -> PyTree:
        axes = 0, 0, None if is_scalar(step) else 0
        return jax.vmap(lambda f, x, s: getattr(f, method)(x, s), axes)(self.f, x, step)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self._with_steps("prox", x, step)

    def prox_residual(self, x: PyTree, step: PyTree) -> PyTree:
        return self._with_steps("prox_residual", x, step)

    def admissible_steps(self, steps: PyTree) -> PyTree:
        return Function.admissible_steps(self, steps)

    value_inside = _over_blocks("value_inside", jnp.sum)
    enter_domain = _over_blocks("enter_domain", lambda x: x)
    hessian_diagonal = _over_blocks("hessian_diagonal", lambda diagonal: diagonal)
    conjugate_value = _over_blocks("conjugate_value", jnp.sum)
    conjugate_project = _over_blocks("conjugate_project", lambda v: v)
    conjugate_gauge = _over_blocks("conjugate_gauge", jnp.max)
    fenchel_gap = _over_blocks("fenchel_gap", jnp.sum)


@forwards("stacked", "smooth is_quadratic")
class Blocks(Function):
    """`Σ f_i(x)` for a function whose leaves have a first axis over the blocks."""

    stacked: Function

    def _each(self, fn: Any, *batched: PyTree) -> PyTree:
        return jax.vmap(fn)(self.stacked, *batched)

    def _summed(self, fn: Any, *batched: PyTree) -> PyTree:
        return tree.tmap(lambda leaf: jnp.sum(leaf, axis=0), self._each(fn, *batched))

    def __call__(self, x: PyTree) -> Array:
        return self._summed(lambda f: f(x))

    def x_template(self) -> PyTree | None:
        return _first(self.stacked, lambda f: f.x_template())

    def value_inside(self, x: PyTree) -> Array:
        return self._summed(lambda f: f.value_inside(x))

    def linear_map(self, x: PyTree) -> PyTree:
        return self._each(lambda f: f.linear_map(x))

    def outer_function(self) -> Function:
        return _EachBlock(self._each(lambda f: f.outer_function()))

    def linear_adjoint(self, y: PyTree, x: PyTree) -> PyTree:
        return self._summed(lambda f, y: f.linear_adjoint(y, x), y)

    def hessian_diagonal(self, x: PyTree) -> PyTree | None:
        return self._summed(lambda f: f.hessian_diagonal(x))

    def null_loss(self, x: PyTree) -> Array | None:
        return self._summed(lambda f: f.null_loss(x))


def _stack(*leaves: Any) -> Array:
    """One array of all the blocks' leaves. Blocks on different devices stay where they are."""
    placed = all(isinstance(leaf, jax.Array) and not is_traced(leaf) and len(leaf.devices()) == 1 for leaf in leaves)
    devices = [next(iter(leaf.devices())) for leaf in leaves] if placed else []
    if len(leaves) == 1 or len(set(devices)) < len(leaves):
        return jnp.stack(leaves)
    sharding = jax.NamedSharding(jax.sharding.Mesh(np.array(devices), ("blocks",)), jax.P("blocks"))
    shape = len(leaves), *leaves[0].shape
    return jax.make_array_from_single_device_arrays(shape, sharding, [leaf[None] for leaf in leaves])


class Consensus(Composite):
    """A sum of losses, each of which works on its own copy of `x`.

        min Σ_i f_i(x_i) + g(x)    subject to x_i = x

    Blocks of one class and shape run together, each on the device that holds it. Row `i` of the solution's `dual` is
    the multiplier of `x_i - x`.

    Args:
        fs: a list of losses, or one loss whose arrays have a first axis over the blocks, as made by
            `jax.vmap(losses.LeastSquares)(As, ys)`.
        g: a penalty or a set for the common `x`; by default none.

    Example:
        >>> import optjax
        >>> from optjax import losses
        >>> blocks = [losses.LeastSquares([[1.0]], [y]) for y in (1.0, 3.0)]
        >>> print(optjax.solve(optjax.Consensus(blocks)).x.round(2))
        [2.]
    """

    def __init__(self, fs: Sequence[Any] | Function, g: Function | None = None) -> None:
        if isinstance(fs, Function):
            lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(fs)}
            if len(lengths) != 1 or lengths == {()}:
                raise ValueError(
                    "fs must be a list of losses, or one loss whose arrays share a first axis over the blocks"
                )
            super().__init__(Blocks(as_function("fs", fs)), g)
            return
        blocks = [as_function("each entry of fs", f) for f in fs]
        if not blocks:
            raise ValueError("fs is empty")
        alike = have_same_shapes(blocks[0], *blocks) and jax.tree.leaves(blocks[0])
        super().__init__(Blocks(jax.tree.map(_stack, *blocks)) if alike else Sum(tuple(blocks)), g)

    def __repr__(self) -> str:
        if not isinstance(self.f, Blocks):
            return f"Consensus({self.f!r}, g={self.g!r})"
        return f"Consensus({len(jax.tree.leaves(self.f)[0])} blocks of {self.f.stacked!r}, g={self.g!r})"

    def over_blocks(self, fn: Any, *batched: PyTree) -> PyTree:
        """`fn(f_i, *rows)` for each block, stacked."""
        if isinstance(self.f, Blocks):
            return self.f._each(fn, *batched)
        assert isinstance(self.f, Sum)
        results = [fn(f, *tree.tmap(lambda leaf, i=i: leaf[i], batched)) for i, f in enumerate(self.f.terms)]
        return tree.tmap(lambda *leaves: jnp.stack(leaves), *results)

    def in_standard_form(self) -> Self:
        return self

    def _split(self) -> Splitting:
        if self.f.smooth:
            return super()._split()
        # Each kinked block is one coupled term, so that its multiplier can be told from the others.
        terms = self.f.terms if isinstance(self.f, Sum) else (self.f,)
        kinked = tuple(Whole(term) if term.has_prox else term for term in terms if not term.smooth)
        return split(total([term for term in terms if term.smooth]), self.g, kinked)

    def solution_fields(self, x: PyTree, multipliers: PyTree) -> dict[str, PyTree]:
        gradient_of = lambda f: smooth.point_at(f, x).gradient
        if self.f.smooth:
            return {"dual": tree.neg(self.over_blocks(gradient_of))}
        if isinstance(self.f, Blocks):
            return {"dual": tree.neg(self.f._each(lambda f, y: f.linear_adjoint(y, x), multipliers[-1]))}
        assert isinstance(self.f, Sum)
        own = iter(multipliers[-sum(not f.smooth for f in self.f.terms) :])
        pull = lambda f: gradient_of(f) if f.smooth else next(own) if f.has_prox else f.linear_adjoint(next(own), x)
        pulls = [*map(pull, self.f.terms)]
        return {"dual": tree.tmap(lambda *leaves: -jnp.stack(leaves), *pulls)}
