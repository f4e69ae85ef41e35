"""Quadratic and linear programs, and problems on networks."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from optjax import linops, losses, prox, sets
from optjax.core import PyTree, tree
from optjax.core.checks import as_data, as_limits, as_parameter, as_point, as_vector
from optjax.core.data.frames import aligned, require_same_rows, with_axes_of
from optjax.core.data.reading import read_numbers
from optjax.core.modes import lenient
from optjax.functions import Function, as_function
from optjax.linops.patterned import with_patterns
from optjax.models.base import StartedConstrained
from optjax.problems import Composite, Constrained, Problem


@lenient
def quadratic_program(
    Q: Any, c: Any, *, lower: Any = None, upper: Any = None, eq: Any = None, ineq: Any = None
) -> Problem:
    """A convex quadratic program.

        min x·Qx / 2 + c·x    subject to Ax = b,  Gx ≤ h,  lower ≤ x ≤ upper

    Args:
        Q: a positive semidefinite matrix, dense or sparse, or an operator.
        c: the linear costs.
        lower: a bound for all entries or for each; by default none.
        upper: likewise.
        eq: the pair `(A, b)`; by default no equations.
        ineq: the pair `(G, h)`; by default no inequalities.

    Returns:
        A problem whose solution has the multipliers in `dual`, as for `Constrained`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import models
        >>> print(optjax.solve(models.quadratic_program(jnp.eye(2), [-2.0, 1.0], lower=0, upper=1)).x)
        [1. 0.]
    """
    return _program(losses.Quadratic(Q, c), lower, upper, eq, ineq)


@lenient
def linear_program(c: Any, *, lower: Any = None, upper: Any = None, eq: Any = None, ineq: Any = None) -> Problem:
    """A linear program. Unlike in SciPy's `linprog`, `x` is free unless `lower` is given.

        min c·x    subject to Ax = b,  Gx ≤ h,  lower ≤ x ≤ upper

    Args:
        c: the costs.
        lower: a bound for all entries or for each; by default none.
        upper: likewise.
        eq: the pair `(A, b)`; by default no equations.
        ineq: the pair `(G, h)`; by default no inequalities.

    Returns:
        A problem whose solution has the multipliers in `dual`, as for `Constrained`.

    Example:
        >>> import optjax
        >>> from optjax import models
        >>> program = models.linear_program([-1.0, -2.0], lower=0, ineq=([[1.0, 1.0]], [4.0]))
        >>> print(optjax.solve(program).x.round(2))
        [0. 4.]
    """
    with as_limits():
        costs = as_data("c", c, ndim=(1, 2))
    if jnp.iscomplexobj(costs):
        raise TypeError("c must be real, got complex values")
    f = with_axes_of(_Cost(costs[:, 0] if costs.shape[1:] == (1,) else costs), c=c)
    return _program(f, -jnp.inf if lower is None else lower, upper, eq, ineq)


class _Cost(prox.Linear):
    def x_template(self) -> PyTree:
        return jax.ShapeDtypeStruct(self.c.shape, jnp.promote_types(self.c.dtype, jnp.float32))


class _BoundedProgram(Composite):
    """A program with at most bounds. Unlike any `Quadratic` in a `Box`, it is known to be convex."""

    is_program = True

    def __repr__(self) -> str:
        return f"Composite(f={self.f!r}, g={self.g!r})"


def _program(f: Function, lower: Any, upper: Any, eq: Any, ineq: Any) -> Problem:
    box = None if lower is None and upper is None else sets.Box(lower, upper)
    if eq is None and ineq is None:
        return _BoundedProgram(with_patterns(f), box)
    return Constrained(f, box, eq=eq, ineq=ineq)


@lenient
def network_utility(routes: Any, capacities: Any, weights: Any = 1.0) -> Constrained:
    """Share the links of a network fairly among flows.

        max Σ_j weights_j log x_j    subject to routes·x ≤ capacities

    Args:
        routes: a matrix whose entry `[i, j]` is 1 if flow `j` uses link `i`.
        capacities: that of each link.
        weights: that of each flow; by default all are equal.

    Returns:
        A problem whose solution is the flows' rates. Its `dual` holds the links' prices, and `value` is minus the
        utility.

    Example:
        >>> import optjax
        >>> from optjax import models
        >>> solution = optjax.solve(models.network_utility([[1, 1]], [3.0], [1.0, 2.0]))
        >>> print(solution.x.round(2), solution.dual.round(2))
        [1. 2.] [1.]
    """
    require_same_rows(routes=routes, capacities=capacities)
    aligned({"routes": routes, "capacities": capacities, "weights": weights})
    links = linops.as_operator(routes, name="routes")
    capacities = as_vector("capacities", capacities, links.shape[0], f"routes of shape {links.shape}")
    capacities = as_parameter("capacities", capacities, "positive")
    utility = prox.LogBarrier(as_parameter("weights", weights, "positive"))
    fair = jnp.min(capacities / jnp.maximum(links.apply(jnp.ones(links.shape[1], capacities.dtype)), 1))
    return StartedConstrained(utility, jnp.full(links.shape[1], fair), ineq=(links, capacities))


@lenient
def graph_consensus(fs: Sequence[Any], edges: Any, *, like: PyTree = None) -> Constrained:
    """A sum of losses at the nodes of a graph, whose neighbours must agree.

        min Σ_i f_i(x_i)    subject to x_i = x_j  for each edge

    Args:
        fs: a loss for each node.
        edges: pairs `(i, j)` of the nodes' numbers, which must connect all of them.
        like: one node's start. By default zeros, if some loss has data that fix the shape.

    Returns:
        A problem whose solution is a list with each node's `x_i`. Its `dual` has the multipliers of `x_i - x_j`, edge
        after edge.

    Example:
        >>> import optjax
        >>> from optjax import losses, models
        >>> fs = [losses.LeastSquares([[1.0]], [y]) for y in (1.0, 2.0, 6.0)]
        >>> print(optjax.solve(models.graph_consensus(fs, [(0, 1), (1, 2)])).x[0].round(2))
        [3.]
    """
    nodes, pairs = [as_function("each entry of fs", f) for f in fs], read_numbers("edges", edges)
    if pairs.shape[1:] != (2,) or pairs.dtype.kind not in "iu" or not ((pairs >= 0) & (pairs < len(nodes))).all():
        raise ValueError(f"edges must be pairs of node numbers from 0 to {len(nodes) - 1}")
    ends = np.repeat(np.arange(len(pairs)), 2), pairs.ravel()
    incidence = scipy.sparse.csr_array((np.tile([1.0, -1.0], len(pairs)), ends), (len(pairs), len(nodes)))
    if scipy.sparse.csgraph.connected_components(abs(incidence).T @ abs(incidence))[0] > 1:
        raise ValueError("edges leave the graph in several parts, so its nodes need not agree")
    if like is None:
        like = tree.zeros_like(next((t for t in (f.x_template() for f in nodes) if t is not None), None))
    if not jax.tree.leaves(like):
        raise ValueError("like is needed: no loss has data that fix the shape of x")
    start = as_point(like, "like", finite=True)
    agreement = scipy.sparse.kron(incidence, scipy.sparse.eye_array(tree.size(start)))
    return StartedConstrained(prox.PerLeaf(nodes), [start] * len(nodes), eq=(agreement, np.zeros(agreement.shape[0])))
