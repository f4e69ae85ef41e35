"""Running means of iterates."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import Array, PyTree, tree

# Equal weights; weights as the steps; weights as the step's number; equal weights over the last half or more.
KINDS = ("uniform", "step", "linear", "tail")


class Average(NamedTuple):
    mean: PyTree
    weight: Array
    recent: Any  # for a tail: the Average since the count was last a power of 2


def start_average(kind: str, x: PyTree) -> Average:
    empty = lambda recent: Average(tree.copy(x), jnp.zeros((), tree.real_dtype(x)), recent)
    return empty(empty(None) if kind == "tail" else None)


def add_to_average(kind: str, average: Average, x: PyTree, count: Array, step: Any) -> Average:
    """Take in `x`, the iterate numbered `count` from 1."""
    weight = jnp.asarray({"step": step, "linear": count}.get(kind, 1), average.weight.dtype)

    def take(old: Average) -> Average:
        share = tree.ratio(weight, old.weight + weight)
        return old._replace(mean=tree.axpy(share, tree.sub(x, old.mean), old.mean), weight=old.weight + weight)

    average = take(average)
    if kind != "tail":
        return average
    recent = take(average.recent)
    renewed = Average(recent.mean, recent.weight, recent._replace(weight=0 * weight))
    return tree.select(count & (count - 1) == 0, renewed, average._replace(recent=recent))
