"""Proximal Newton steps on a working set of columns, for a penalised linear model. One update is

    W  = the support of x, and the columns that most violate optimality
    x̂  = argmin ⟨∇f(x), p - x⟩ + (p - x)·H(p - x)/2 + g(p), over p that vanish outside W
    x⁺ = x + t(x̂ - x), for the first t of 1, 1/2, 1/4, ... that goes down enough

The inner solve for x̂ does not touch the columns outside W.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from optjax.backends.platform import runs_on_one_cpu
from optjax.backends.slabs import with_quick_adjoints
from optjax.core import Array, PyTree, Scalar, static, tree, when
from optjax.functions import Function
from optjax.linalg.column_store import ColumnStore
from optjax.optimality import Evidence, smooth
from optjax.problems import Composite
from optjax.solvers.base import Solver, State
from optjax.solvers.search.line_search import backtrack
from optjax.solvers.traits import COMPOSITE, Need, Traits
from optjax.solvers.working_set.columns import Columns, Groups, column_statistics, keeps_whole_gram
from optjax.solvers.working_set.routes import minimise
from optjax.solvers.working_set.subproblem import InnerBudget, Subproblem, can_descend

_PARTS = "a smooth linear model on real data, a convex penalty on entries or blocks, and a free intercept"
_NEEDS = COMPOSITE, Need(_PARTS, lambda problem: problem.analysis.terms.model, "Use FISTA")
_SMALL = 10_000  # with fewer entries of data, a pass costs less than the work of avoiding one
_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-6  # of the typical curvature: at the start, and after a failed step
# The factors by which it falls and rises. A quadratic has no line search to help.
_FALL, _RISE = 16, 4
_QUADRATIC_FALL, _QUADRATIC_RISE = 4, 32


def _is_worthwhile(problem: Composite, x0: PyTree) -> bool:
    model = problem.analysis.terms.model
    # Where outputs are coupled, only a convex loss is sure to give a convex model.
    is_safe = not model.output_shape or model.f.outer_function().has_conjugate
    return is_safe and model.A.has_columns and (model.intercept or math.prod(model.A.shape) >= _SMALL)


def chains_lanes(problem: Composite) -> bool:
    """Whether each lane of a `vmap` over repeated solves begins at the answer of the one before."""
    if (model := problem.analysis.terms.model) is None or not keeps_whole_gram(model, repeated=True):
        return False
    return can_descend(model, jnp.zeros((model.A.shape[1], *model.output_shape), model.A.dtype), None)


def _gradient(loss: Function, point: smooth.Point) -> PyTree:
    return with_quick_adjoints(lambda dual: loss.linear_adjoint(dual, point.x), point.dual, loss)


def _towards(model: Any, point: smooth.Point, value: Array, target: PyTree, Ax: Array) -> tuple[smooth.Point, Array]:
    """The next point on the way to `target`, and whether that is all the way."""
    if not model.f.is_quadratic:
        point, length = backtrack(model, point, value, target, Ax)
        return point, length == 1
    # The model is the objective, so only rounding can make the step fail.
    trial = smooth.evaluate(model.f, target, Ax)
    slack = tree.epsilon(target) ** 0.5 * jnp.abs(value)
    is_whole = trial.loss + model.g.value_inside(target) <= value + slack
    return tree.select(is_whole, trial, point._replace(gradient=None)), is_whole


class WorkingSetState(State):
    image: Array  # the predictions at x
    gradient: PyTree
    damping: Array  # grows while full steps fail
    allowance: InnerBudget  # of columns and steps, for the next inner solve
    passes: Array  # the work of the last step, in full gradients
    cold: Array  # whether this is a start at zero

    @property
    def cached_products(self) -> tuple[PyTree, ...]:
        return self.image, self.gradient


class WorkingSet(Solver, resumes=WorkingSetState):
    """Proximal Newton on the columns that matter: the default for penalised linear models.

        x⁺ = x + td,    d = argmin ⟨∇f(x), d⟩ + d·Hd / 2 + g(x + d)

    Only the support of `x` and the columns that most violate optimality move. The loss is a smooth function of
    `A @ coef + intercept` that sums over the samples, on real data. The penalty is convex, sums over entries or blocks,
    and leaves an intercept free. One update is a whole inner solve, and a handful usually suffice. They cannot be
    differentiated in reverse mode, so `diff="unroll"` needs `FISTA`.

    Example:
        >>> import optjax
        >>> from optjax import models
        >>> A, y = [[0.0, 1.0], [1.0, 0.0], [2.0, 0.0], [3.0, 1.0]], [1.0, 3.0, 5.0, 7.0]
        >>> solution = optjax.solve(models.lasso(A, y, 1.25))
        >>> print(solution.method, solution.x[0].round(2))
        WorkingSet [1. 0.]

    References:
        - Lee, Sun and Saunders (2014). Proximal Newton-type methods for minimizing composite functions. SIAM Journal on
          Optimization 24.
        - Johnson and Guestrin (2015). Blitz: a principled meta-algorithm for scaling sparse optimization. ICML.
    """

    _tol: Scalar = dataclasses.field(repr=False)
    _columns: Columns | None = dataclasses.field(repr=False)
    _repeated: bool = static(repr=False)
    traits = Traits(_NEEDS, max_steps=200, costly_steps=True, unrolls=False, shares_work=True, suits=_is_worthwhile)

    def __init__(self) -> None:
        self._tol = 0.0
        self._columns = None
        self._repeated = False

    def prepared_for(self, problem: Composite, tol: Scalar, repeated: bool = False) -> Self:
        columns = self._columns or column_statistics(problem.analysis.terms.model, repeated)
        return self._replace(_tol=tol, _columns=columns, _repeated=repeated or self._repeated)

    def _preparer(self, problem: Composite, members: Array | None) -> Callable[[Composite], Self]:
        model = problem.analysis.terms.model
        if members is None or not (keeps_whole_gram(model, repeated=True) and runs_on_one_cpu(model)):
            return super()._preparer(problem, members)
        groups = Groups.of(model, members)
        columns = lambda fold: column_statistics(fold.analysis.terms.model, True, groups)
        return lambda fold: self._replace(_columns=columns(fold)).prepared_for(fold, 0.0, repeated=True)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> WorkingSetState:
        model = problem.analysis.terms.model
        loss, x = model.f, model.g.enter_domain(x0)
        dtype = tree.real_dtype(x)

        is_cold = tree.every(tree.tmap(lambda leaf: leaf == 0, x))
        Ax = when(~is_cold, lambda _: loss.linear_map(x), tree.zeros_like(jax.eval_shape(loss.linear_map, x)))
        point = smooth.evaluate(loss, x, Ax)
        return WorkingSetState(
            x=x,
            value=point.loss + model.g.value_inside(x),
            steps=jnp.int32(0),
            image=Ax,
            gradient=_gradient(loss, point),
            damping=jnp.full((), 0 if loss.is_quadratic else _FIRST_DAMPING, dtype),
            allowance=InnerBudget(
                effort=jnp.int32(0), least_count=jnp.int32(0), violation=jnp.full((), jnp.inf, dtype)
            ),
            passes=jnp.zeros((), dtype),
            cold=is_cold,
        )

    def _workspace(self, problem: Composite) -> ColumnStore | None:
        model = problem.analysis.terms.model
        if not model.store_tiles:
            return None
        columns = self._columns or column_statistics(model)
        if columns.gram is not None:
            return None
        coding = columns.coding if model.stores_roughly else None
        return ColumnStore.empty(model.A, model.store_tiles, model.f.is_quadratic, coding)

    def update(self, problem: Composite, state: WorkingSetState) -> WorkingSetState:
        prepared = self.prepared_for(problem, self._tol)
        return prepared._update_in(problem, state, prepared._workspace(problem))[0]

    def _update_in(self, problem: Composite, state: WorkingSetState, store: Any) -> tuple[WorkingSetState, Any]:
        model = problem.analysis.terms.model
        loss, columns = model.f, self._columns or column_statistics(model)
        point = smooth.evaluate(loss, state.x, state.image, state.gradient)
        subproblem = Subproblem(model, columns, point, state, self._tol)
        outcome, store = minimise(subproblem, store)
        offset, Ax = model.unpack(state.x)[1], outcome.predictions
        if offset is not None:
            dual = point.dual + subproblem.curvature.bend(Ax + offset - state.image)
            offset = tree.cast_like(offset + subproblem.curvature.intercept_move(dual), offset)
            Ax = Ax + offset

        point, is_whole = _towards(model, point, state.value, model.pack(outcome.coef, offset, state.x), Ax)
        fall, rise = (_QUADRATIC_FALL, _QUADRATIC_RISE) if loss.is_quadratic else (_FALL, _RISE)
        after = WorkingSetState(
            x=point.x,
            value=point.loss + model.g.value_inside(point.x),
            steps=state.steps + 1,
            image=point.Ax,
            gradient=_gradient(loss, point),
            damping=jnp.where(is_whole, state.damping / fall, jnp.maximum(rise * state.damping, _LEAST_DAMPING)),
            allowance=outcome.budget,
            passes=outcome.passes,
            cold=jnp.asarray(False),
        )
        return after, store

    def evidence(self, problem: Composite, state: WorkingSetState) -> Evidence:
        model = problem.analysis.terms.model
        return Evidence(terms=(model.f, model.g), gain=jnp.where(state.steps > 0, state.allowance.violation, 0))

    def passes_taken(self, problem: Composite, before: WorkingSetState, after: WorkingSetState) -> Array:
        return after.passes

    def may_be_done(self, problem: Composite, state: WorkingSetState) -> Array:
        return state.steps > 0 if self._repeated else ~state.cold
