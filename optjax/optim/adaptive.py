"""A proximal step with a size for each entry, as Adam and AdaGrad choose them:

    x⁺ = prox_g(x - sm, s),    s = rate / (√(v + |∇g|²) + eps)

Where the loss has had no gradient, v is 0. Without the penalty's own slope the step there would be `rate / eps`, and
the prox would take the entry straight to the penalty's minimum. With it, the penalty moves an entry by about the rate.
"""

import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, tree
from optjax.functions import Function, descend, is_convex

_LONGEST_PULL = 2  # in learning rates: a prox that moves an entry further than this has jumped


def adaptive_step(g: Function, x: PyTree, direction: PyTree, squares: PyTree, rate: Scalar, eps: Scalar) -> PyTree:
    """The next parameters. `squares` is v, the optimiser's measure of the squared gradients of the loss."""

    def step_size(square: Array, slope: Array) -> Array:
        size = tree.safe_sqrt(square + tree.abs2(slope))
        return (rate / (size + eps)).astype(square.dtype)

    # Any slope within a step of x bounds the move. At x itself there may be none, as at a kink or a barrier's edge.
    beside = tree.tmap(lambda leaf: (leaf + rate).astype(leaf.dtype), x)
    steps = tree.tmap(step_size, squares, _slopes(g, beside))
    proposed = descend(g, x, direction, steps)
    if g.separable and is_convex(g):
        return proposed
    return _without_jumps(g, x, direction, steps, proposed, rate)


def _slopes(g: Function, x: PyTree) -> PyTree:
    gradient = tree.value_and_gradient(g.value_inside, x)[1]
    return tree.tmap(lambda slope: jnp.where(jnp.isfinite(slope), slope, 0), gradient)


def _without_jumps(g: Function, x: PyTree, direction: PyTree, steps: PyTree, proposed: PyTree, rate: Scalar) -> PyTree:
    """A slope does not bound a hard threshold, or a prox that ties entries. An entry that jumps follows its slope."""
    downhill = tree.neg(tree.add(direction, _slopes(g, x)))
    explicit = g.enter_domain(tree.axpy(steps, downhill, x))

    def choose(old: Array, by_prox: Array, by_slope: Array, step: Array, of_loss: Array) -> Array:
        allowed = step * jnp.abs(of_loss) + _LONGEST_PULL * rate
        return jnp.where(jnp.abs(by_prox - old) > allowed, by_slope, by_prox)

    return tree.tmap(choose, x, proposed, explicit, steps, direction)
