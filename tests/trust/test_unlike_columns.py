"""A step that entries share can be far too short for one of them. That entry must not then pass as solved."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from bench.trust.tally import last_point
from optjax import losses, prox, sets, solvers
from tests.support.tools import mostly_thorough, promise

rng = np.random.default_rng(0)
A = rng.standard_normal((40, 8))
Y = A @ rng.uniform(1, 2, 8) + 0.5 * rng.standard_normal(40)
E = rng.standard_normal((2, 8))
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
        w.value = np.asarray(last_point(solution), float) * columns / unit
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


# Terms that tie the entries together, for columns of lengths c, and the same in CVXPY's terms of `w = c·x`.
TIES = {
    "norm": (lambda c: prox.L2(0.05 * c.min()), lambda w, c: (0.05 * cp.norm(cp.multiply(c.min() / c, w)), [])),
    "variation": (
        lambda c: prox.TV1D(0.05 * c.min()),
        lambda w, c: (0.05 * cp.norm1(cp.diff(cp.multiply(c.min() / c, w))), []),
    ),
    "plane": (lambda c: sets.Hyperplane(E[0] * c, 1.0), lambda w, c: (0, [E[0] @ w == 1])),
    "planes": (lambda c: sets.Affine(E * c, jnp.ones(2)), lambda w, c: (0, [E @ w == 1])),
}
LABELS = Y + 4 * rng.standard_normal(40) > 0
FITS = {
    "absolute": (lambda A: losses.Absolute(A, Y), lambda z: cp.norm1(z - Y) / len(Y)),
    "logistic": (
        lambda A: losses.Logistic(A, LABELS),
        lambda z: cp.sum(cp.logistic(cp.multiply(1 - 2.0 * LABELS, z))) / len(Y),
    ),
}


@pytest.mark.parametrize(("fit", "tie"), mostly_thorough(list(itertools.product(FITS, TIES)), ("logistic", "norm")))
def test_no_term_that_ties_unlike_entries_makes_a_claim_false(fit, tie, dtype):
    (loss, loss_model), (term, term_model) = FITS[fit], TIES[tie]
    solve = jax.jit(lambda c: optjax.minimize(loss(A * c), jnp.zeros(8), term(c), max_steps=1000))
    for last in (1.0, 0.03, 1e-2, 1e-4, 1e-6, 1e-8, 1e-18, 1e6, 1e10):
        columns, w = np.append(np.ones(7), last), cp.Variable(8)
        penalty, constraints = term_model(w, columns)
        objective = loss_model(A @ w) + penalty
        problem = cp.Problem(cp.Minimize(objective), constraints)
        optimum = problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        solution = solve(columns)
        w.value = np.asarray(last_point(solution), float) * columns
        excess = objective.value - optimum
        assert solution.gap >= excess - 1e-8, last
        assert excess <= promise(dtype) * optimum if solution.converged else last != 1, last


@pytest.mark.parametrize("radius", [1e5, 1e8])
def test_a_wide_set_does_not_make_the_objective_zero_to_frank_wolfe(radius, float32):
    best = np.linalg.lstsq(A, Y)[0]
    solve = jax.jit(lambda f, g: optjax.minimize(f, jnp.zeros(8), g, solver=solvers.FrankWolfe(), max_steps=200))
    for f in (losses.LeastSquares(A, Y), losses.Quadratic(A.T @ A, -A.T @ Y)):
        solution = solve(f, sets.L2Ball(radius))
        assert not solution.converged or f(solution.x) - f(best) <= promise(np.float32) * abs(f(best))
