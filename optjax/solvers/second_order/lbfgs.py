"""Limited-memory BFGS, where H is the inverse Hessian that the last few moves and gradients imply:

x⁺ = x - tH∇f(x), for a t that meets the Wolfe conditions
"""

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, static, tree, when
from optjax.core.checks import as_size
from optjax.functions import Function
from optjax.optimality import smooth
from optjax.problems import Composite
from optjax.solvers.base import Solver, State
from optjax.solvers.search.line_search import wolfe_step
from optjax.solvers.search.metric import is_review_due, knows_units, measured, over_real_entries
from optjax.solvers.second_order.memory import Memory
from optjax.solvers.traits import SMOOTH, Traits, is_unpenalised, objective

_PATIENCE = 32  # steps before the units are first measured, which most well-scaled problems never reach


class LBFGSState(State):
    image: PyTree  # A @ x, for a linear model
    slope: PyTree  # the loss's gradient in Ax
    gradient: Array  # this and the rest are over x as one real vector
    moves: Array  # S, oldest first, each scaled so that D = 1; rows not yet filled are 0
    changes: Array  # Y
    products: Array  # R
    shape: Array  # H₀ = size·shape
    size: Array


def _has_shrunk(old: PyTree, new: PyTree) -> Array:
    """Whether Ax has fallen past a power of 16. It is a running sum, and keeps the rounding of larger ones."""
    squares = tree.rough_totals(lambda a, b: (tree.abs2(a), tree.abs2(b)), *jax.lax.stop_gradient((old, new)))
    before, after = (jnp.frexp(square)[1] >> 3 for square in squares)
    return after < before


def _first_guess(f: Function, state: LBFGSState) -> tuple[Array, Array]:
    """The shape and size of H₀, with the units measured anew if that is due."""
    if knows_units(f, state.x):
        return state.shape, state.size

    def review(guess: tuple[Array, Array]) -> tuple[Array, Array]:
        unravel = tree.ravel(tree.tmap(jnp.real, state.x))[1]
        metric = measured(f, state.x, unravel(1 / (guess[0] * guess[1])))
        return 1 / over_real_entries(metric, state.shape), jnp.ones_like(state.size)

    return when(is_review_due(state.steps, _PATIENCE), review, (state.shape, state.size))


class LBFGS(Solver, resumes=LBFGSState):
    """A quasi-Newton method for smooth objectives, with a Wolfe line search and `memory` pairs of vectors.

    For a linear model the search works on the predictions, so a step is two passes over the data however
    many lengths it tries, and the features' units are divided out. For a callable they are measured from its curvature.
    """

    memory: int = static()
    traits = Traits(SMOOTH, suits=is_unpenalised)

    def __init__(self, *, memory: int = 10) -> None:
        self.memory = as_size("memory", memory)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> LBFGSState:
        f = objective(problem)
        point, units = smooth.evaluate(f, x0), smooth.units(f, x0)
        gradient = tree.ravel_real(smooth.gradient(f, point))[0]
        shape = jnp.resize(1 / tree.ravel(units.weights)[0], gradient.shape)
        size, memory = 1 / smooth.mean_curvature(f, point, units), Memory.empty(self.memory, gradient)
        return LBFGSState(x0, point.loss, jnp.int32(0), point.Ax, point.dual, gradient, *memory, shape, size)

    def update(self, problem: Composite, state: LBFGSState) -> LBFGSState:
        f, memory = objective(problem), Memory(state.moves, state.changes, state.products)
        shape, size = _first_guess(f, state)
        direction = -memory.inverse_times(size * shape, state.gradient)
        start = smooth.Point(state.x, state.image, state.value, state.slope)
        point, length = wolfe_step(f, start, tree.ravel_real(state.x)[1](direction))
        if point.Ax is not None:
            point = when(_has_shrunk(state.image, point.Ax), lambda point: smooth.evaluate(f, point.x), point)
        gradient = tree.ravel_real(smooth.gradient(f, point))[0]
        learnt, next_size, usable = memory.with_pair(length * direction, gradient - state.gradient, shape)
        # A search that found nothing discredits the memory, and the next step follows the gradient.
        forgot = memory.emptied(), size * jnp.where(length > 0, length, 1)
        memory, size = tree.select(usable, (learnt, next_size), forgot)
        return LBFGSState(point.x, point.loss, state.steps + 1, point.Ax, point.dual, gradient, *memory, shape, size)
