"""What a stopping test returns."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp

from optjax.core import Array, PyTree


class Restart(NamedTuple):
    """A better point to go on from, which a failed test has come upon."""

    x: PyTree
    is_wanted: Array  # whether there is one
    has_fallen: Any  # it is lower by more than tol, so the solve has not stalled
    is_optional: Any = False  # the solver's own steps should do as well
    is_uphill: Any = False  # it is higher, on the edge of a plateau
    # For a solver that can use them, where they are known:
    value: Any = None  # of the objective there
    gradient: Any = None  # of f over the real entries; or for a root, the residual
    curvatures: Any = None  # of each real entry; 0 if they were not measured

    @property
    def is_needed(self) -> Array:
        return self.is_wanted & jnp.logical_not(self.is_optional)


class Report(NamedTuple):
    """What a stopping test returns: how good a point is, judged from the problem alone.

    Args:
        value: the objective.
        residual: the relative error, which `tol` bounds.
        gap: a proven bound on the objective's excess, or `inf`.
        stationarity: the relative length of one plain step. Near the dtype's epsilon, the solve may have stalled.
        costly: whether the judgement took a linear solve.
        infeasible: whether the constraints are shown to have no common point.
        unbounded: whether the objective is shown to fall without end.
        dual: the multipliers, if there are any.
        local: whether a longer step might still find a better point, so that the solver must rest too.
        restart: a better point that a built-in test has come upon; None in a test of your own.
        no_root: whether a solver that is stuck here is far from any zero of the residual.
        stalled: whether the method knows that it can come no nearer.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> report = optjax.Report(value=1.0, residual=1e-7, gap=jnp.inf, stationarity=1e-7)
        >>> report.infeasible
        False
    """

    value: Array
    residual: Array
    gap: Array
    stationarity: Array
    costly: Any = False
    infeasible: Any = False
    unbounded: Any = False
    dual: PyTree = None
    local: Any = False
    restart: Restart | None = None
    no_root: Any = False
    stalled: Any = False


class StoppingTest(Protocol):
    def __call__(self, state: Any, tol: Any, last: Any = False) -> Report:
        """With `tol=None` it takes only the cheap measures. `last` says that the solver can come no nearer."""
