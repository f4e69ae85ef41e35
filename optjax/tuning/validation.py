"""Cross-validation, with each fold a set of sample weights on the same data."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array, PyTree, tree
from optjax.core.autodiff import graft
from optjax.core.checks import as_size, is_traced
from optjax.core.data.frames import require_same_rows_as, with_column_names
from optjax.core.data.reading import read_labels
from optjax.core.meshes import on_any_mesh
from optjax.core.modes import lenient
from optjax.core.module import Module, brief, modules_in, substitute
from optjax.core.tracing.capture import UserCallable, capture
from optjax.driver.failures import has_answer
from optjax.driver.solution import Solution, Status
from optjax.losses import FiniteSum
from optjax.losses.linear import LinearLoss
from optjax.problems import Problem
from optjax.solvers.base import Solver
from optjax.tuning.family import Family
from optjax.tuning.sweep import MAX_BYTES, Options, as_values, report_failures, scan_chunks, shared_preparation, sweep

_DATA_LOSSES: Any = (LinearLoss, FiniteSum)


class CrossValidation(Module):
    """The result of `tuning.cross_validate`.

    Args:
        values: as they were given.
        scores: the held-out score, with a row for each value and a column for each fold; NaN where a solve has no
            answer.
        status: how each of those solves ended.
        path: the solutions on all the data, one for each value.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import models, tuning
        >>> make_problem = lambda lam: models.lasso(jnp.ones((4, 1)), jnp.full(4, 2.0), lam, intercept=False)
        >>> result = tuning.cross_validate(make_problem, [1.0, 0.5, 0.1], folds=2)
        >>> print(result.scores.shape, result.best_index)
        (3, 2) 2
    """

    values: PyTree
    scores: Array
    status: Status
    path: Solution

    @property
    @lenient
    def mean(self) -> Array:
        """Each value's mean score over the folds."""
        return jnp.mean(self.scores, axis=-1)

    @property
    @lenient
    def standard_error(self) -> Array:
        """The standard error of that mean."""
        return jnp.std(self.scores, axis=-1, ddof=1) / self.scores.shape[-1] ** 0.5

    @property
    @lenient
    def best_index(self) -> Array:
        """Where the mean is least."""
        return jnp.argmin(jnp.where(self._is_scored, self.mean, jnp.inf), axis=-1)

    @property
    @lenient
    def _is_scored(self) -> Array:
        return ~jnp.isnan(self.mean) & jnp.all(has_answer(self.status.code), axis=-1)

    @property
    @lenient
    def best_value(self) -> PyTree:
        """The value at which the mean is least, or NaN if no value has a score in every fold."""
        exists = jnp.any(self._is_scored)
        return tree.tmap(lambda leaf: jnp.where(exists, leaf, jnp.nan), self._best(self.values))

    @property
    def solution(self) -> Solution:
        """The `Solution` at the best value, on all the data."""
        return with_column_names(self._best(self.path), self.path.feature_names)

    @lenient
    def _best(self, stacked: PyTree) -> PyTree:
        index = self.best_index
        return tree.tmap(lambda leaf: leaf[index], stacked)

    def __repr__(self) -> str:
        if np.ndim(self.scores) != 2:
            return f"CrossValidation(scores={brief(self.scores)})"
        best = f"best_value={brief(self.best_value)}, score={brief(self._best(self.mean))}"
        return f"CrossValidation({len(self.scores)} values, {self.scores.shape[1]} folds, {best})"


