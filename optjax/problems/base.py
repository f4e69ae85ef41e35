"""What the driver asks of every problem."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.capture import has_user_code
from optjax.core.checks import as_point
from optjax.core.function import Function
from optjax.core.module import Module, modules_in
from optjax.core.tree import PyTree
from optjax.problems.splitting import Splitting
from optjax.sets import Set


class Leads(NamedTuple):
    """What the tests of a local minimum leave for the driver to follow up."""

    x: PyTree  # a lower point that they came upon
    value: Array  # its objective, or inf if there is none
    ceiling: Array  # what the exact objective must be below, if a zero may be the callable's own rounding; else inf


class Report(NamedTuple):
    """How good a point is, judged from the problem alone."""

    value: Array
    residual: Array  # what `tol` bounds
    gap: Array
    stationarity: Array  # the relative length of one plain step; rounding keeps it above about eps
    costly: Any = False  # whether the judgement took a linear solve
    infeasible: Any = False
    unbounded: Any = False
    dual: PyTree = None
    local: Any = False  # whether a longer step might still find a better point, so that the solver must rest too
    leads: Leads | None = None


class Examiner(Protocol):
    def __call__(self, state: Any, tol: Any, last: Any = False) -> Report:
        """With `tol=None` it takes only the cheap measures. `last` says that the solver can come no nearer."""


def exercise(f: Function, x: PyTree) -> Any:
    """Call each ability of `f` that can run a user's code."""
    if not has_user_code(f):
        return None
    lmo = f.lmo(x) if isinstance(f, Set) and f._has_lmo else None
    dual = f._dual_value(x) if f._outer() is f and f._has_conjugate else None
    return f._inside_value(x), f.prox(x, 1.0) if f._has_prox else None, lmo, dual


class Problem(Module):
    """An optimisation problem with its optimality conditions."""

    # Whether every start is feasible, so that ending well above the first value means divergence.
    _starts_feasible = True
    # If not, the optimality conditions do not say how the answer moves, and the steps are differentiated.
    _has_one_solution = True

    def value(self, x: PyTree) -> Array:
        """The objective at `x`."""
        raise NotImplementedError

    def _inside_value(self, x: PyTree) -> Array:
        """The objective at an iterate, whose membership of the sets need not be tested."""
        raise NotImplementedError

    def _value_of(self, state: Any) -> Array:
        """The objective at a solver's state, which the built-in ones keep."""
        return state.value if hasattr(state, "_products") else self._inside_value(state.x)

    def _template(self) -> PyTree | None:
        """The shapes and dtypes of `x`, where the data fix them."""
        return None

    def _splitting(self) -> Splitting:
        """The problem in the form that splitting methods solve."""
        raise TypeError(f"a splitting method cannot solve a {type(self).__name__} problem")

    def _examiner(self, start: Any) -> Examiner:
        """The judge of a solve that begins in the state `start`."""
        raise NotImplementedError

    def _tangents(self, x: PyTree, dual: PyTree, change: "Problem") -> tuple[PyTree, PyTree, Array]:
        """How the solution, its multipliers and the optimal value move when the problem moves by `change`."""
        raise NotImplementedError

    def _exercise(self, x: PyTree) -> Any:
        """Call everything that a solve would call, so that it can be traced."""
        raise NotImplementedError

    def _dual_of(self, state: Any) -> PyTree:
        """The multipliers in a solver's state, one array for each coupled term of the splitting."""
        return getattr(state, "multipliers", None)

    def _publish(self, x: PyTree, multipliers: PyTree) -> dict[str, PyTree]:
        """The fields of the `Solution` that differ from what the solver worked with."""
        return {"dual": None}

    def _has_empty_set(self) -> Array:
        return ~tree.every([~jnp.asarray(f._is_empty()) for f in modules_in(self) if isinstance(f, Function)])

    def _start(self, x0: PyTree) -> PyTree:
        """`x0` as clean arrays. Where the data fix the shape, `None` is zeros and a plain number fills it."""
        template = self._template()
        if template is not None and (x0 is None or type(x0) in (int, float)):
            x0 = tree.tmap(lambda leaf: jnp.full(leaf.shape, x0 or 0, leaf.dtype), template)
        elif x0 is None:
            raise ValueError("x0 is needed: this problem has no data that fix the shape of x")
        x0 = as_point(x0, "x0", finite=True)
        if tree.size(x0) == 0:
            raise ValueError("x0 is empty")
        if tree.epsilon(x0) > 1e-6:
            raise TypeError("x0 is in half precision, too coarse to judge convergence: use float32 or float64")
        # Dropping weak types keeps the dtypes of a solver's state the same from step to step.
        return tree.tmap(lambda leaf: leaf.astype(leaf.dtype) if jax.typeof(leaf).weak_type else leaf, x0)
