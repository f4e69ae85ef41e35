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
from optjax.driver.solution import Solution
from optjax.driver.solve import solve
from optjax.driver.warning import has_failed, warn
from optjax.functions.closure import as_loss_value
from optjax.problems import Problem
from optjax.tuning.family import made_by

_RATE = 0.1  # on logarithms, so that the default steps can change a weight a hundredfold


class Tuned(Module):
    """The result of `tune`: the `best_value`, its `score` and its `solution`, and the `scores` at each step."""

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
    """Lower `score(x)`, where `x` solves `make_problem(value)`, over a pytree of positive values.

    Each of the `steps` solves from the last answer, differentiates the score, and moves the logarithms of the
    values with `optimizer`, by default `optax.adam(0.1)`. The result is the best step whose solve converged.
    The search is local, and a weight that zeroes its entries has no gradient, so start below `lambda_max`.
    `options` go to `optjax.solve`.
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
        # Where the solution is not unique it has no derivative.
        updates, state = optimizer.update(tree.tmap(lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient), state, logs)
        return (optax.apply_updates(logs, updates), solution.x, state, best), value

    logs, start = tree.tmap(lambda leaf: jnp.log(leaf).astype(leaf.dtype), initial), first.initial_point(x0)
    carry = logs, start, optimizer.init(logs), tree.zeros_like((logs, *jax.eval_shape(scored, logs, start)))
    # Keyed on what it computes, the step is compiled once for all data.
    parts: Any = UserCallable("step", step), carry, (indices := jnp.arange(steps))[0]
    carry, scores = _scanned(capture(parts, lambda parts: parts[0](*parts[1:]))[0][0], carry, indices)
    result = Tuned(*carry[3], scores)
    if not is_traced(result) and has_failed(int(result.solution.status), options.get("tol")):
        warn(f"none of the solves converged: {result.solution.status}")
    return result
