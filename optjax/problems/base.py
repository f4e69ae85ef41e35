"""What the driver asks of every problem."""

import contextlib
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array, Module, PyTree, tree
from optjax.core.autodiff import partial_jvp
from optjax.core.checks import as_point
from optjax.core.control import is_eager
from optjax.core.tracing.capture import Outside, capture, has_user_code
from optjax.functions import Function, has_lmo
from optjax.optimality import StoppingTest
from optjax.optimality.composite.terms import Terms
from optjax.optimality.evidence import Evidence, EvidenceAt, no_evidence
from optjax.optimality.least_squares.form import Squares
from optjax.optimality.program.form import Program
from optjax.optimality.roots.certificate import RootCertificate
from optjax.optimality.roots.derivatives import root_tangents
from optjax.optimality.saddle.derivatives import saddle_tangents
from optjax.optimality.splitting import CannotSplit, Splitting


def call_abilities(f: Function, x: PyTree) -> Any:
    """Call each ability of each term of `f` that can run a user's code."""

    def call(term: Any, outer: Function) -> Any:
        dual: Any = outer.has_conjugate and outer.conjugate()  # a built-in one is known by its numbers
        dual = outer.conjugate_value(term.linear_map(x)) if has_user_code(dual) else dual
        optional = term.has_prox and term.prox(x, 1.0), has_lmo(term) and term.lmo(x)
        return term.value_inside(x), dual, optional, callable(term.block_labels) and term.block_labels(x)

    return [call(term, term.outer_function()) for term in f.summands()] if has_user_code(f) else None


class Analysis(Module):
    """The forms in which solvers, stopping tests and derivatives take a problem; None where it has no such form."""

    splitting: Splitting = None  # type: ignore[assignment]
    terms: Terms = None  # type: ignore[assignment]
    program: Program | None = None
    squares: Squares | None = None

    def unfolded(self, problem: Any, x: PyTree) -> tuple[Splitting | None, PyTree]:
        """The splitting to which the multipliers belong, with no data inside a prox, and `x` as that takes it."""
        return self.splitting, x

    def solution_tangents(self, x: PyTree, dual: PyTree, change: Any) -> tuple[PyTree, PyTree, Array]:
        if dual is None:
            return self.terms.solution_tangents(x, dual, change.terms)
        return saddle_tangents(self.splitting, change.splitting, x, dual)


