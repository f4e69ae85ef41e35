"""Limited-memory BFGS, where H is the inverse Hessian that the last few moves and gradients imply:

x⁺ = x - tH∇f(x), for a t that meets the Wolfe conditions
"""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, overrides, static, tree, when
from optjax.core.checks import as_size, is_real
from optjax.core.differences import numbers_in
from optjax.core.tracing.convexity import curvature_floor
from optjax.functions import Function, total
from optjax.linops.adjoints import with_quick_adjoints
from optjax.optimality import StoppingTest, smooth
from optjax.optimality.composite.strong_convexity import Outlook, with_shortcut
from optjax.problems import Composite
from optjax.solvers.base import Solver, State
from optjax.solvers.search.line_search import wolfe_step
from optjax.solvers.search.metric import is_review_due, knows_units, measured, over_real_entries
from optjax.solvers.search.whitening import TallModel, Whitening
from optjax.solvers.second_order.memory import Memory
from optjax.solvers.traits import SMOOTH, Traits, is_unpenalised, objective

# Steps before the units are first measured, which most well-scaled problems never reach; and if the data gave them.
_PATIENCE, _WHITENED_PATIENCE = 32, 128
_COSTLY = 2**15  # with so many numbers of data, the time goes to passes over them, and those of a test count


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


def _first_guess(f: Function, state: LBFGSState, patience: int) -> tuple[Array, Array]:
    """The shape and size of H₀, with the units measured anew if that is due."""
    if knows_units(f, state.x):
        return state.shape, state.size

    def review(guess: tuple[Array, Array]) -> tuple[Array, Array]:
        unravel = tree.ravel(tree.tmap(jnp.real, state.x))[1]
        metric = measured(f, state.x, unravel(1 / (guess[0] * guess[1])))
        return 1 / over_real_entries(metric, state.shape), jnp.ones_like(state.size)

    return when(is_review_due(state.steps, patience), review, (state.shape, state.size))


def _floor(f: Function, x: PyTree) -> Array | None:
    """A curvature that each entry has at least. That of a built-in loss only says when its gap will close."""
    if knows_units(f, x):
        f = total([term for term in f.summands() if term.separable and term.is_quadratic])
    floor = curvature_floor(f, x)
    return None if floor is None else tree.ravel(floor)[0]


def _outlook(state: LBFGSState, floor: Array | None) -> Outlook:
    return Outlook.at(tree.ravel(state.x)[0], state.value, state.gradient, 1 / (state.size * state.shape), floor)


class LBFGS(Solver, resumes=LBFGSState):
    """A quasi-Newton method with a Wolfe line search: the default for smooth objectives.

        x⁺ = x - tH∇f(x)

    `H` is the inverse Hessian that the last few moves and gradients imply. For a linear model the search works on the
    predictions, so a step is two passes over the data however many lengths it tries, and the features' units are
    divided out. For a callable they are measured from its curvature. With far more samples than features, `solve` also
    divides out their correlations, for a callable too.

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
    _floor: Array | None = dataclasses.field(default=None, repr=False)
    _whitening: Whitening | None = dataclasses.field(default=None, repr=False)
    traits = Traits(SMOOTH, suits=is_unpenalised)

    def __init__(self, *, memory: int = 10) -> None:
        self.memory = as_size("memory", memory)

    def prepared_for(self, problem: Composite, tol: Scalar, repeated: bool = False) -> Self:
        origin, has_own_test = problem.analysis.terms.origin, overrides(problem, Composite, "stopping_test")
        if origin is None or not is_real(origin) or numbers_in(problem.f) < _COSTLY or has_own_test:
            return self
        model = TallModel.of(f := objective(problem), origin)
        return self._replace(_tol=tol, _floor=_floor(f, origin), _whitening=model and model.whitening())

    def may_be_done(self, problem: Composite, state: LBFGSState) -> Any:
        if self._tol is None:
            return True
        return ~_outlook(state, self._floor).is_worth_waiting(self._tol, tree.epsilon(state.x))

    def stopping_test(self, problem: Composite, start: LBFGSState) -> StoppingTest:
        if self._tol is None:
            return problem.stopping_test(start)
        unravel = tree.ravel(start.x)[1]
        precondition = self._whitening and (lambda v: unravel(self._shaped(start.shape, tree.ravel(v)[0])))
        general, f = problem.analysis.terms.stopping_test(start.x, start.value, precondition), objective(problem)
        if self._floor is None or knows_units(f, start.x):  # a built-in loss has its duality gap
            return general

        def outlook(state: LBFGSState) -> Outlook:
            # A start's gradient may be that of other data, and one from a running sum has drifted.
            is_doubtful = tree.every(tree.tmap(jnp.equal, state.x, start.x)) | (state.image is not None)
            gradient = when(is_doubtful, lambda _: _gradient(f, smooth.evaluate(f, state.x)), state.gradient)
            return _outlook(state._replace(gradient=gradient), self._floor)

        return with_shortcut(general, outlook)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> LBFGSState:
        f = objective(problem)
        point, units = smooth.evaluate(f, x0), smooth.units(f, x0)
        gradient = _gradient(f, point)
        shape = jnp.resize(1 / tree.ravel(units.weights)[0], gradient.shape)
        size, memory = 1 / smooth.mean_curvature(f, point, units), Memory.empty(self.memory, gradient)
        if not units.known and (model := TallModel.of(f, x0)):
            shape, size = 1 / model.diagonal(), jnp.ones_like(size)
        return LBFGSState(x0, point.loss, jnp.int32(0), point.Ax, point.dual, gradient, *memory, shape, size)

    def _shaped(self, shape: Array, v: Array) -> Array:
        if self._whitening is None:
            return shape * v
        return jnp.sqrt(shape) * self._whitening.times(jnp.sqrt(shape) * v)

    def update(self, problem: Composite, state: LBFGSState) -> LBFGSState:
        f, memory = objective(problem), Memory(state.moves, state.changes, state.products)
        shape, size = _first_guess(f, state, _PATIENCE if self._whitening is None else _WHITENED_PATIENCE)
        shaped = functools.partial(self._shaped, shape)
        direction = -memory.inverse_times(lambda v: size * shaped(v), state.gradient)
        start = smooth.Point(state.x, state.image, state.value, state.slope)
        point, length = wolfe_step(f, start, tree.ravel_real(state.x)[1](direction))
        if point.Ax is not None:
            point = when(_has_shrunk(state.image, point.Ax), lambda point: smooth.evaluate(f, point.x), point)
        gradient = _gradient(f, point)
        learnt, next_size, usable = memory.with_pair(length * direction, gradient - state.gradient, shaped)
        # A search that found nothing discredits the memory, and the next step follows the gradient.
        forgot = memory.emptied(), size * jnp.where(length > 0, length, 1)
        memory, size = tree.select(usable, (learnt, next_size), forgot)
        return LBFGSState(point.x, point.loss, state.steps + 1, point.Ax, point.dual, gradient, *memory, shape, size)
