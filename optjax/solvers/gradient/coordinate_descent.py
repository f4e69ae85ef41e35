"""Proximal coordinate descent, for a block B of entries at a time:

    x_B⁺ = prox_g(x_B - ∇_B f(x) / L_B, 1 / L_B)

It keeps the predictions `A @ x` up to date, so a step costs one column of A. One update is one epoch.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, static, tree
from optjax.core.checks import as_choice, as_scalar, as_size
from optjax.functions.subsets import prox_of_entries
from optjax.optimality import smooth
from optjax.problems import Composite
from optjax.solvers.base import Solver, State, require_key, step_key
from optjax.solvers.schedules import as_schedule, step_at
from optjax.solvers.search.curvature import adapted_step, curvature_ratio, squared_move
from optjax.solvers.steps import StepRule
from optjax.solvers.traits import COMPOSITE, PROX_OF_G, Need, Traits

_LIMIT = 1.5  # of step times curvature: a step descends up to 2, and the exact one, at 1, must pass


class CoordinateDescentState(State):
    curvatures: Array  # L_i, for each entry of x as one vector
    sizes: Array  # each block's step, in units of 1 / L_i
    key: Array | None


class CoordinateDescent(Solver, resumes=CoordinateDescentState):
    """Minimisation along one entry or block at a time, for a separable `g`. An update is an epoch.

        x_B⁺ = prox_g(x_B - ∇_B f(x) / L_B, 1 / L_B)

    Drawn uniformly, each coordinate shrinks the mean excess by `1 - μ/(d·max L_i)`, and by importance by `1 - μ/ΣL_i`.
    An opaque loss costs a gradient a step.

    Args:
        step: a number, a schedule or a rule. By default single entries of a quadratic are minimised exactly, and
            otherwise each block adapts its own.
        order: `"cyclic"`, `"shuffled"` anew each epoch, `"uniform"` with replacement, or `"importance"`. All but the
            first need `key=`.
        gamma: by importance, the probabilities are in proportion to `L_i ** gamma`.
        block_size: how many consecutive entries move at once.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, prox, solvers
        >>> f, g = losses.LeastSquares(jnp.eye(2), [3.0, 0.1]), prox.L1(0.5)
        >>> print(optjax.minimize(f, None, g, solver=solvers.CoordinateDescent()).x.round(2))
        [2. 0.]

    References:
        - Nesterov (2012). Efficiency of coordinate descent methods on huge-scale optimization problems. SIAM Journal on
          Optimization 22.
    """

    step: StepRule | None
    gamma: Scalar
    order: str = static()
    block_size: int = static()
    traits = Traits((COMPOSITE, PROX_OF_G, Need("a separable g", lambda problem: problem.g.separable, "Use FISTA")))

    def __init__(self, step: Any = None, *, order: str = "cyclic", gamma: Scalar = 1.0, block_size: int = 1) -> None:
        self.step, self.gamma = as_schedule(self, step), as_scalar("gamma", gamma)
        self.order = as_choice("order", order, ("cyclic", "shuffled", "uniform", "importance"))
        self.block_size = as_size("block_size", block_size)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> CoordinateDescentState:
        x = problem.g.enter_domain(x0)
        point = smooth.evaluate(problem.f, x)
        curvatures = tree.ravel(smooth.local_metric(problem.f, point, smooth.units(problem.f, x)))[0]
        sizes = jnp.ones(-(-curvatures.size // self.block_size), curvatures.dtype)
        key = None if self.order == "cyclic" else require_key(self, key)
        return CoordinateDescentState(x, point.loss + problem.g.value_inside(x), jnp.int32(0), curvatures, sizes, key)

    def _visits(self, state: CoordinateDescentState) -> Array:
        count = state.sizes.size
        if self.order == "cyclic":
            return jnp.arange(count)
        if self.order == "shuffled":
            return jax.random.permutation(step_key(state), count)
        blocks = jax.ops.segment_sum(state.curvatures, jnp.arange(state.curvatures.size) // self.block_size, count)
        odds = jax.lax.stop_gradient((blocks / blocks.max()) ** (self.gamma if self.order == "importance" else 0))
        return jax.random.choice(step_key(state), count, (count,), p=odds / odds.sum())

    def update(self, problem: Composite, state: CoordinateDescentState) -> CoordinateDescentState:
        f, (entries, unravel) = problem.f, tree.ravel(state.x)
        prox, outer = prox_of_entries(problem.g, state.x), f.outer_function()
        exact = f.is_quadratic and f.hessian_diagonal(state.x) is not None and self.block_size == 1
        members = lambda block: block * self.block_size + jnp.arange(self.block_size)
        read = lambda table, indices: table.at[indices].get(mode="clip")

        def visit(carry: Any, blocks: Array) -> Any:
            entries, sizes, old, size, z, loss, dual = carry
            indices = members(blocks[0])
            inside = jnp.minimum(indices, entries.size - 1)
            curvatures, real = read(state.curvatures, indices), indices < entries.size
            steps = size / curvatures if self.step is None else step_at(self.step, state.steps) + 0 * curvatures
            columns = jax.vmap(lambda index: f.linear_column(index, state.x))(inside)
            gradient = tree.cast_like(jax.vmap(_inner, (0, None))(columns, dual), old)
            new = jnp.where(real, prox(indices, old - steps * gradient, steps), old)
            shift = tree.tmap(lambda c, u: _mix(new - old, c, u), columns, z)
            if hasattr(f, "constant_hessian_column"):  # the gradient of a quadratic moves by those columns
                after = z, loss, dual + _mix(new - old, jax.vmap(f.constant_hessian_column)(inside), z)
            else:
                after = tree.add(z, shift), *tree.value_and_gradient(outer, tree.add(z, shift))
            if self.step is None and not exact:
                curvature = tree.vdot(tree.sub(after[2], dual), shift)
                strain = curvature_ratio(curvature, squared_move(old, new, steps), after[1])
                new, after = tree.select(strain <= _LIMIT, (new, after), (old, (z, loss, dual)))
                size = jnp.where(jnp.all(new == old) & (strain <= 1), size, adapted_step(size, strain / _LIMIT))
                sizes = sizes.at[blocks[0]].set(size)
            # Writing before the next read lets XLA update the tables in place.
            entries = entries.at[indices].set(new, mode="drop")
            return (entries, sizes, read(entries, members(blocks[1])), sizes[blocks[1]], *after), None

        visits, point = self._visits(state), smooth.evaluate(f, state.x)
        first = read(entries, members(visits[0])), state.sizes[visits[0]]
        start = entries, state.sizes, *first, point.z, point.loss, point.dual
        entries, sizes, *_ = jax.lax.scan(visit, start, jnp.stack([visits, jnp.roll(visits, -1)], axis=1))[0]
        x = unravel(entries)
        return state.moved_to(problem, x, sizes=sizes)


def _inner(column: PyTree, dual: PyTree) -> Array:
    return tree.total(tree.tmap(lambda c, s: jnp.conj(c) * s, column, dual))


def _mix(amounts: Array, columns: Array, like: Array) -> Array:
    return tree.cast_like(jnp.sum(amounts.reshape(-1, *[1] * like.ndim) * columns, axis=0), like)
