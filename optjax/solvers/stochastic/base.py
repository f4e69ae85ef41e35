"""What stochastic solvers share: drawing an epoch's batches, and finding a step from the data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, static, tree
from optjax.core.checks import as_size
from optjax.optimality import smooth
from optjax.problems import Composite
from optjax.solvers.base import Solver, State, require_key, step_key
from optjax.solvers.schedules import as_schedule, step_at
from optjax.solvers.search.curvature import ladder, rungs_in
from optjax.solvers.steps import StepRule
from optjax.solvers.stochastic.samples import Samples, data_term
from optjax.solvers.traits import PROXIMAL, Need, Traits

_ADVICE = "Write it as losses.FiniteSum(fn, data), or use FISTA"
SAMPLES = Need("one mean over samples in f, such as a linear model or a FiniteSum", lambda p: data_term(p.f), _ADVICE)
_LEAST_DRAWS, _LONGEST_RUN = 24, 16  # a batch keeps so many independent draws; longer runs are read no faster
_MEMORY = 3  # an epoch may be no worse than the worst of so many, since each is noisy
_TRIALS, _SMALL_BATCH = 3, 8  # batches whose curvature is measured; of small ones, which vary more, as many as this
_RECOVERY, _LEAST_TRUST = 1.05, 1e-9  # a halved step takes 14 good epochs to return


class Draw(NamedTuple):
    """Batches, one to a row. An index past the last sample is padding, with share 0."""

    indices: Array
    shares: Array  # of each sample's gradient in an unbiased estimate
    fill: Array  # how full each batch is; a step on a part batch is that much shorter


def stratified(samples: Samples, size: int, batches: int, key: Array) -> Draw:
    """Independent batches of distinct samples, one from each of `size` strata. No sort is needed."""
    depth = -(-samples.count // size)
    # In a large batch, neighbouring strata share their draw: memory gives up runs of rows far faster.
    run = min(max(size // _LEAST_DRAWS, 1), _LONGEST_RUN)
    rows = jnp.repeat(jax.random.randint(key, (batches, -(-size // run)), 0, depth, jnp.int32), run, axis=1)
    indices = rows[:, :size] * size + jnp.arange(size, dtype=jnp.int32)
    return Draw(indices, depth * weights_of(samples, indices), jnp.ones(batches, samples.weights.dtype))


def in_order(samples: Samples, size: int, order: Array) -> Draw:
    """Every sample once. Each then pulls equally hard over the epoch, whether or not `size` divides their number."""
    indices = jnp.pad(order, (0, -samples.count % size), constant_values=samples.count).reshape(-1, size)
    filled = jnp.sum(indices < samples.count, axis=1).astype(samples.weights.dtype)
    return Draw(indices, samples.count * weights_of(samples, indices) / filled[:, None], filled / size)


def with_replacement(samples: Samples, size: int, odds: Array | None, key: Array) -> Draw:
    shape = -(-samples.count // size), size
    indices = jax.random.choice(key, samples.count, shape, p=odds)
    chance = 1 / samples.count if odds is None else odds[indices]
    return Draw(indices, samples.weights[indices] / (size * chance), jnp.ones(shape[0], samples.weights.dtype))


def weights_of(samples: Samples, indices: Array) -> Array:
    return samples.weights.at[indices].get(mode="fill", fill_value=0)


class AdaptiveStep(NamedTuple):
    """The step that a solver finds for itself: `trust / (a batch's curvature)`, times `shape` for each entry."""

    shape: PyTree
    lengths: Array | None  # of a linear model's rows, squared, in that metric
    trust: Array
    recent: Array  # the last few accepted values


class StochasticState(State):
    key: Array
    pace: AdaptiveStep  # the step that the solver finds for itself


class StochasticSolver(Solver):
    """One update is one epoch. A schedule counts batches, from 0."""

    step: StepRule | None
    batch_size: int | None = static()
    traits = Traits((*PROXIMAL, SAMPLES), max_steps=5000)

    def __init__(self, step: Any = None, *, batch_size: int | None = None) -> None:
        self.step = as_schedule(self, step)
        self.batch_size = None if batch_size is None else as_size("batch_size", batch_size)

    def _size_of_batch(self, samples: Samples) -> int:
        return min(self.batch_size or samples.default_batch_size(), samples.count)

    def _begin(
        self, problem: Composite, x0: PyTree, key: Array | None
    ) -> tuple[PyTree, Array, Array, Array, AdaptiveStep]:
        """The fields of a `StochasticState`."""
        x = problem.g.enter_domain(x0)
        value, one = problem.value_inside(x), jnp.ones((), tree.real_dtype(x))
        units = smooth.units(problem.f, x, per_entry=self.step is None)
        samples, curvatures = data_term(problem.f) and Samples(problem.f, x), units.weights
        if units.known and samples and samples.linear:
            curvatures = samples.evened(curvatures, x, self._size_of_batch(samples))
        shape = problem.g.admissible_steps(tree.reciprocal(curvatures)) if units.known else jnp.copy(one)
        lengths = samples.everyone.lengths(shape, x) if samples and samples.linear else None
        step = AdaptiveStep(shape, lengths, one, jnp.full(_MEMORY, value))
        return x, value, jnp.int32(0), require_key(self, key), step

    def _scheduled(self, state: StochasticState, batches: int) -> Array:
        counts = state.steps * batches + jnp.arange(batches, dtype=jnp.int32)
        return jax.vmap(lambda count: jnp.asarray(step_at(self.step, count), state.pace.trust.dtype))(counts)

    def _sizes(self, samples: Samples, state: StochasticState, batches: int, boldness: Any) -> Array:
        """The step for each of the epoch's batches."""
        dtype = state.pace.trust.dtype
        if self.step is not None:
            return self._scheduled(state, batches)
        size, x, (shape, lengths, *_) = self._size_of_batch(samples), *jax.lax.stop_gradient((state.x, state.pace))
        fixed = Samples(jax.lax.stop_gradient(samples.f), x)
        trials = _SMALL_BATCH if size < _SMALL_BATCH else _TRIALS
        trial = jax.random.randint(jax.random.fold_in(step_key(state), 1), (trials, size), 0, fixed.count)
        curvature = jnp.max(jax.vmap(lambda indices: fixed.batch_curvature(x, shape, indices))(trial))
        if lengths is not None:  # a few batches can miss the one steep sample
            curvature = jnp.maximum(curvature, fixed.count * jnp.max(fixed.sample_curvatures(x, lengths)) / size)
        rungs = -rungs_in(jnp.where(curvature > 0, curvature, 1))
        return jnp.full(batches, boldness * state.pace.trust * ladder(rungs, state.pace.trust), dtype)

    def _conclude(self, problem: Composite, old: Any, new: Any, leeway: float = 0.0) -> Any:
        """The state after an epoch. One that made things worse is undone, if the solver chose its own step."""
        new = new._replace(value=problem.value_inside(new.x), steps=old.steps + 1)
        if self.step is not None:
            return new
        worst = jnp.max(old.pace.recent)
        fine = new.value <= worst + (leeway + rounding.PROJECTION * tree.epsilon(old.x)) * jnp.abs(worst)
        trust, recent = jnp.minimum(_RECOVERY * old.pace.trust, 1), jnp.append(old.pace.recent[1:], new.value)
        adapted = old.pace._replace(trust=trust, recent=recent)
        halved = old.pace._replace(trust=jnp.maximum(old.pace.trust / 2, _LEAST_TRUST))
        undone = old._replace(steps=new.steps, pace=halved)
        return tree.select(fine, new._replace(pace=adapted), undone)
