"""Limited-memory BFGS, where H is the inverse Hessian that the last few moves and gradients imply:

x⁺ = x - tH∇f(x), for a t that meets the Wolfe conditions
"""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp

from optjax.backends.slabs import with_quick_adjoints
from optjax.core import Array, PyTree, Scalar, rounding, static, tree, when
from optjax.core.checks import as_size, is_real
from optjax.functions import Function
from optjax.optimality import Evidence, Restart, smooth
from optjax.optimality.accuracy import NOISE_FLOOR
from optjax.problems import Composite
from optjax.solvers.base import Solver, State, gradient_at
from optjax.solvers.search.line_search import wolfe_step
from optjax.solvers.search.metric import effect
from optjax.solvers.search.whitening import TallModel, Whitening
from optjax.solvers.second_order.memory import Memory
from optjax.solvers.traits import SMOOTH, Traits, is_unpenalised, objective

_FIRST_GAIN = 1 / 8  # a longer first step can leap onto a plateau, and the search lengthens a short one
_BRISK = 16  # steps that suffice for a well-conditioned problem
_FIRST_TEST = 32  # which also measures the units. Most well-scaled problems take fewer steps


class LBFGSState(State):
    image: PyTree  # A @ x, for a linear model
    slope: PyTree  # the loss's gradient in Ax
    gradient: Array  # this and the rest are over x as one real vector
    moves: Array  # S, oldest first, each scaled so that D = 1; rows not yet filled are 0
    changes: Array  # Y
    products: Array  # R
    shape: Array  # H₀ = size·shape, on both sides of any whitening
    size: Array


def _has_shrunk(old: PyTree, new: PyTree) -> Array:
    """Whether Ax has fallen past a power of 16. It is a running sum, and keeps the rounding of larger ones."""
    squares = tree.rough_totals(lambda a, b: (tree.abs2(a), tree.abs2(b)), *jax.lax.stop_gradient((old, new)))
    before, after = (jnp.frexp(square)[1] >> 3 for square in squares)
    return after < before


def _gradient(f: Function, point: smooth.Point) -> Array:
    return tree.ravel_real(with_quick_adjoints(lambda point: smooth.gradient(f, point), point, f))[0]


def _first_size(x: Array, loss: Array, gradient: Array) -> Array:
    """With no curvature to go by, a step that gains a share of the loss, or of what the entries' own sizes would."""
    x, loss, gradient = jax.lax.stop_gradient((x, jnp.abs(loss), gradient))
    slope, (by_sizes,) = tree.rough_norm(gradient), tree.rough_totals(lambda x, g: [jnp.abs(x * g)], x, gradient)
    gain = jnp.where((by_sizes > 0) & (loss > 0), jnp.minimum(by_sizes, loss), by_sizes + loss)
    size = _FIRST_GAIN * jnp.where(gain > 0, gain / slope, 1) / slope
    return jnp.where((size > 0) & (size < jnp.inf), rounding.power_of_two(size), 1).astype(x.dtype)


