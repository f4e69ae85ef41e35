"""Less noise for loops that stream their own batches: control variates, and averaged iterates."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from optjax.core import Array, PyTree, tree
from optjax.core.checks import as_choice, as_size, ensure
from optjax.functions import Function, descend
from optjax.optim.common import OptimiserState, as_penalty, as_rate, counter, transformation
from optjax.optim.proximal import ProxSGDState, Transformation
from optjax.solvers import averaging
from optjax.solvers.stochastic.optax_adapter import HandlesPenalty
from optjax.solvers.stochastic.svrg import corrected


def svrg(learning_rate: optax.ScalarOrSchedule, g: Function | None = None) -> Transformation:
    """Proximal SVRG. Keep a snapshot `z` of the parameters, and renew it about once an epoch.

        x⁺ = prox_g(x - s(∇f_B(x) - ∇f_B(z) + ∇f(z)), s)

    Args:
        learning_rate: a number, or an optax schedule.
        g: a penalty or a set with a prox; by default none.

    Returns:
        An optax transformation, whose `update` needs `params`, the same batch's gradient at the snapshot as
        `snapshot_grads=`, and that of all the data there as `full_grads=`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> from optjax import optim, prox
        >>> tx = optim.svrg(0.25, prox.L1(1.0))
        >>> params, grads = jnp.array([2.0, 0.25]), jnp.array([1.0, 1.0])
        >>> updates, state = tx.update(grads, tx.init(params), params, snapshot_grads=grads, full_grads=grads)
        >>> print(optax.apply_updates(params, updates))
        [1.5 0. ]

    References:
        - Johnson and Zhang (2013). Accelerating stochastic gradient descent using predictive variance reduction.
          NeurIPS.
    """
    rate, penalty = as_rate(learning_rate), as_penalty("svrg", g)

    def move(grads: PyTree, state: Any, params: PyTree, *, snapshot_grads: PyTree, full_grads: PyTree, **_: Any) -> Any:
        # optax.masked hides leaves from the gradients, but not from extra arguments.
        hidden = lambda node: node is None or isinstance(node, optax.MaskedNode)
        visible = lambda other: jax.tree.map(lambda u, v: u if hidden(u) else v, grads, other, is_leaf=hidden)
        estimate = corrected(grads, visible(snapshot_grads), visible(full_grads))
        new = descend(penalty, params, estimate, rate(state.count))
        return new, ProxSGDState(optax.safe_increment(state.count), None)

    return transformation(lambda _: ProxSGDState(counter(), None), move, penalty)


class SagaState(OptimiserState, HandlesPenalty):
    count: Array
    table: PyTree  # the last gradient of each batch
    mean: PyTree


def saga(learning_rate: optax.ScalarOrSchedule, g: Function | None = None, *, num_batches: int) -> Transformation:
    """Proximal SAGA over fixed batches, drawn at random. It minimises the mean of their losses.

        x⁺ = prox_g(x - s(∇f_i(x) - table_i + mean(table)), s)

    Args:
        learning_rate: a number, or an optax schedule.
        g: a penalty or a set with a prox; by default none.
        num_batches: their number. The state holds a gradient for each.

    Returns:
        An optax transformation, whose `update` needs `params` and `batch_index=`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> from optjax import optim, prox
        >>> tx = optim.saga(0.25, prox.L1(1.0), num_batches=10)
        >>> params, grads = jnp.array([2.0, 0.25]), jnp.array([1.0, 1.0])
        >>> updates, state = tx.update(grads, tx.init(params), params, batch_index=3)
        >>> print(optax.apply_updates(params, updates))
        [1.5 0. ]

    References:
        - Defazio, Bach and Lacoste-Julien (2014). SAGA: a fast incremental gradient method with support for
          non-strongly convex composite objectives. NeurIPS.
    """
    rate, penalty, size = as_rate(learning_rate), as_penalty("saga", g), as_size("num_batches", num_batches)

    def move(grads: PyTree, state: SagaState, params: PyTree, *, batch_index: Any, **_: Any) -> Any:
        inside = ensure(batch_index, lambda i: (i >= 0) & (i < size), f"batch_index must be from 0 to {size - 1}")
        old = tree.tmap(lambda leaf: (leaf[batch_index] + 0 * inside).astype(leaf.dtype), state.table)
        new = descend(penalty, params, corrected(grads, old, state.mean), rate(state.count))
        stored = lambda leaf, row: jax.lax.dynamic_update_index_in_dim(leaf, row.astype(leaf.dtype), batch_index, 0)
        table = tree.tmap(stored, state.table, grads)
        mean = tree.axpy(1 / size, tree.sub(grads, old), state.mean)
        return new, SagaState(optax.safe_increment(state.count), table, mean)

    empty = lambda params: tree.tmap(lambda leaf: jax.lax.broadcast(jnp.zeros_like(leaf), (size,)), params)
    return transformation(lambda params: SagaState(counter(), empty(params), tree.zeros_like(params)), move, penalty)


class AverageState(OptimiserState):
    count: Array
    average: averaging.Average


def average_iterates(average: str = "uniform") -> Transformation:
    """Chain this last to keep a running mean of the parameters, which `optim.averaged` reads. It changes no update.

    Args:
        average: the weights: `"uniform"`, `"linear"` in the step's number, or `"tail"` for the last half or more.

    Returns:
        An optax transformation, whose `update` needs `params`.

    Example:
        >>> import optax
        >>> from optjax import optim
        >>> tx, params = optax.chain(optax.sgd(1.0), optim.average_iterates()), 4.0
        >>> state = tx.init(params)
        >>> for _ in range(3):
        ...     updates, state = tx.update(1.0, state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(params, optim.averaged(state))
        1.0 2.0

    References:
        - Polyak and Juditsky (1992). Acceleration of stochastic approximation by averaging. SIAM Journal on Control and
          Optimization 30.
    """
    kind = as_choice("average", average, ("uniform", "linear", "tail"))

    def record(updates: PyTree, state: AverageState, params: PyTree, **_: Any) -> tuple[PyTree, AverageState]:
        count = optax.safe_increment(state.count)
        average = averaging.add_to_average(kind, state.average, tree.add(params, updates), count, 1)
        return params, AverageState(count, average)

    recorder = transformation(lambda params: AverageState(counter(), averaging.start_average(kind, params)), record)
    update = lambda updates, state, params=None, **_: (updates, recorder.update(updates, state, params)[1])
    return optax.GradientTransformationExtraArgs(recorder.init, update)


def averaged(state: optax.OptState) -> PyTree:
    """Read the mean that `optim.average_iterates` keeps.

    Args:
        state: the state of an optimiser that has exactly one `average_iterates`, at any depth.

    Returns:
        A pytree like the parameters, in float32 at least.

    Example:
        >>> import optax
        >>> from optjax import optim
        >>> tx, params = optax.chain(optax.sgd(1.0), optim.average_iterates()), 4.0
        >>> state = tx.init(params)
        >>> for _ in range(3):
        ...     updates, state = tx.update(1.0, state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(params, optim.averaged(state))
        1.0 2.0
    """
    is_average = lambda node: isinstance(node, AverageState)
    found = [node for node in jax.tree.leaves(state, is_leaf=is_average) if is_average(node)]
    if len(found) != 1:
        raise ValueError(f"state must hold one average_iterates, but holds {len(found)}")
    return found[0].average.mean
