"""Many penalty weights at once, by gradient descent on a validation loss."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optjax.core import Array, Module, PyTree, tree
from optjax.core.checks import as_parameter, as_point, as_size, is_traced
from optjax.core.meshes.manual import per_device
from optjax.core.modes import lenient
from optjax.core.tracing.capture import UserCallable, capture
from optjax.driver.failures import has_answer
from optjax.driver.solution import Solution
from optjax.driver.solve import solve
from optjax.driver.warning import has_failed, warn
from optjax.functions.closure import as_loss_value
from optjax.problems import Problem
from optjax.tuning.family import made_by

_RATE = 0.1  # on logarithms, so that the default steps can change a weight a hundredfold


class Tuned(Module):
    """The result of `tuning.tune`.

    Args:
        best_value: the weights of the best step whose solve converged.
        score: the score there.
        solution: the `Solution` there.
        scores: the score at each step.

    Example:
        >>> from optjax import losses, models, tuning
        >>> make_problem = lambda lam: models.lasso([[1.0]], [2.0], lam, intercept=False)
        >>> tuned = tuning.tune(make_problem, losses.LeastSquares([[1.0]], [1.5]), 0.1)
        >>> print(tuned.scores.shape, tuned.score < tuned.scores[0])
        (50,) True
    """

    best_value: PyTree
    score: Array
    solution: Solution
    scores: Array


@jax.jit
@per_device
def _scanned(step: Any, carry: PyTree, indices: Array) -> tuple[PyTree, Array]:
    return jax.lax.scan(lambda carry, index: step(carry, index), carry, indices)


@lenient
def tune(
    make_problem: Callable[[Any], Problem],
    score: Callable[[PyTree], Any],
    initial: PyTree,
    x0: PyTree = None,
    *,
    steps: int = 50,
    optimizer: optax.GradientTransformation | None = None,
    **options: Any,
) -> Tuned:
    """Lower a score by its gradient through the solve, over any pytree of positive weights.

        min_λ score(x(λ)),    x(λ) = solve(problem(λ))

    Each step solves from the last answer, differentiates the score, and moves the logarithms of the weights. The search
    is local, and a weight that zeroes its entries has no gradient, so start below `tuning.lambda_max`.

    Args:
        make_problem: a function that JAX can trace, from one value to a problem.
        score: a function of a solution's `x`, such as a loss on held-out samples.
        initial: the first weights.
        x0: the start of the first solve; zeros by default, where the data fix the shape.
        steps: how many to take.
        optimizer: an optax transformation; by default `optax.adam(0.1)`.
        **options: the keyword arguments of `optjax.solve`.

    Returns:
        A `Tuned`, from the best step whose solve converged.

    Example:
        >>> from optjax import losses, models, tuning
        >>> make_problem = lambda lam: models.lasso([[1.0]], [2.0], lam, intercept=False)
        >>> tuned = tuning.tune(make_problem, losses.LeastSquares([[1.0]], [1.5]), 0.1)
        >>> print(tuned.best_value.round(1))
        0.5
    """
    if not callable(score):
        raise TypeError("score must be a function of the solution: the order is tune(make_problem, score, initial)")
    initial, steps = as_point(as_parameter("initial", initial, "positive")), as_size("steps", steps)
    optimizer = optimizer or optax.adam(_RATE)
    first = made_by(make_problem, initial)

    def scored(logs: PyTree, start: PyTree) -> tuple[Array, Solution]:
        solution = solve(make_problem(tree.tmap(jnp.exp, logs)), start, **options)
        return as_loss_value(score(solution.x)), solution

    def step(carry: tuple[PyTree, PyTree, Any, Any], index: Array) -> tuple[Any, Array]:
        logs, start, state, best = carry
        (value, solution), gradient = jax.value_and_grad(scored, has_aux=True)(logs, start)
        better = solution.converged & ((value < best[1]) | ~best[2].converged) | (index == 0)
        best = tree.select(better, (tree.tmap(jnp.exp, logs), value, solution), best)
        # A failed solve has no derivative, and may have no answer to start the next from.
        updates, state = optimizer.update(tree.tmap(lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient), state, logs)
        start = tree.select(has_answer(solution.status.code), solution.x, start)
        return (optax.apply_updates(logs, updates), start, state, best), value

    logs, start = tree.tmap(lambda leaf: jnp.log(leaf).astype(leaf.dtype), initial), first.initial_point(x0)
    carry = logs, start, optimizer.init(logs), tree.zeros_like((logs, *jax.eval_shape(scored, logs, start)))
    # Keyed on what it computes, the step is compiled once for all data.
    parts: Any = UserCallable("step", step), carry, (indices := jnp.arange(steps))[0]
    carry, scores = _scanned(capture(parts, lambda parts: parts[0](*parts[1:]))[0][0], carry, indices)
    result = Tuned(*carry[3], scores)
    if not is_traced(result) and has_failed(int(result.solution.status), options.get("tol")):
        warn(f"none of the solves converged: {result.solution.status}")
    return result