class LBFGS(Solver, resumes=LBFGSState):
    """A quasi-Newton method with a Wolfe line search: the default for smooth objectives.

        x⁺ = x - tH∇f(x)

    `H` is the inverse Hessian that the last few moves and gradients imply. For a linear model the search works on the
    predictions, so a step is two passes over the data however many lengths it tries, and the features' units are
    divided out. For a callable, `solve` hands it those that a failed test has measured. With far more samples than
    features, `solve` also divides out their correlations, for a callable too.

    Args:
        memory: how many pairs of moves and changes of the gradient to keep.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> valley = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> solution = optjax.minimize(valley, jnp.zeros(2))
        >>> print(solution.method, solution.x.round(2))
        LBFGS [1. 1.]

    References:
        - Liu and Nocedal (1989). On the limited memory BFGS method for large scale optimization. Mathematical
          Programming 45.
    """

    memory: int = static()
    # What `prepared_for` adds. The defaults also serve the solvers that release 1 pickled.
    _tol: Scalar | None = dataclasses.field(default=None, repr=False)
    _whitening: Whitening | None = dataclasses.field(default=None, repr=False)
    traits = Traits(SMOOTH, suits=is_unpenalised, first_test=_FIRST_TEST)
    fields_like_x = "x", "slope"  # of its state. It ignores their structure

    def __init__(self, *, memory: int = 10) -> None:
        self.memory = as_size("memory", memory)

    def prepared_for(self, problem: Composite, tol: Scalar, repeated: bool = False) -> Self:
        origin = problem.analysis.terms.origin
        model = None if origin is None or not is_real(origin) else TallModel.of(objective(problem), origin)
        return self._replace(_tol=tol, _whitening=model and model.whitening())

    def may_be_done(self, problem: Composite, state: LBFGSState) -> Any:
        """Whether a step of H₀ is short enough to pass."""
        if self._tol is None:
            return True
        squares = lambda x, gradient, step: (x * (x / step), gradient * (step * gradient))
        energy, moved = tree.rough_totals(
            squares, tree.ravel_real(state.x)[0], state.gradient, state.size * state.shape
        )
        # That step understates the distance left by the condition number, which goes as the square of the steps taken.
        condition = jnp.maximum(state.steps / _BRISK, 1).astype(state.size.dtype) ** 2
        tol = jnp.maximum(self._tol / condition, NOISE_FLOOR * tree.epsilon(state.x))
        return ~(moved > tol**2 * (energy + jnp.abs(state.value)))

    def evidence(self, problem: Composite, state: LBFGSState) -> Evidence:
        """The units and the whitening."""

        def precondition(v: PyTree) -> PyTree:
            entries, unravel = tree.ravel(v)
            return unravel(self._inverse_times(state, entries))

        limits = jnp.finfo(state.shape.dtype)
        curvatures = jnp.clip(1 / (state.size * state.shape), limits.tiny / limits.eps, limits.max * limits.eps)
        # Only where products with the data are costly does a better preconditioner repay its compilation.
        return Evidence(curvatures, None if self._whitening is None else precondition, work=state.steps)

    def restarted(self, problem: Composite, state: LBFGSState, restart: Restart, key: Array | None) -> LBFGSState:
        """It keeps its memory, and takes the units that the test has measured."""
        slope = gradient_at(restart, problem.f)
        if slope is None or not is_unpenalised(problem):
            return super().restarted(problem, state, restart, key)
        x = tree.ravel_real(state.x)[0]
        # Steps to suit an entry on a plateau would only lead further out, to where underflow hides the way back.
        is_lost = ~(effect(x, state.gradient, restart.curvatures) >= tree.epsilon(x) * jnp.abs(state.value))
        shape = 1 / (state.size * restart.curvatures)
        shape = jnp.where(is_lost, jnp.minimum(shape, state.shape), shape)
        # Nothing is known of one that is put back on the plateau's edge, so it gets the shortest step of all.
        shape = jnp.where(is_lost & restart.is_uphill & restart.is_wanted, jnp.min(shape), shape)
        shape = jnp.where((shape > 0) & (shape < jnp.inf), shape, state.shape)
        there = state._replace(x=restart.x, value=restart.value, slope=slope, gradient=restart.gradient)
        return tree.select(restart.is_wanted, there, state)._replace(shape=shape)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> LBFGSState:
        f = objective(problem)
        point, units = smooth.evaluate(f, x0), smooth.units(f, x0)
        gradient = _gradient(f, point)
        shape = jnp.resize(1 / tree.ravel(units.weights)[0], gradient.shape)
        if units.known:
            size = 1 / smooth.mean_curvature(f, point, units)
        elif model := TallModel.of(f, x0):
            shape, size = 1 / model.diagonal(), jnp.ones((), shape.dtype)
        else:
            size = _first_size(tree.ravel_real(x0)[0], point.loss, gradient)
        memory = Memory.empty(self.memory, gradient)
        return LBFGSState(x0, point.loss, jnp.int32(0), point.Ax, point.dual, gradient, *memory, shape, size)

    def _shaped(self, shape: Array, v: Array) -> Array:
        if self._whitening is None:
            return shape * v
        return jnp.sqrt(shape) * self._whitening.times(jnp.sqrt(shape) * v)

    def _inverse_times(self, state: LBFGSState, v: Array) -> Array:
        memory = Memory(state.moves, state.changes, state.products)
        return memory.inverse_times(lambda v: state.size * self._shaped(state.shape, v), v)

    def update(self, problem: Composite, state: LBFGSState) -> LBFGSState:
        f, memory = objective(problem), Memory(state.moves, state.changes, state.products)
        shape, size = state.shape, state.size
        shaped = functools.partial(self._shaped, shape)
        direction = -self._inverse_times(state, state.gradient)
        start = smooth.Point(state.x, state.image, state.value, state.slope)
        point, length = wolfe_step(f, start, tree.ravel_real(state.x)[1](direction))
        if point.Ax is not None:
            point = when(_has_shrunk(state.image, point.Ax), lambda point: smooth.evaluate(f, point.x), point)
        gradient = _gradient(f, point)
        memory, size = memory.after_search(length * direction, gradient - state.gradient, shaped, size, length)
        return LBFGSState(point.x, point.loss, state.steps + 1, point.Ax, point.dual, gradient, *memory, shape, size)
