"""Broyden's "good" method. After a trial step s = -tHr has changed the residual by y, the inverse Jacobian is

    H⁺ = H + (s - Hy)·sᵀH / sᵀHy

kept as H₀ and the factors of the last terms. H₀ is measured anew when they run out or the trials keep failing.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, static, tree, when
from optjax.core.checks import as_size
from optjax.core.differences import value_and_jacobian
from optjax.linalg.square import Balanced
from optjax.linops.base import dot
from optjax.optimality.roots.certificate import MOST_DENSE, flat_residual
from optjax.problems import Root
from optjax.solvers.base import Solver
from optjax.solvers.roots.base import ROOT, RootState, plain_step_size
from optjax.solvers.traits import Traits

_SHORTEST = 1 / 4  # a step with a learnt H is cut no further
_LEAST_COSINE = 1e-3  # between s and Hy; below it H⁺ would be all but singular


class BroydenState(RootState):
    first: Array  # H₀: a matrix, or for a large x a number
    left: Array  # H = H₀ + leftᵀ·right
    right: Array
    count: Array  # of the rows in use; beyond `memory` if H₀ is to be measured
    length: Array  # t


def _first_inverse(problem: Root, x: PyTree) -> Array:
    entries, plain = tree.ravel_real(x)[0], -plain_step_size(problem, x)
    if len(entries) > MOST_DENSE:
        return plain
    columns = value_and_jacobian(flat_residual(problem, x), entries, problem, by_rows=True)[1]
    inverse = Balanced.of(columns.T).inverse()
    matrix = jax.vmap(inverse, out_axes=1)(identity := jnp.eye(len(entries), dtype=entries.dtype))
    return jnp.where(jnp.isfinite(jnp.sum(matrix)), matrix, plain * identity)


class Broyden(Solver, resumes=BroydenState):
    """A secant method for a `Root` or a `FixedPoint`, with one evaluation a step.

        s = -tHr,    H⁺ = H + (s - Hy) sᵀH / sᵀHy

    `H` stands for the inverse Jacobian, and `y` is the change of the residual `r`. It starts from the Jacobian, or
    beyond 128 unknowns from a multiple of the identity. Near a regular root it converges superlinearly.

    Args:
        memory: the number of updates after which it starts so again.

    Example:
        >>> import optjax
        >>> from optjax import solvers
        >>> print(optjax.solve(optjax.Root(lambda x: x**3 - 8), 1.0, solver=solvers.Broyden()).x.round(2))
        2.0

    References:
        - Broyden (1965). A class of methods for solving nonlinear simultaneous equations. Mathematics of Computation
          19.
    """

    memory: int = static()
    traits = Traits((ROOT,))

    def __init__(self, *, memory: int = 32) -> None:
        self.memory = as_size("memory", memory)

    def init(self, problem: Root, x0: PyTree = None, *, key: Array | None = None) -> BroydenState:
        entries = tree.ravel_real(x0)[0]
        first = jnp.zeros(2 * entries.shape if len(entries) <= MOST_DENSE else (), entries.dtype)
        blank = lambda: jnp.zeros((self.memory, len(entries)), entries.dtype)
        return BroydenState.at(problem, x0, first, blank(), blank(), jnp.int32(self.memory), jnp.ones((), first.dtype))

    def update(self, problem: Root, state: BroydenState) -> BroydenState:
        afresh = lambda old: (_first_inverse(problem, state.x), *tree.zeros_like(old[1:]))
        model: Any = state.first, state.left, state.right, state.count
        first, left, right, count = when(state.count >= self.memory, afresh, model)
        start = dot if first.ndim else jnp.multiply
        times = lambda v: start(first, v) + dot(dot(right, v), left)
        step = -state.length * times(state.residual)
        trial = state.after(problem, step)

        accepted, mapped = state.allows(trial.value), times(trial.residual - state.residual)
        way = tree.ratio(step, tree.norm(step))
        product = tree.vdot(way, mapped)
        # One number is so poor a start that even a failed trial improves on it.
        learns = (accepted | (count > 0) | (first.ndim == 0)) & (jnp.abs(product) > _LEAST_COSINE * tree.norm(mapped))
        rows = tree.ratio(step - mapped, product), start(way, first) + dot(dot(left, way), right)
        left, right = (
            old.at[count].set(jnp.where(learns, row, 0)) for old, row in zip((left, right), rows, strict=True)
        )
        gives_up = ~accepted & (count > 0) & (state.length <= _SHORTEST)
        length = jnp.where(accepted, jnp.minimum(4 * state.length, 1), state.length / 2)
        after = tree.select(accepted, trial, state._replace(steps=trial.steps))
        count = jnp.where(gives_up, self.memory, count + learns)
        return after._replace(first=first, left=left, right=right, count=count, length=length)
