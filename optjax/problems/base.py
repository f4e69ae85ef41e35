"""What the driver asks of every problem."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from optjax.core import tree
from optjax.core.checks import as_point
from optjax.core.module import Module, modules_in
from optjax.core.tracing.capture import has_user_code
from optjax.core.tree import PyTree
from optjax.functions.base import Function
from optjax.optimality.report import StoppingTest
from optjax.optimality.splitting import Splitting
from optjax.sets import Set


def exercise(f: Function, x: PyTree) -> Any:
    """Call each ability of `f` that can run a user's code."""
    if not has_user_code(f):
        return None
    lmo = f.lmo(x) if isinstance(f, Set) and f.has_lmo else None
    dual = f.conjugate_value(x) if f.outer_function() is f and f.has_conjugate else None
    return f.value_inside(x), f.prox(x, 1.0) if f.has_prox else None, lmo, dual


class Problem(Module):
    """An optimisation problem with its optimality conditions."""

    # Whether every start is feasible, so that ending well above the first value means divergence.
    iterates_are_feasible = True
    # If not, the optimality conditions do not say how the answer moves, and the steps are differentiated.
    has_one_solution = True

    def value(self, x: PyTree) -> Array:
        """The objective at `x`."""
        raise NotImplementedError

    def value_inside(self, x: PyTree) -> Array:
        """The objective at an iterate, whose membership of the sets need not be tested."""
        raise NotImplementedError

    def value_at_state(self, state: Any) -> Array:
        """The objective at a solver's state, which the built-in ones keep."""
        return state.value if hasattr(state, "cached_products") else self.value_inside(state.x)

    def x_template(self) -> PyTree | None:
        """The shapes and dtypes of `x`, where the data fix them."""
        return None

    def _splitting(self) -> Splitting:
        """The problem in the form that splitting methods solve."""
        raise TypeError(f"a splitting method cannot solve a {type(self).__name__} problem")

    def stopping_test(self, start: Any) -> StoppingTest:
        """The judge of a solve that begins in the state `start`."""
        raise NotImplementedError

    def solution_tangents(self, x: PyTree, dual: PyTree, change: "Problem") -> tuple[PyTree, PyTree, Array]:
        """How the solution, its multipliers and the optimal value move when the problem moves by `change`."""
        raise NotImplementedError

    def trace_callables(self, x: PyTree) -> Any:
        """Call everything that a solve would call, so that it can be traced."""
        raise NotImplementedError

    def multipliers_of(self, state: Any) -> PyTree:
        """The multipliers in a solver's state, one array for each coupled term of the splitting."""
        return getattr(state, "multipliers", None)

    def solution_fields(self, x: PyTree, multipliers: PyTree) -> dict[str, PyTree]:
        """The fields of the `Solution` that differ from what the solver worked with."""
        return {"dual": None}

    def has_empty_domain(self) -> Array:
        return ~tree.every([~jnp.asarray(f.has_empty_domain()) for f in modules_in(self) if isinstance(f, Function)])

    def initial_point(self, x0: PyTree) -> PyTree:
        """`x0` as clean arrays. Where the data fix the shape, `None` is zeros and a plain number fills it."""
        template = self.x_template()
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
