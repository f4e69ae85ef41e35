"""Linear least squares by a factorisation, with `H⁺ = PPᵀ` from Cholesky, QR or the SVD as the conditioning demands:

    x⁺ = x - PPᵀAᵀ(Ax - y),    repeated to regain the digits that Aᵀ costs

Within bounds, an active-set method finds the columns that are free.
"""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.functions import has_intercept
from optjax.linalg.least_squares.active_set import within_bounds
from optjax.linalg.least_squares.design import REFINEMENTS
from optjax.optimality import Evidence
from optjax.optimality.coefficients import stacked
from optjax.optimality.least_squares.derivatives import Conditions
from optjax.optimality.least_squares.form import Fit, Squares
from optjax.problems import Composite
from optjax.solvers.base import Solver, State
from optjax.solvers.traits import COMPOSITE, Need, Traits

_MOST_ENTRIES, _MOST_WORK = 2**21, 2**30  # of the data; and samples times features squared
_WIDEST = 512  # features, if they outnumber the samples
_MOST_STEPS = 4  # one is usual; the others start from its answer


class DirectLeastSquaresState(State):
    pass


def _is_small(problem: Composite, x0: PyTree) -> bool:
    samples, features = shape = problem.analysis.squares.loss.linear_operator().shape
    is_cheap = math.prod(shape) <= _MOST_ENTRIES and math.prod(shape) * features <= _MOST_WORK
    return is_cheap and features <= max(samples, _WIDEST)


_SQUARES = Need(
    "least squares on a real, dense matrix, with at most a ridge and bounds",
    lambda problem: problem.analysis.squares,
    "Leave solver= out",
)


def _unbounded(fit: Fit, u: Array) -> Array:
    """Of many solutions, the nearest to `u`. A single one owes nothing to it, not even rounding."""
    inverse: Any = fit.inverse
    refine = lambda _, u: u - inverse.times(fit.design.adjoint(fit.design.times(u) - fit.target))
    is_idle = tree.along_rows(fit.design.lengths == 0, u)
    return jax.lax.fori_loop(0, REFINEMENTS, refine, jnp.where(jnp.isinf(inverse.condition) | is_idle, u, 0))


def _bounded(fit: Fit, u: Array, is_first: Array) -> Array:
    lower, upper = fit.bounds  # type: ignore[misc]
    # A start that is far off would leave its rounding in the answer.
    start = jnp.where(is_first, jnp.clip(0, lower, upper), u)
    return within_bounds(fit.design, fit.target, lower, upper, start)


def _with_exact_intercept(squares: Squares, fit: Fit, u: Array) -> Array:
    """Constant targets get coefficients of 0 and their own value, which the rounded roots of the weights would miss."""
    is_noise = jnp.all(jnp.abs(u[:-1]) <= rounding.FORMULA * tree.epsilon(u) * jnp.abs(u[-1]), axis=0)
    u = u.at[:-1].multiply(~is_noise)
    slope = jax.grad(squares.loss + squares.ridge)(squares.unstacked(tree.along_rows(fit.units, u) * u))[1]
    return u.at[-1].add(-is_noise.astype(u.dtype) * fit.units[-1] * slope / fit.design.lengths[-1] ** 2)


class DirectLeastSquares(Solver, resumes=DirectLeastSquaresState):
    """A factorisation: the default for small least-squares problems, with or without a ridge and bounds.

        x⁺ = x - (AᵀA)⁻¹ Aᵀ(Ax - y)

    It takes one step, by Cholesky, QR or the SVD, and within bounds on an active set. It keeps as many digits as
    `lstsq`, and so do its derivatives. Columns that are dependent to within about 100 roundings count as dependent, and
    share their coefficient.

    Example:
        >>> import optjax
        >>> from optjax import losses, sets
        >>> f = losses.LeastSquares([[1, 0], [1, 1], [1, 2]], [3, 2, 0])
        >>> solution = optjax.minimize(f, None, sets.NonNegative())
        >>> print(solution.method, solution.x.round(2))
        DirectLeastSquares [1.67 0.  ]

    References:
        - Lawson and Hanson (1974). Solving Least Squares Problems. Prentice-Hall.
    """

    _fit: Fit | None = dataclasses.field(default=None, repr=False)  # what `prepared_for` adds
    traits = Traits(
        (COMPOSITE, _SQUARES),
        _MOST_STEPS,
        True,
        solves_inside=True,
        unrolls=False,
        suits=_is_small,
        certifies=True,
        dense_work=lambda problem, x0: 3 * len(jax.tree.leaves(x0)[0]) ** 2,
        leaner="Use LBFGS, or WorkingSet within bounds",
    )

    def __init__(self) -> None:
        pass

    def prepared_for(self, problem: Composite, tol: Any, repeated: bool = False) -> Self:
        return self if repeated else self._replace(_fit=Fit.of(problem.analysis.squares))

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> DirectLeastSquaresState:
        x = problem.analysis.squares.box.enter_domain(x0)
        return DirectLeastSquaresState(x, problem.value_inside(x), jnp.int32(0))

    def update(self, problem: Composite, state: DirectLeastSquaresState) -> DirectLeastSquaresState:
        squares = problem.analysed(state.x).analysis.squares
        fit, rows = self._fit or Fit.of(squares), stacked(state.x)
        units = tree.along_rows(fit.units, rows)
        u = _unbounded(fit, rows / units) if fit.bounds is None else _bounded(fit, rows / units, state.steps == 0)
        if has_intercept(squares.loss) and fit.bounds is None:
            u = _with_exact_intercept(squares, fit, u)
        return state.moved_to(problem, squares.unstacked(units * u))

    def resumed(self, problem: Composite, state: DirectLeastSquaresState) -> DirectLeastSquaresState:
        return self.init(problem, state.x)

    def may_be_done(self, problem: Composite, state: DirectLeastSquaresState) -> Any:
        return (state.steps > 0) | ~tree.every(tree.tmap(lambda leaf: leaf == 0, state.x))

    def evidence(self, problem: Composite, state: DirectLeastSquaresState) -> Evidence:
        return Evidence(fit=self._fit or Fit.of(problem.analysis.squares))

    def optimality_conditions(self, problem: Composite, state: DirectLeastSquaresState) -> Conditions:
        return Conditions(problem.analysis.squares)
