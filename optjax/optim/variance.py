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
    """Proximal SVRG. Keep a snapshot of the parameters, renew it about once an epoch, and call

    `tx.update(grads, state, params, snapshot_grads=..., full_grads=...)`

    with the gradient of the same batch at the snapshot, and that of all the data at the snapshot.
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
    """Proximal SAGA over fixed batches, drawn at random: call `tx.update(grads, state, params, batch_index=i)`.

    It minimises the mean of the batches' losses, and stores a gradient for each.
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
    """Chain this last to keep a `"uniform"`, `"linear"` or `"tail"` mean of the parameters. It changes no update."""
    kind = as_choice("average", average, ("uniform", "linear", "tail"))

    def record(updates: PyTree, state: AverageState, params: PyTree, **_: Any) -> tuple[PyTree, AverageState]:
        count = optax.safe_increment(state.count)
        average = averaging.add_to_average(kind, state.average, tree.add(params, updates), count, 1)
        return params, AverageState(count, average)

    recorder = transformation(lambda params: AverageState(counter(), averaging.start_average(kind, params)), record)
    update = lambda updates, state, params=None, **_: (updates, recorder.update(updates, state, params)[1])
    return optax.GradientTransformationExtraArgs(recorder.init, update)


def averaged(state: optax.OptState) -> PyTree:
    """The mean that `average_iterates` keeps somewhere in `state`, in float32 at least."""
    is_average = lambda node: isinstance(node, AverageState)
    found = [node for node in jax.tree.leaves(state, is_leaf=is_average) if is_average(node)]
    if len(found) != 1:
        raise ValueError(f"state must hold one average_iterates, but holds {len(found)}")
    return found[0].average.mean
