"""Minimise `f(x) + g(x)` under linear equations and inequalities."""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, static, tree
from optjax.core.checks import as_inexact, as_parameter, as_vector
from optjax.core.tracing.capture import has_user_code
from optjax.functions import Function, Zero
from optjax.linops import LinearOperator, as_operator
from optjax.linops.base import as_vector_for
from optjax.optimality.splitting import Splitting, split
from optjax.problems.composite import Composite
from optjax.problems.coupled import CoupledProblem
from optjax.sets import Box


class LinearConstraint(Function):
    """`A x = limit` or `A x ≤ limit`, on `x` as one vector."""

    A: LinearOperator
    limit: Array
    equality: bool = static()

    smooth = False

    def value_inside(self, x: PyTree) -> Array:
        return jnp.zeros((), tree.real_dtype(x))

    def linear_map(self, x: PyTree) -> Array:
        return tree.cast_like(self.A.apply(as_vector_for(self, self.A, x)[0]), tree.ravel(x)[0])

    def outer_function(self) -> Function:
        return Box._unflatten((), (self.limit if self.equality else -jnp.inf, self.limit))

    def linear_adjoint(self, y: PyTree, x: PyTree) -> PyTree:
        return tree.ravel(x)[1](self.A.adjoint(y))


def _as_constraint(name: str, pair: Any, matrix: str, limit: str) -> LinearConstraint | None:
    if pair is None:
        return None
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"{name} must be a pair ({matrix}, {limit}), got {type(pair).__name__}")
    op = as_operator(pair[0], name=matrix)
    values = as_inexact(limit, pair[1])
    finite = values if name == "eq" else 0 * (values > 0)
    shaped = as_vector(limit, finite, op.shape[0], f"{matrix} of shape {op.shape}")
    # An inequality with an infinite limit is no constraint.
    limits = shaped if name == "eq" else as_parameter(limit, values, "real").reshape(-1)
    return LinearConstraint(op, limits, name == "eq")


class Constrained(CoupledProblem):
    """Minimise `f(x) + g(x)` subject to `A x = b` and `G x ≤ h`, given as `eq=(A, b)` and `ineq=(G, h)`.

    `Solution.dual` holds the multipliers of `f + g + y·(Ax - b) + z·(Gx - h)`: `y` or `z` if only one kind
    of constraint is given, and `(y, z)` if both are. `f` may be None. The matrices see `x` as one vector.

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

    def __repr__(self) -> str:
        kinds = {"equations": self.eq, "inequalities": self.ineq}
        counts = [f"{rows.A.shape[0]} {kind}" for kind, rows in kinds.items() if rows is not None]
        return f"Constrained(f={self.f!r}, g={self.g!r}, {', '.join(counts)})"

    def solution_fields(self, x: PyTree, multipliers: PyTree) -> dict[str, PyTree]:
        own = multipliers[-len(self._constraints) :]
        return {"dual": own[0] if len(own) == 1 else own}
