"""SAGA and SAG, which remember each sample's last gradient in a table whose weighted sum is ḡ:

SAGA:  x⁺ = prox_g(x - s(∇f_B(x) - table_B + ḡ), s)
SAG:   x⁺ = prox_g(x - s·ḡ⁺, s)
"""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree, when
from optjax.functions import descend
from optjax.problems import Composite
from optjax.solvers.base import step_key
from optjax.solvers.stochastic.base import StochasticSolver, StochasticState, stratified
from optjax.solvers.stochastic.samples import Samples

_REFRESH = 8  # epochs between fresh sums of the table, which keep rounding errors from piling up in the mean


class SAGAState(StochasticState):
    table: PyTree  # for a linear model one derivative for each sample and output; otherwise whole gradients
    mean: PyTree  # ḡ


class SAGState(SAGAState):
    pass


class SAGA(StochasticSolver, resumes=SAGAState):
    """Unbiased variance reduction from a table of each sample's last gradient. It needs no tuning.

        x⁺ = prox_g(x - s(∇f_B(x) - table_B + mean(table)), s)

    With single samples, step `1/(2(μn + L))` gives the rate `1 - μ·step` a sample, and `1/(3L)` needs no μ.

    Args:
        step: a number, a schedule over the batches, or a rule. By default it comes from the curvature of a few batches,
            and an epoch that makes things worse is undone with half the step.
        batch_size: the samples in a batch; by default from their number, up to 1024.

    Example:
        >>> import jax
        >>> import optjax
        >>> from optjax import losses, solvers
        >>> f, key = losses.LeastSquares([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]], [1.0, 2.0, 3.0]), jax.random.key(0)
        >>> print(optjax.minimize(f, solver=solvers.SAGA(), key=key).x.round(2))
        [1. 2.]

    References:
        - Defazio, Bach and Lacoste-Julien (2014). SAGA: a fast incremental gradient method with support for
          non-strongly convex composite objectives. NeurIPS.
    """

    traits = StochasticSolver.traits._replace(leaner="Use SVRG, which keeps no table")
    _state = SAGAState
    _unbiased = True

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> SAGAState:
        fields = self._begin(problem, x0, key)
        samples = Samples(problem.f, x0)
        table = samples.everyone.entries(fields[0])
        return self._state(*fields, table, samples.everyone.combine(table, samples.weights, x0))

    def update(self, problem: Composite, state: SAGAState) -> SAGAState:
        samples = Samples(problem.f, state.x)
        size = self._size_of_batch(samples)
        batches = -(-samples.count // size)
        draw = stratified(samples, size, batches, step_key(state))
        read = lambda table, indices: tree.tmap(lambda leaf: leaf.at[indices].get(mode="clip"), table)

        def step(carry: Any, inputs: Any) -> Any:
            (x, mean, table, old), (indices, shares, length, upcoming) = carry, inputs
            batch = samples.take(indices)
            new = batch.entries(x)
            change = batch.combine(tree.sub(new, old), shares, x)
            # A share is the sample's weight times the number of batches.
            renewed = tree.axpy(1 / batches, change, mean)
            direction = tree.add(change, mean) if self._unbiased else renewed
            x = descend(problem.g, x, samples.with_rest(direction, x), tree.scale(length, state.pace.shape))
            # Writing before the next read lets XLA update the table in place.
            table = tree.tmap(lambda u, rows: u.at[indices].set(rows, mode="drop", unique_indices=True), table, new)
            return (x, renewed, table, read(table, upcoming)), None

        afresh = lambda _: samples.everyone.combine(state.table, samples.weights, state.x)
        mean = when(state.steps % _REFRESH == _REFRESH - 1, afresh, state.mean)
        start = state.x, mean, state.table, read(state.table, draw.indices[0])
        inputs = draw.indices, draw.shares, self._sizes(samples, state, batches, 0.5), jnp.roll(draw.indices, -1, 0)
        x, mean, table, _ = jax.lax.scan(step, start, inputs)[0]
        return self._conclude(problem, state, state._replace(x=x, table=table, mean=mean))


class SAG(SAGA, resumes=SAGState):
    """Steps along the mean of a table of each sample's last gradient: biased, but steadier than `SAGA`.

        x⁺ = prox_g(x - s·mean(table), s)

    With single samples, step `1/(16L)` gives the rate `1 - min(μ/16L, 1/8n)` a sample.

    Args:
        step: a number, a schedule over the batches, or a rule. By default it comes from the curvature of a few batches,
            and an epoch that makes things worse is undone with half the step.
        batch_size: the samples in a batch; by default from their number, up to 1024.

    Example:
        >>> import jax
        >>> import optjax
        >>> from optjax import losses, solvers
        >>> f, key = losses.LeastSquares([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]], [1.0, 2.0, 3.0]), jax.random.key(0)
        >>> print(optjax.minimize(f, solver=solvers.SAG(), key=key).x.round(2))
        [1. 2.]

    References:
        - Schmidt, Le Roux and Bach (2017). Minimizing finite sums with the stochastic average gradient. Mathematical
          Programming.
    """

    _state = SAGState
    _unbiased = False
