"""Stochastic gradient steps on batches that grow, so that a constant step converges linearly."""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, tree, when
from optjax.core.checks import as_scalar, ensure
from optjax.functions import descend
from optjax.problems import Composite
from optjax.solvers.base import step_key
from optjax.solvers.stochastic.base import SAMPLES, StochasticSolver, StochasticState, in_order
from optjax.solvers.stochastic.samples import Samples
from optjax.solvers.traits import PROXIMAL, Traits

_LEEWAY = 0.01  # the share by which a noisy epoch may raise the objective


class DynamicSamplingState(StochasticState):
    batch: Array  # the size wanted of the next batch


class DynamicSampling(StochasticSolver, resumes=DynamicSamplingState):
    """Stochastic gradient steps on batches that grow, so that a constant step converges linearly.

        x⁺ = prox_g(x - s∇f_B(x), s)

    Batches are gathered `batch_size` samples at a time from a shuffled epoch, so a step costs what its batch does, and
    the largest is the exact gradient.

    Args:
        step: a number, a schedule over the batches, or a rule. By default it comes from the curvature of a few batches,
            and an epoch that makes things worse is undone with half the step.
        batch_size: the size of the first batch; by default from the number of samples, up to 1024.
        growth: the factor by which the batch grows at each step. By default it grows when the estimate is too noisy.
        chi: the estimate is too noisy if its variance exceeds `chi²` times its squared length.

    Example:
        >>> import jax
        >>> import optjax
        >>> from optjax import losses, solvers
        >>> f, key = losses.LeastSquares([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]], [1.0, 2.0, 3.0]), jax.random.key(0)
        >>> print(optjax.minimize(f, solver=solvers.DynamicSampling(growth=1.1), key=key).x.round(2))
        [1. 2.]

    References:
        - Byrd, Chin, Nocedal and Wu (2012). Sample size selection in optimization methods for machine learning.
          Mathematical Programming 134.
    """

    growth: Scalar | None
    chi: Scalar
    traits = Traits((*PROXIMAL, SAMPLES))

    def __init__(
        self, step: Any = None, *, batch_size: int | None = None, growth: Scalar | None = None, chi: Scalar = 0.9
    ) -> None:
        super().__init__(step, batch_size=batch_size)
        self.chi = as_scalar("chi", chi, "positive")
        self.growth = None
        if growth is not None:
            self.growth = ensure(as_scalar("growth", growth), lambda factor: factor >= 1, "growth must be at least 1")

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> DynamicSamplingState:
        batch = jnp.full((), self._size_of_batch(Samples(problem.f, x0)), tree.real_dtype(x0))
        return DynamicSamplingState(*self._begin(problem, x0, key), batch)

    def update(self, problem: Composite, state: DynamicSamplingState) -> DynamicSamplingState:
        samples, shape = Samples(problem.f, state.x), state.pace.shape
        count, chunk = samples.count, self._size_of_batch(samples)
        draw = in_order(samples, chunk, jax.random.permutation(step_key(state), count))
        nothing = tree.zeros_like(state.x), jnp.zeros_like(state.batch), jnp.zeros_like(state.batch)

        def gather(carry: Any, inputs: Any) -> Any:
            (x, wanted, (total, squares, seen)), (indices, shares, fill, size, last) = carry, inputs
            batch, shares = samples.take(indices), shares * fill * chunk
            if self.growth is None:
                entries = batch.entries(x)
                total = tree.add(total, batch.combine(entries, shares, x))
                squares += jnp.sum(shares**2 * batch.squares(entries, shape, x)).astype(squares.dtype)
            else:
                total = tree.add(total, batch.gradient(x, shares))
            seen += jnp.round(fill * chunk)

            def step(_: Any) -> Any:
                mean = tree.divide(total, seen)
                length = size * jnp.minimum(seen / jax.lax.stop_gradient(wanted), 1)
                moved = descend(problem.g, x, samples.with_rest(mean, x), tree.scale(length, shape))
                if self.growth is None:
                    spread = (squares - seen * tree.vdot(mean, tree.scale(shape, mean))) / jnp.maximum(seen - 1, 1)
                    move = tree.sub(moved, x)
                    allowed = self.chi**2 * tree.ratio(tree.vdot(move, tree.divide(move, shape)), length**2)
                    # Drawing without replacement, the variance of a mean of b is spread·(1/b - 1/count).
                    needed = tree.ratio(spread, allowed + spread / count)
                    grown = jnp.ceil(jnp.clip(jnp.where(seen > 1, needed, 2), wanted, 2 * wanted))
                else:
                    grown = self.growth * wanted
                return moved, jnp.minimum(grown, count).astype(wanted.dtype), nothing

            return when((seen >= wanted) | last, step, (x, wanted, (total, squares, seen))), None

        chunks = len(draw.fill)
        inputs = *draw, self._sizes(samples, state, chunks, 1.0), jnp.arange(chunks) == chunks - 1
        x, batch, _ = jax.lax.scan(gather, (state.x, state.batch, nothing), inputs)[0]
        return self._conclude(problem, state, state._replace(x=x, batch=batch), _LEEWAY)._replace(batch=batch)
