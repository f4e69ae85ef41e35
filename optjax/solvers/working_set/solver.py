"""Proximal Newton steps on a working set of columns, for a penalised linear model. One update is

    W  = the support of x, and the columns that most violate optimality
    x̂  = argmin ⟨∇f(x), p - x⟩ + (p - x)·H(p - x)/2 + g(p), over p that vanish outside W
    x⁺ = x + t(x̂ - x), for the first t of 1, 1/2, 1/4, ... that goes down enough

The inner solve for x̂ does not touch the columns outside W.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.control import when
from optjax.core.module import static
from optjax.core.tree import PyTree, Scalar
from optjax.optimality import smooth
from optjax.optimality.penalised import Penalised, as_penalised
from optjax.problems.composite import Composite
from optjax.solvers.base import Solver, State, refusal, require_composite
from optjax.solvers.search.line_search import backtrack
from optjax.solvers.working_set.quadratic_model import Curvature
from optjax.solvers.working_set.subproblem import Columns, InnerBudget, Subproblem, column_statistics


class WorkingSetState(State):
    image: Array  # the predictions at x
    gradient: PyTree
    damping: Array  # grows while full steps fail
    allowance: InnerBudget
    passes: Array  # the work of the last step, in full gradients
    cold: Array  # whether this is a start at zero

    @property
    def cached_products(self) -> tuple[PyTree, ...]:
        return self.image, self.gradient


class WorkingSet(Solver, resumes=WorkingSetState):
    """Proximal Newton on the columns that matter: the default for penalised linear models.

    The loss is `LeastSquares`, `Logistic`, `Softmax`, `Poisson`, `Huber` or `SquaredHinge`, on a real dense or
    sparse matrix. The penalty is built from `L1`, `SquaredL2`, `ElasticNet`, `GroupL1` and `Box`, and leaves
    an intercept free. One update is a whole inner solve, and a handful usually suffice. They cannot be
    differentiated in reverse mode, so `diff="unroll"` needs `FISTA`.
    """

    _tol: Scalar = dataclasses.field(repr=False)
    _columns: Columns | None = dataclasses.field(repr=False)
    _repeated: bool = static(repr=False)

    _max_steps = 200
    _costly_steps = True
    _unrolls = False

    def __init__(self) -> None:
        self._tol, self._columns, self._repeated = 0.0, None, False

    def _check(self, problem: Any) -> None:
        self._model(require_composite(self, problem))

    def _model(self, problem: Composite, x: PyTree = None) -> Penalised:
        model = as_penalised(problem.f, problem.g, x)
        if model is None:
            needs = "a built-in linear model on real data, an ℓ1, ℓ2, group or box penalty, and a free intercept"
            raise refusal(self, f"{needs}, but got {problem!r}", "Use FISTA")
        return model

    def prepared_for(self, problem: Composite, tol: Scalar, repeated: bool = False) -> Self:
        columns = self._columns or column_statistics(self._model(problem), repeated)
        return self._replace(_tol=tol, _columns=columns, _repeated=repeated or self._repeated)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> WorkingSetState:
        loss, x = self._model(problem, x0).loss, problem.g.enter_domain(x0)
        cold = tree.every(tree.tmap(lambda leaf: leaf == 0, x))
        image = when(~cold, lambda _: loss.linear_map(x), tree.zeros_like(jax.eval_shape(loss.linear_map, x)))
        point = smooth.evaluate(loss, x, image)
        value, gradient = point.loss + problem.g.value_inside(x), smooth.gradient(loss, point)
        zero, real = jnp.int32(0), lambda number: jnp.full((), number, tree.real_dtype(x))
        damping, allowance = real(0 if loss.is_quadratic else 1e-3), InnerBudget(zero, zero, real(jnp.inf))
        return WorkingSetState(x, value, zero, image, gradient, damping, allowance, real(0), cold)

    def update(self, problem: Composite, state: WorkingSetState) -> WorkingSetState:
        model = self._model(problem)
        loss, columns = model.loss, self._columns or column_statistics(model)
        point = smooth.evaluate(loss, state.x, state.image, state.gradient)
        offset, curvature = loss.unpack(state.x)[1], Curvature(loss, point, state.damping)
        subproblem = Subproblem(model, columns, point, state.value, curvature, state.allowance)
        coef, image, allowance, passes = subproblem.solve(self._tol)
        if offset is not None:
            move = curvature.intercept_move(point.slope + curvature.bend(image + offset - state.image))
            offset = tree.cast_like(offset + move, offset)
            image = image + offset
        target, damping = loss.pack(coef, offset, state.x), state.damping
        if loss.is_quadratic:  # the model is the objective, so only rounding can make the step fail
            trial = smooth.evaluate(loss, target, image)
            full = trial.loss + problem.g.value_inside(target) <= state.value * (1 + tree.epsilon(coef) ** 0.5)
            point = tree.select(full, trial, point._replace(gradient=None))
            damping = jnp.where(full, damping / 4, jnp.maximum(32 * damping, 1e-6))
        else:
            point, length = backtrack(problem, point, state.value, target, image)
            damping = jnp.where(length == 1, damping / 16, jnp.maximum(4 * damping, 1e-6))
        value, gradient = point.loss + problem.g.value_inside(point.x), smooth.gradient(loss, point)
        cold = jnp.asarray(False)
        return WorkingSetState(point.x, value, state.steps + 1, point.image, gradient, damping, allowance, passes, cold)

    def passes_taken(self, problem: Composite, before: WorkingSetState, after: WorkingSetState) -> Array:
        return after.passes

    def may_be_done(self, problem: Composite, state: WorkingSetState) -> Array:
        return state.steps > 0 if self._repeated else ~state.cold
