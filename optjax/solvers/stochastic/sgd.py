"""Stochastic proximal gradient descent, with an unbiased estimate ĝ of the gradient:

v⁺ = βv + ĝ,    x⁺ = prox_g(x - s·v⁺, s)

Nesterov's momentum steps along `βv⁺ + ĝ` instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, static, tree
from optjax.core.checks import as_choice, as_size
from optjax.core.tracing.capture import UserCallable
from optjax.functions import descend
from optjax.optimality import smooth
from optjax.problems import Composite
from optjax.solvers import averaging
from optjax.solvers.base import step_key
from optjax.solvers.gradient.heavy_ball import as_momentum
from optjax.solvers.stochastic.base import (
    SAMPLES,
    Draw,
    StochasticSolver,
    StochasticState,
    in_order,
    stratified,
    with_replacement,
)
from optjax.solvers.stochastic.samples import Samples
from optjax.solvers.traits import COMPOSITE, PROX_OF_G, Traits

_UNIFORM = 0.1  # even a flat sample keeps this share of a chance, which bounds its weight in the estimate
_LEEWAY = 0.1  # the share by which a noisy epoch may raise the objective


def with_momentum(
    momentum: Any, nesterov: bool, gradient: PyTree, size: Any, velocity: PyTree
) -> tuple[PyTree, Any, PyTree]:
    """The direction, the step and the next velocity."""
    if momentum is None:
        return gradient, size, None
    velocity = tree.axpy(momentum, velocity, gradient)
    direction = tree.axpy(momentum, velocity, gradient) if nesterov else velocity
    # Momentum lengthens the steps on the loss. Those on the penalty must grow alike, or the answer is biased.
    return tree.scale(1 - momentum, direction), size / (1 - momentum), velocity


class SGDState(StochasticState):
    iterate: PyTree  # x is this, or its average
    velocity: PyTree
    average: averaging.Average | None


class SGD(StochasticSolver, resumes=SGDState):
    """Stochastic gradient descent. It gets a few digits fast; for more, use `SAGA` or `SVRG`.

        v⁺ = βv + ∇f_B(x),    x⁺ = prox_g(x - sv⁺, s)

    At a constant step the mean excess falls linearly to `sLσ²/2μ`, and under `steps.Harmonic` as `1/k`.

    Args:
        step: a number, a schedule over the batches, or a rule. By default it starts from the batches' curvature, and
            falls with the square root of the epoch.
        batch_size: the samples in a batch; by default from their number, up to 1024.
        order: `"shuffled"` each epoch, `"cyclic"`, `"uniform"` with replacement, `"distinct"` for independent batches
            with no repeats, or `"importance"`, in proportion to each sample's smoothness.
        momentum: `β`, from 0 to below 1; by default none.
        nesterov: whether the momentum is Nesterov's, and not the heavy ball's.
        average: return a mean of the iterates: `"uniform"`, weighted by the `"step"`, `"linear"` in the step's number,
            or of the `"tail"`, which is the last half or more. By default the last iterate.
        oracle: `oracle(x, key)`, a noisy gradient of any `f`, to call in place of drawing batches.
        inner_steps: the calls of `oracle` in an update.

    Example:
        >>> import jax
        >>> import optjax
        >>> from optjax import losses, solvers
        >>> f, key = losses.LeastSquares([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]], [1.0, 2.0, 3.0]), jax.random.key(0)
        >>> print(optjax.minimize(f, solver=solvers.SGD(0.5), key=key, tol=0, max_steps=50).x.round(2))
        [1. 2.]

    References:
        - Robbins and Monro (1951). A stochastic approximation method. The Annals of Mathematical Statistics 22.
        - Bottou, Curtis and Nocedal (2018). Optimization methods for large-scale machine learning. SIAM Review 60.
    """

    momentum: Scalar | None
    oracle: UserCallable | None
    order: str = static()
    nesterov: bool = static()
    average: str | None = static()
    inner_steps: int = static()

    def __init__(
        self,
        step: Any = None,
        *,
        batch_size: int | None = None,
        order: str = "shuffled",
        momentum: Scalar | None = None,
        nesterov: bool = False,
        average: str | None = None,
        oracle: Callable[[PyTree, Array], PyTree] | None = None,
        inner_steps: int = 100,
    ) -> None:
        super().__init__(step, batch_size=batch_size)
        if nesterov and momentum is None:
            raise ValueError("nesterov=True needs a momentum")
        self.order = as_choice("order", order, ("shuffled", "cyclic", "uniform", "distinct", "importance"))
        self.momentum, self.nesterov = None if momentum is None else as_momentum(momentum), bool(nesterov)
        self.average = as_choice("average", average, (None, *averaging.KINDS))
        self.oracle = None if oracle is None else UserCallable("oracle", oracle)
        self.inner_steps = as_size("inner_steps", inner_steps)

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        return Traits((COMPOSITE, PROX_OF_G, *[SAMPLES] * (self.oracle is None)), max_steps=200, wanders=True)

    def trace_callables(self, x: PyTree) -> Any:
        return super().trace_callables(x), self.oracle and self.oracle(x, jax.random.key(0, impl="threefry2x32"))

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> SGDState:
        if key is None and self.order == "cyclic" and self.oracle is None:
            key = jax.random.key(0)
        fields = self._begin(problem, x0, key)
        x = tree.copy(fields[0])
        velocity = None if self.momentum is None else tree.zeros_like(x)
        return SGDState(*fields, x, velocity, self.average and averaging.start_average(self.average, x))

    def _draw(self, samples: Samples, state: SGDState) -> Draw:
        size, key = self._size_of_batch(samples), step_key(state)
        if self.order in ("shuffled", "cyclic"):
            order = jnp.arange(samples.count) if self.order == "cyclic" else jax.random.permutation(key, samples.count)
            return in_order(samples, size, order)
        if self.order == "distinct":
            return stratified(samples, size, -(-samples.count // size), key)
        if self.order == "uniform":
            return with_replacement(samples, size, None, key)
        lengths = state.pace.lengths
        odds = samples.weights if lengths is None else samples.sample_curvatures(state.iterate, lengths)
        return with_replacement(samples, size, (1 - _UNIFORM) * odds / jnp.sum(odds) + _UNIFORM / samples.count, key)

    def _plan(self, problem: Composite, state: SGDState) -> tuple[Callable[[PyTree, Any], PyTree], Any, Array]:
        """`estimate(x, item)`, the epoch's items, and their steps."""
        boldness = (1 if self.momentum is None else 1 - self.momentum) / (2 * jnp.sqrt(1.0 + state.steps))
        if self.oracle is None:
            samples = Samples(problem.f, state.x)
            draw = self._draw(samples, state)
            estimate = lambda x, batch: samples.with_rest(samples.take(batch[0]).gradient(x, batch[1]), x)
            return estimate, draw[:2], draw.fill * self._sizes(samples, state, len(draw.fill), boldness)
        if self.step is None:
            point = smooth.evaluate(problem.f, state.x)
            flat = smooth.mean_curvature(problem.f, point, smooth.units(problem.f, state.x))
            sizes = jnp.full(self.inner_steps, boldness * state.pace.trust / (flat * tree.size(state.x) ** 0.5))
        else:
            sizes = self._scheduled(state, self.inner_steps)
        oracle, keys = self.oracle, jax.random.split(step_key(state), self.inner_steps)
        return lambda x, key: tree.cast_like(oracle(x, key), x), keys, sizes.astype(state.pace.trust.dtype)

    def passes_taken(self, problem: Composite, before: Any, after: Any) -> float:
        return 1 if self.oracle is None else self.inner_steps

    def update(self, problem: Composite, state: SGDState) -> SGDState:
        estimate, items, sizes = self._plan(problem, state)

        def step(carry: Any, inputs: Any) -> Any:
            (x, velocity, average), (item, size, count) = carry, inputs
            direction, size, velocity = with_momentum(self.momentum, self.nesterov, estimate(x, item), size, velocity)
            x = descend(problem.g, x, direction, tree.scale(size, state.pace.shape))
            return (x, velocity, self.average and averaging.add_to_average(self.average, average, x, count, size)), None

        counts = state.steps * len(sizes) + 1 + jnp.arange(len(sizes), dtype=jnp.int32)
        start = state.iterate, state.velocity, state.average
        x, velocity, average = jax.lax.scan(step, start, (items, sizes, counts))[0]
        new = state._replace(x=average.mean if average else x, iterate=x, velocity=velocity, average=average)
        return self._conclude(problem, state, new, _LEEWAY)
