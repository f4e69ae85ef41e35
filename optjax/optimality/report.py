"""What a stopping test returns."""

from typing import Any, NamedTuple, Protocol

from optjax.core import Array, PyTree


class Leads(NamedTuple):
    """What the tests of a local minimum leave for the driver to follow up."""

    x: PyTree  # a lower point that they came upon
    value: Array  # its objective, or inf if there is none
    ceiling: Array  # what the exact objective must be below, if a zero may be the callable's own rounding; else inf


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
        leads: where the built-in tests saw the objective fall; None in a test of your own.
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
    costly: Any = False  # whether the judgement took a linear solve
    infeasible: Any = False
    unbounded: Any = False
    dual: PyTree = None
    local: Any = False  # whether a longer step might still find a better point, so that the solver must rest too
    leads: Leads | None = None
    no_root: Any = False  # whether a solver that is stuck here is far from any zero of the residual
    stalled: Any = False  # whether the method knows that it can come no nearer


class StoppingTest(Protocol):
    def __call__(self, state: Any, tol: Any, last: Any = False) -> Report:
        """With `tol=None` it takes only the cheap measures. `last` says that the solver can come no nearer."""
