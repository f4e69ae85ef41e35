"""Minimise `f(x) + g(x)` under linear equations and inequalities."""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, static
from optjax.core.tracing.capture import has_user_code
from optjax.functions import Function, Zero
from optjax.linops.base import as_vector_for
from optjax.linops.convert import as_limited_rows, has_no_rows
from optjax.linops.patterned import with_patterns
from optjax.optimality.program.form import Program
from optjax.optimality.program.rows import Rows
from optjax.optimality.splitting import Splitting, split
from optjax.problems.base import Analysis
from optjax.problems.composite import Composite
from optjax.problems.coupled import CoupledProblem
from optjax.sets import Box


class LinearConstraint(Rows):
    """`A x = limit` or `A x ≤ limit`, on `x` as one vector."""

    limit: Array
    equality: bool = static()

    is_one_sided = True

    def outer_function(self) -> Function:
        return Box._unflatten((), (self.limit if self.equality else -jnp.inf, self.limit))

    def linear_limits(self, x: PyTree) -> list[tuple[Any, Any, Any]]:
        as_vector_for(self, self.A, x)
        return [(self.A, self.limit if self.equality else -jnp.inf, self.limit)]

    @property
    def row_count(self) -> int:
        return self.A.shape[0]


class _NoConstraint(LinearConstraint):
    """A block with no rows. One row of zeros stands in for it, so that no solver meets an empty array."""

    row_count = 0


def _as_constraint(name: str, pair: Any, matrix: str, limit: str) -> LinearConstraint | None:
    if pair is None:
        return None
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"{name} must be a pair ({matrix}, {limit}), got {type(pair).__name__}")
    kind = _NoConstraint if has_no_rows(pair[0]) else LinearConstraint
    return kind(*as_limited_rows(pair[0], pair[1], (matrix, limit), name == "eq"), name == "eq")


class Constrained(CoupledProblem):
    """A problem under linear equations and inequalities. The matrices see `x` as one vector.

        min_x f(x) + g(x)    subject to Ax = b,  Gx ≤ h

    The solution's `dual` holds the multipliers of `f + g + y·(Ax - b) + z·(Gx - h)`: `y` or `z` if only one kind of
    constraint is given, and `(y, z)` if both are.

    Args:
        f: the loss, which may be any JAX function, or None.
        g: a penalty or a set; by default none.
        eq: the pair `(A, b)`; by default no equations.
        ineq: the pair `(G, h)`; by default no inequalities. One of the two must be given.

    Example:
        >>> import optjax
        >>> from optjax import prox
        >>> problem = optjax.Constrained(prox.SquaredL2(), eq=([[1.0, 1.0]], [2.0]))
        >>> solution = optjax.solve(problem)
        >>> print(solution.x.round(2), solution.dual.round(2))
        [1. 1.] [-1.]
    """

    objective: Composite
    eq: LinearConstraint | None
    ineq: LinearConstraint | None
    f = property(lambda self: self.objective.f)
    g = property(lambda self: self.objective.g)

    def __init__(self, f: Any, g: Function | None = None, *, eq: Any = None, ineq: Any = None) -> None:
        if eq is None and ineq is None:
            raise ValueError("Constrained needs eq=(A, b) or ineq=(G, h); with neither, use Composite")
        self.objective = Composite(Zero() if f is None else f, g)
        self.eq, self.ineq = _as_constraint("eq", eq, "A", "b"), _as_constraint("ineq", ineq, "G", "h")
        if self.eq and self.ineq and self.eq.A.shape[1] != self.ineq.A.shape[1]:
            raise ValueError(
                f"A has shape {self.eq.A.shape} and G has shape {self.ineq.A.shape}: their columns must match"
            )
        if self.is_program:
            self.objective, self.eq, self.ineq = with_patterns((self.objective, self.eq, self.ineq))

    @property
    def is_program(self) -> bool:
        """Whether it is a quadratic or a linear program."""
        return Program.of(self.f, self.g, self._constraints, None) is not None

    @property
    def _constraints(self) -> tuple[LinearConstraint, ...]:
        return tuple(constraint for constraint in (self.eq, self.ineq) if constraint is not None)

    def value(self, x: PyTree) -> Array:
        """`f(x) + g(x)`, whether or not `x` meets the linear constraints."""
        return self.objective.value(x)

    def value_inside(self, x: PyTree) -> Array:
        return self.objective.value_inside(x)

    def x_template(self) -> PyTree:
        template, op = self.objective.x_template(), self._constraints[0].A
        return jax.ShapeDtypeStruct(op.shape[1:], op.dtype) if template is None else template

    def trace_callables(self, x: PyTree) -> Any:
        return self.objective.trace_callables(x), [c.linear_map(x) for c in self._constraints if has_user_code(c)]

    def _split(self) -> Splitting:
        return split(self.f, self.g, self._constraints)

    def _analyse(self, x: PyTree) -> Analysis:
        return super()._analyse(x)._replace(program=Program.of(self.f, self.g, self._constraints, x))

    def __repr__(self) -> str:
        kinds = {"equations": self.eq, "inequalities": self.ineq}
        counts = [f"{rows.row_count} {kind}" for kind, rows in kinds.items() if rows is not None]
        return f"Constrained(f={self.f!r}, g={self.g!r}, {', '.join(counts)})"

    def solution_fields(self, x: PyTree, multipliers: PyTree) -> dict[str, PyTree]:
        pairs = zip(self._constraints, multipliers[-len(self._constraints) :], strict=True)
        own = tuple(y[: constraint.row_count] for constraint, y in pairs)
        return {"dual": own[0] if len(own) == 1 else own}
