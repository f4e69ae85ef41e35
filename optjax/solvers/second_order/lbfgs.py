"""Limited-memory BFGS. With the last moves as the rows of S, the changes of the gradient as those of Y,
R the upper triangle of SYᵀ and D its diagonal, the two-loop recursion is a few matrix products:

    a = R⁻¹Sg,    r = H₀(g - Yᵀa),    direction = -r - SᵀR⁻ᵀ(Da - Yr)
"""

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, static, tree, when
from optjax.core.checks import as_size
from optjax.linops.base import FULL
from optjax.optimality import smooth
from optjax.problems import Composite
from optjax.solvers.base import Solver, State
from optjax.solvers.search.line_search import wolfe_step
from optjax.solvers.traits import SMOOTH, Traits, is_unpenalised, objective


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


class LBFGS(Solver, resumes=LBFGSState):
    """A quasi-Newton method for smooth objectives, with a Wolfe line search and `memory` pairs of vectors.

    For a linear model the search works on the predictions, so a step is two passes over the data however
    many lengths it tries, and the features' units are divided out.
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
        empty = lambda: jnp.zeros((self.memory, gradient.size), gradient.dtype)
        history = empty(), empty(), jnp.eye(self.memory, dtype=gradient.dtype)
        size = 1 / smooth.mean_curvature(f, point, units)
        return LBFGSState(x0, point.loss, jnp.int32(0), point.Ax, point.dual, gradient, *history, shape, size)

    def update(self, problem: Composite, state: LBFGSState) -> LBFGSState:
        f, S, Y = objective(problem), state.moves, state.changes
        dot = lambda a, b: jnp.matmul(a, b, precision=FULL)
        solve = lambda b, trans: jax.scipy.linalg.solve_triangular(state.products, b, trans=trans)
        a = solve(dot(S, state.gradient), "N")
        r = state.size * state.shape * (state.gradient - dot(a, Y))
        direction = -r - dot(solve(a - dot(Y, r), "T"), S)

        start = smooth.Point(state.x, state.image, state.value, state.slope)
        point, length = wolfe_step(f, start, tree.ravel_real(state.x)[1](direction))
        if point.Ax is not None:
            point = when(_has_shrunk(state.image, point.Ax), lambda point: smooth.evaluate(f, point.x), point)
        gradient = tree.ravel_real(smooth.gradient(f, point))[0]
        move, change = length * direction, gradient - state.gradient
        bend, pull = tree.vdot(move, change), tree.vdot(change, state.shape * change)
        usable = (bend > 0) & (pull > 0) & jnp.isfinite(bend + pull)
        unit = jax.lax.rsqrt(jnp.where(usable, bend, 1))
        push = lambda rows, row: jnp.concatenate([rows[1:], (unit * row)[None]])
        S_next, Y_next = push(S, move), push(Y, change)
        products = jnp.pad(state.products[1:, 1:], (0, 1)).at[:, -1].set(dot(S_next, Y_next[-1]))

        moved = state._replace(x=point.x, value=point.loss, steps=state.steps + 1)
        moved = moved._replace(image=point.Ax, slope=point.dual, gradient=gradient)
        learnt = moved._replace(moves=S_next, changes=Y_next, products=products, size=tree.ratio(bend, pull))
        # A search that found nothing discredits the memory, and the next step follows the gradient.
        forgot = moved._replace(moves=0 * S, changes=0 * Y, products=jnp.eye(self.memory, dtype=S.dtype))
        forgot = forgot._replace(size=state.size * jnp.where(length > 0, length, 1))
        return tree.select(usable, learnt, forgot)