class Problem(Module, keeps_labels=True):
    """An optimisation problem with its optimality conditions: the base of every problem type.

    For a variant that the built-in solvers take, subclass `Composite` or `Constrained`. For a new kind, with a solver
    of your own, subclass this with annotated fields, and define `value` and `optimality_residual`. The stopping test
    and the implicit derivative follow from the residual, as for a `Root`.

    Example:
        >>> import optjax
        >>> class SquareRoot(optjax.Problem):
        ...     of: float
        ...     def optimality_residual(self, x):
        ...         return x**2 - self.of
        ...     def value(self, x):
        ...         return self.optimality_residual(x) ** 2
        >>> print(SquareRoot(4.0).value(2.0))
        0.0
    """

    iterates_are_feasible = True  # so that ending well above the first value means divergence
    has_one_solution = True  # if not, optimality does not say how the answer moves, and the steps are differentiated

    def value(self, x: PyTree) -> Array:
        """The objective.

        Args:
            x: the point, a pytree like the solution.

        Returns:
            A number, which is `inf` outside a set that is part of the objective.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define value")

    def optimality_residual(self, x: PyTree) -> PyTree:
        """A pytree with as many entries as `x`, which vanishes at a solution and only there."""
        raise NotImplementedError(f"{type(self).__name__} does not define optimality_residual")

    def value_inside(self, x: PyTree) -> Array:
        """The objective at an iterate, whose membership of the sets need not be tested."""
        return self.value(x)

    def x_template(self) -> PyTree | None:
        """The shapes and dtypes of `x`, where the data fix them."""
        return None

    def _split(self) -> Splitting:
        raise CannotSplit

    def _analyse(self, x: PyTree) -> Analysis:
        with contextlib.suppress(CannotSplit):
            return Analysis(self._split())
        return Analysis()

    @property
    def analysis(self) -> Any:
        """The problem's terms, sorted as solvers take them. `solve` works this out once."""
        return vars(self).get("_analysis") or self._analyse(self.x_template())

    def analysed(self, x: PyTree, analysis: Analysis | None = None) -> Self:
        """The problem with its `analysis` for points like `x` attached. A JAX transformation drops it."""
        return self._replace(_analysis=analysis or vars(self).get("_analysis") or self._analyse(x))

    def in_standard_form(self) -> "Problem":
        """The same problem as the default solver takes it."""
        return self

    def informed_by(self, evidence_at: EvidenceAt) -> Self:
        """The problem, with what a solver hands over to its certificate. A JAX transformation drops that."""
        return self._replace(_evidence_at=evidence_at)

    def evidence_at(self, state: Any) -> Evidence:
        """What that solver has already computed at `state`."""
        return vars(self).get("_evidence_at", no_evidence)(state)

    def stopping_test(self, start: Any) -> StoppingTest:
        """`test(state, tol, last) -> Report`, for a solve that begins in the state `start`."""
        return RootCertificate(self, start.x)

    def solution_tangents(self, x: PyTree, dual: PyTree, change: Any) -> tuple[PyTree, PyTree, Array]:
        """How the solution, its multipliers and the optimal value move when the problem moves by `change`."""
        move = root_tangents(self, change, x)
        return move, None, partial_jvp(lambda pair: pair[0].value_inside(pair[1]), (self, x), (change, move))

    def trace_callables(self, x: PyTree) -> Any:
        """Call everything that a solve would call, so that it can be traced."""
        return self.value(x), self.optimality_residual(x)

    def solution_fields(self, x: PyTree, multipliers: PyTree) -> dict[str, PyTree]:
        """The fields of the `Solution` that differ from what the solver worked with."""
        return {"dual": None}

    def initial_point(self, x0: PyTree) -> PyTree:
        """`x0` as clean arrays. Where the data fix the shape, `None` is zeros and a plain number fills it."""
        template = self.x_template()
        is_default = x0 is None
        if template is not None and (is_default or type(x0) in (int, float)):
            xp: Any = np if is_eager() else jnp  # which needs no compiling
            x0 = tree.tmap(lambda leaf: xp.full(leaf.shape, x0 or 0, leaf.dtype), template)
            x0 = jax.device_put(x0, may_alias=True) if xp is np else x0
        elif is_default:
            raise ValueError("x0 is needed: this problem has no data that fix the shape of x")
        x0 = as_point(x0, "x0", finite=not is_default)
        if tree.size(x0) == 0:
            raise ValueError("x0 is empty")
        if tree.epsilon(x0) > jnp.finfo(jnp.float32).eps:
            raise TypeError("x0 is in half precision, too coarse to judge convergence: use float32 or float64")
        # Dropping weak types keeps the dtypes of a solver's state the same from step to step.
        return tree.tmap(lambda leaf: leaf.astype(leaf.dtype) if jax.typeof(leaf).weak_type else leaf, x0)


def value_at_state(problem: Problem, state: Any) -> Array:
    """The objective at a solver's state, which the built-in ones keep."""
    return state.value if hasattr(state, "cached_products") else problem.value_inside(state.x)


def feature_names_of(problem: Problem) -> tuple[Any, ...] | None:
    return getattr(getattr(problem, "f", None), "feature_names", None)


def multipliers_of(state: Any) -> PyTree:
    """The multipliers in a solver's state, one array for each coupled term of the splitting."""
    return getattr(state, "multipliers", None)


def captured(problem: Problem, solver: Any, x0: PyTree) -> tuple[tuple[Any, Any, PyTree], Outside | None]:
    """The arguments with users' callables traced, and what the problem's own classes read from outside."""
    call = lambda parts: parts[0].trace_callables(parts[1])
    with jax.default_matmul_precision("highest"):  # as for the rest of a solve
        (problem, _), outside = capture((problem, x0), call)
        (solver, _), _ = capture((solver, x0), call)
    return (problem, solver, x0), outside