@lenient
def cross_validate(
    make_problem: Callable[[Any], Problem],
    values: PyTree,
    x0: PyTree = None,
    *,
    folds: Any = 5,
    score: Callable[[PyTree, Array], Any] | None = None,
    solver: Solver | None = None,
    tol: float | Array | None = None,
    max_steps: int | None = None,
    key: Array | None = None,
    chunk_size: int | None = None,
    max_bytes: int = MAX_BYTES,
) -> CrossValidation:
    """Run `tuning.path` with each fold of the samples held out, and on all of them, and score the held-out samples.

    The problem must have one loss over samples: a linear model or a `FiniteSum`. The folds multiply its sample weights
    and are solved side by side, so the data are not copied.

    Args:
        make_problem: a function that JAX can trace, from one value to a problem.
        values: an array, or a pytree of arrays, with the values along the first axis. Give penalty weights from large
            to small.
        x0: the start of the first solve; zeros by default, where the data fix the shape.
        folds: a number `k`, which puts sample `i` in fold `i % k`, or a label for each sample that names its fold.
        score: `score(x, weights)`, lower being better, where `weights` sum to 1 over the held-out samples and are 0
            elsewhere. By default it is the loss on those samples.
        solver: the method; by default one is chosen from the problem's structure.
        tol: the relative error to reach; by default 1e-6 in float64 and 1e-4 in float32.
        max_steps: the most updates of each solve; by default the solver's own limit.
        key: a JAX random key, which only a randomised solver needs.
        chunk_size: how many values to solve at once, all from the last answer of the chunk before. By default up to 32
            for least squares under `WorkingSet`, where they share their products, else 1.
        max_bytes: roughly the most memory to use beyond the data and the result, by default 256 MB. It limits the
            chunks.

    Returns:
        A `CrossValidation`.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import models, tuning
        >>> make_problem = lambda lam: models.lasso(jnp.ones((4, 1)), jnp.full(4, 2.0), lam, intercept=False)
        >>> result = tuning.cross_validate(make_problem, [1.0, 0.5, 0.1], folds=2)
        >>> print(result.best_value, result.solution.x.round(2))
        0.1 [1.9]
    """
    values, scorer = as_values(values), None if score is None else UserCallable("score", score)
    if not isinstance(folds, list | tuple) and np.ndim(folds) == 0:
        labels, count = None, as_size("folds", folds, 2)
    elif is_traced(folds):
        raise TypeError("folds fixes an array shape, so it cannot be traced: pass a number or a NumPy array")
    else:
        names, labels = np.unique(read_labels("folds", folds), return_inverse=True)
        count = as_size("the number of different labels in folds", len(names), 2)

    def run(family: Family, starts: PyTree, options: Options, chunk: int) -> tuple[PyTree, Solution, PyTree]:
        problem, _, x = family.member(family.own)
        held_out = _held_out(_data_loss(problem), labels, count)
        parts: Any = scorer, x, held_out[0] * 1.0
        traced = capture(parts, lambda parts: parts[0](*parts[1:]))[0][0]
        return _folds(family, starts, options, held_out, traced, chunk)

    options = Options(tol, max_steps, key)
    swept = sweep(run, make_problem, values, x0, solver, options, chunk_size, max_bytes, count + 1)
    whole, (scores, status), data = swept
    require_same_rows_as(data.axes, folds=folds)
    report_failures(status, make_problem, values, tol)
    return CrossValidation(values, scores[:, :-1], status[:, :-1], whole)


def _data_loss(problem: Problem) -> Any:
    found = [module for module in modules_in(problem) if isinstance(module, _DATA_LOSSES)]
    if len(found) != 1:
        raise TypeError(
            f"cross_validate needs one loss over samples, such as losses.LeastSquares or losses.FiniteSum, "
            f"but the problem has {len(found)}"
        )
    return found[0]


def _held_out(loss: Any, labels: np.ndarray | None, count: int) -> np.ndarray:
    """A row for each fold that marks its samples, and a last row that marks none."""
    samples = loss.sample_count
    if labels is not None and labels.shape != (samples,):
        raise ValueError(f"folds has shape {labels.shape}, but there are {samples} samples")
    if count > samples:
        raise ValueError(f"folds is {count}, but there are only {samples} samples")
    return (np.arange(samples) % count if labels is None else labels) == np.arange(count + 1)[:, None]


def _on(loss: Any, chosen: Array) -> Any:
    return loss._replace(sample_weight=chosen * (1.0 if loss.sample_weight is None else loss.sample_weight))


@functools.partial(jax.jit, static_argnames="chunk")
@on_any_mesh
def _folds(
    family: Family, starts: PyTree, options: Options, held_out: Array, score: Any, chunk: int
) -> tuple[PyTree, Solution, PyTree]:
    def fold(start: PyTree, held_out: Array) -> tuple[PyTree, PyTree]:
        def finish(problem: Problem, solution: Solution) -> tuple[Array, Solution]:
            loss = _data_loss(problem)
            tested, x = _on(loss, held_out | ~jnp.any(held_out)), solution.x
            Ax = (*getattr(solution.state, "cached_products", ()), None)[0]
            if score is not None:
                x = x if family.centring is None else tree.cast_like(family.centring.moved(x, 1), x)
                result = score(x, tested.sample_weight / jnp.sum(tested.sample_weight))
            elif Ax is not None and loss is getattr(problem, "f", None) and isinstance(Ax, jax.Array):
                result = tested.outer_function()(graft(Ax, tested.linear_map(x)))  # spares a pass over the data
            else:
                result = tested(x)
            result += jnp.where(has_answer(solution.status.code), 0, jnp.nan)  # added, to keep a derivative's NaN
            return result, family.outwards(problem, solution, options.tol)

        train = lambda problem: substitute(problem, _DATA_LOSSES, lambda loss: _on(loss, ~held_out))
        return scan_chunks(family, start, options, chunk, prepare, train, finish)

    prepare = shared_preparation(family, held_out[:-1])
    starts, (scores, solutions) = jax.vmap(fold, out_axes=(0, 1))(starts, held_out)
    return starts, tree.tmap(lambda leaf: leaf[:, -1], solutions), (scores, solutions.status)
