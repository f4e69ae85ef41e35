"""The stochastic variance-reduced gradient, which corrects each batch by its gradient at a snapshot x̃:

x⁺ = prox_g(x - s(∇f_B(x) - ∇f_B(x̃) + ∇f(x̃)), s)
"""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, static, tree, when
from optjax.core.checks import as_choice, as_size
from optjax.functions import descend
from optjax.problems import Composite
from optjax.solvers.base import step_key
from optjax.solvers.stochastic.base import StochasticSolver, StochasticState, stratified
from optjax.solvers.stochastic.samples import Samples


def corrected(now: PyTree, before: PyTree, mean: PyTree) -> PyTree:
    """The control-variate estimate of the gradient."""
    return tree.add(tree.sub(now, before), mean)


class SVRGState(StochasticState):
    snapshot: tuple[PyTree, PyTree] | None  # x̃ and its gradient, which only the loopless form carries over


class SVRG(StochasticSolver, resumes=SVRGState):
    """Variance reduction with no table of gradients: each batch is corrected by its gradient at a snapshot `z`.

        x⁺ = prox_g(x - s(∇f_B(x) - ∇f_B(z) + ∇f(z)), s)

    An update is a full gradient and `m` batches. With a mean or random snapshot, it shrinks the mean excess by
    `(1/(mμs) + 2Ls)/(1 - 2Ls)`.

    Args:
        step: a number, a schedule over the batches, or a rule. By default it comes from the curvature of a few batches,
            and an epoch that makes things worse is undone with half the step.
        batch_size: the samples in a batch; by default from their number, up to 1024.
        inner_steps: `m`; by default as many batches as make up one pass.
        snapshot: the next one is the `"last"`, the `"mean"` or a `"random"` inner iterate. With `"loopless"`, any step
            renews it with probability `1/m`.

    Example:
        >>> import jax
        >>> import optjax
        >>> from optjax import losses, solvers
        >>> f, key = losses.LeastSquares([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]], [1.0, 2.0, 3.0]), jax.random.key(0)
        >>> print(optjax.minimize(f, solver=solvers.SVRG(), key=key).x.round(2))
        [1. 2.]

    References:
        - Johnson and Zhang (2013). Accelerating stochastic gradient descent using predictive variance reduction.
          NeurIPS.
    """

    snapshot: str = static()
    inner_steps: int | None = static()

    def __init__(
        self, step: Any = None, *, batch_size: int | None = None, inner_steps: int | None = None, snapshot: str = "last"
    ) -> None:
        super().__init__(step, batch_size=batch_size)
        self.snapshot = as_choice("snapshot", snapshot, ("last", "mean", "random", "loopless"))
        self.inner_steps = None if inner_steps is None else as_size("inner_steps", inner_steps)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> SVRGState:
        fields = self._begin(problem, x0, key)
        loopless = self.snapshot == "loopless"
        return SVRGState(*fields, _snapshot(Samples(problem.f, x0), tree.copy(fields[0])) if loopless else None)

    def passes_taken(self, problem: Composite, before: SVRGState, after: SVRGState) -> float:
        samples = Samples(problem.f, before.x)
        seen = 1 if self.inner_steps is None else self.inner_steps * self._size_of_batch(samples) / samples.count
        return 1 + seen

    def update(self, problem: Composite, state: SVRGState) -> SVRGState:
        samples = Samples(problem.f, state.x)
        size = self._size_of_batch(samples)
        batches, (draw_key, pick_key) = self.inner_steps or -(-samples.count // size), jax.random.split(step_key(state))
        draw, luck = stratified(samples, size, batches, draw_key), jax.random.uniform(pick_key, (batches,), jnp.float32)
        # How much of each inner iterate goes into the next snapshot.
        ways = {"mean": jnp.ones(batches) / batches, "random": jnp.arange(batches) == jnp.argmax(luck)}
        picks = ways.get(self.snapshot, luck < 1 / batches)

        def step(carry: Any, inputs: Any) -> Any:
            (x, snapshot, mixed), (indices, shares, length, pick) = carry, inputs
            batch = samples.take(indices)
            if samples.linear:
                change = batch.combine(batch.entries(x) - batch.entries(snapshot[0]), shares, x)
                direction = tree.add(change, snapshot[1])
            else:
                direction = corrected(batch.gradient(x, shares), batch.gradient(snapshot[0], shares), snapshot[1])
            if self.snapshot == "loopless":
                snapshot = when(pick, lambda _: _snapshot(samples, x), snapshot)
            x = descend(problem.g, x, samples.with_rest(direction, x), tree.scale(length, state.pace.shape))
            return (x, snapshot, mixed if mixed is None else tree.axpy(pick, x, mixed)), None

        mixed = tree.zeros_like(state.x) if self.snapshot in ("mean", "random") else None
        start = state.x, state.snapshot or _snapshot(samples, state.x), mixed
        inputs = draw.indices, draw.shares, self._sizes(samples, state, batches, 0.5), picks
        x, snapshot, mixed = jax.lax.scan(step, start, inputs)[0]
        new = state._replace(x=x if mixed is None else mixed, snapshot=state.snapshot and snapshot)
        return self._conclude(problem, state, new)


def _snapshot(samples: Samples, x: PyTree) -> tuple[PyTree, PyTree]:
    return x, samples.everyone.gradient(x, samples.weights)
