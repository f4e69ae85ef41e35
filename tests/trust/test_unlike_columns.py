"""A splitting's steps can be far too short for one entry. That entry must not then pass as solved."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import losses, sets, solvers
from tests.support.tools import mostly_thorough, promise

rng = np.random.default_rng(0)
A = rng.standard_normal((40, 8))
Y = A @ rng.uniform(1, 2, 8) + 0.5 * rng.standard_normal(40)
LAST_COLUMNS = (1.0, 1e-2, 1e-4, 1e-6, 1e-8, 1e-12, 1e-20, 1e-23, 1e6)

# Each loss, its value from the residuals, and the power with which that follows the units of y.
LOSSES = {
    "absolute": (losses.Absolute, lambda r: cp.norm1(r) / len(Y), 1),
    "squares": (losses.LeastSquares, lambda r: cp.sum_squares(r) / (2 * len(Y)), 2),
    "callable": (lambda A, y: lambda x: jnp.mean((A @ x - y) ** 2), lambda r: cp.sum_squares(r) / len(Y), 2),
}
# None of them is active at the solution.
LIMITS = {
    "orthant": lambda f, size: optjax.Composite(f, sets.NonNegative()),
    "ball": lambda f, size: optjax.Composite(f, sets.L2Ball(10 * size)),
    "rows": lambda f, size: optjax.Constrained(f, ineq=(-jnp.eye(8), jnp.zeros(8))),
}
METHODS = {"ADMM": solvers.ADMM(), "PrimalDual": solvers.PrimalDual()}
CASES = [case for case in itertools.product(LOSSES, LIMITS, METHODS) if case[::2] != ("callable", "ADMM")]


def judged(loss, limit, method):
    """The units of each case and whether it converged, once its status and gap have been held against CVXPY."""
    build, model, power = LOSSES[loss]
    w = cp.Variable(8)
    objective = model(A @ w - Y)
    optimum = cp.Problem(cp.Minimize(objective)).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)

    @jax.jit
    def solve(A, y, size):
        return optjax.solve(LIMITS[limit](build(A, y), size), jnp.zeros(8), solver=METHODS[method], max_steps=3000)

    for last, others, unit in itertools.product(LAST_COLUMNS, (1.0, 1e-8, 1e8), (1.0, 1e-8)):
        columns = others * np.append(np.ones(7), last)
        if columns.min() * unit < 1e-36:  # the slope itself would underflow
            continue
        solution = solve(A * columns, Y * unit, unit / columns.min())
        w.value = np.asarray(solution.x, float) * columns / unit
        excess = objective.value / optimum - 1
        assert not float(solution.gap) / unit**power / optimum < excess - 1e-6, (last, others, unit)
        assert excess <= promise(np.float32) or not solution.converged, (last, others, unit)
        yield (last, others, unit), bool(solution.converged)


@pytest.mark.parametrize(("loss", "limit", "method"), mostly_thorough(CASES, ("squares", "ball", "ADMM")))
def test_no_short_column_makes_a_claim_false(loss, limit, method, float32):
    assert dict(judged(loss, limit, method))[1, 1, 1]


@pytest.mark.thorough
def test_bounds_leave_admm_indifferent_to_the_units_of_a_column(float32):
    for (last, others, unit), converged in judged("absolute", "orthant", "ADMM"):
        assert converged or last * others < 1e-12, (last, others, unit)
