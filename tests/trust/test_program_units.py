"""A program's status and gap hold in any units: of the objective (`level`), of x (`unit`) and of the rows (`row`)."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from bench.trust.tally import last_point
from optjax import Status, losses, prox, sets, solvers
from tests.support.tools import mostly_thorough, promise

rng = np.random.default_rng(0)
G, H = np.vstack([rng.uniform(0.2, 1, (3, 4)), -np.eye(4)]), np.append(rng.uniform(1, 2, 3), np.zeros(4))
COST, E, START = -rng.uniform(0.5, 1.5, 4), rng.standard_normal((2, 4)), rng.standard_normal(4)
A, B = rng.standard_normal((9, 4)), 3 * rng.standard_normal(9)
SIZES = (1e-20, 1e-12, 1e-5, 1.0, 1e5, 1e12, 1e20)


def cost(level, unit):
    return prox.Linear(level / unit * COST)


def scaled(matrix, limits, unit, row):
    return row * matrix, row * unit * limits


# Each program in the given units, and in CVXPY's terms with all units 1.
PROGRAMS = {
    "linear program": (
        lambda level, unit, row: optjax.Constrained(cost(level, unit), ineq=scaled(G, H, unit, row)),
        lambda x: (COST @ x, [G @ x <= H]),
    ),
    "linear program with bounds": (
        lambda level, unit, row: optjax.Constrained(
            cost(level, unit), sets.NonNegative(), ineq=scaled(G[:3], H[:3], unit, row)
        ),
        lambda x: (COST @ x, [G @ x <= H]),
    ),
    "basis pursuit": (
        lambda level, unit, row: optjax.Constrained(None, prox.L1(level / unit), eq=scaled(E, B[:2], unit, row)),
        lambda x: (cp.norm1(x), [E @ x == B[:2]]),
    ),
    "cost on a ball": (
        lambda level, unit, row: optjax.Composite(cost(level, unit), sets.L2Ball(unit)),
        lambda x: (COST @ x, [cp.norm(x) <= 1]),
    ),
    "cost on two sets": (
        lambda level, unit, row: optjax.Composite(cost(level, unit), sets.L2Ball(unit) + sets.Box(-unit, 0.55 * unit)),
        lambda x: (COST @ x, [cp.norm(x) <= 1, x <= 0.55]),
    ),
    "absolute loss in a box": (
        lambda level, unit, row: optjax.Composite(
            losses.Absolute(level / unit * A, level * B), sets.Box(-unit / 2, unit / 2)
        ),
        lambda x: (cp.norm1(A @ x - B) / len(B), [cp.abs(x) <= 0.5]),
    ),
}


def squares(level, unit):
    return losses.LeastSquares(jnp.sqrt(level) / unit * A, jnp.sqrt(level) * B)


def under_limits(f, unit, row):
    return optjax.Constrained(f, sets.NonNegative(), ineq=scaled(G[:3], H[:3], unit, row))


def half_box(unit):
    return sets.Box(-unit / 2, unit / 2)


# In some units the curvature of these is unknown or out of range, and they need not converge.
HARDER = {
    "callable cost": (
        lambda level, unit, row: under_limits(lambda x: (level / unit * COST) @ x, unit, row),
        lambda x: (COST @ x, [G @ x <= H]),
    ),
    "callable cost and a constant": (
        lambda level, unit, row: under_limits(lambda x: (level / unit * COST) @ x + level, unit, row),
        lambda x: (COST @ x + 1, [G @ x <= H]),
    ),
    "cost under an equation": (
        lambda level, unit, row: optjax.Constrained(
            cost(level, unit), sets.NonNegative(), eq=scaled(G[:1], H[:1], unit, row)
        ),
        lambda x: (COST @ x, [G[:1] @ x == H[:1], x >= 0]),
    ),
    "squares under limits": (
        lambda level, unit, row: optjax.Constrained(squares(level, unit), ineq=scaled(G, H, unit, row)),
        lambda x: (cp.sum_squares(A @ x - B) / 18, [G @ x <= H]),
    ),
    "squares in a box": (
        lambda level, unit, row: optjax.Composite(squares(level, unit), half_box(unit)),
        lambda x: (cp.sum_squares(A @ x - B) / 18, [cp.abs(x) <= 0.5]),
    ),
    "callable squares in a box": (
        lambda level, unit, row: optjax.Composite(lambda x: level * jnp.sum((A @ (x / unit) - B) ** 2), half_box(unit)),
        lambda x: (cp.sum_squares(A @ x - B), [cp.abs(x) <= 0.5]),
    ),
    "logistic under equations": (
        lambda level, unit, row: optjax.Constrained(
            level * losses.Logistic(A / unit, B > 0), eq=scaled(E, np.zeros(2), unit, row)
        ),
        lambda x: (cp.sum(cp.logistic(-cp.multiply(np.sign(B), A @ x))) / 9, [E @ x == 0]),
    ),
}
METHODS = {"default": None, "PrimalDual": solvers.PrimalDual()}
GRID = list(itertools.product(SIZES, SIZES, (1e-12, 1.0, 1e12), (0, 1)))
DRAWN = [(*10 ** rng.uniform(-20, 20, 3), start) for start in (0, 1, 1e-9) * 400]


def solutions(program, dtype, solver=None, cases=GRID):
    """The traced solve, which has no float64 to fall back on, in all units whose data the dtype holds."""
    solve = jax.jit(lambda x0, *units: optjax.solve(program(*units), x0, solver=solver, max_steps=2000))
    for level, unit, row, start in cases:
        if all(abs(np.log(size)) < 0.9 * np.log(np.finfo(dtype).max) for size in (level / unit, row * unit)):
            yield (level, unit, row), solve(jnp.asarray(start * unit * START, dtype), level, unit, row)


def judged(name, dtype, solver, cases):
    """The units of each case and whether it converged, once its status and gap have been held against CVXPY."""
    program, model = (PROGRAMS | HARDER)[name]
    x = cp.Variable(4)
    objective, constraints = model(x)
    optimum = cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    for units, solution in solutions(program, dtype, solver, cases):
        x.value = np.asarray(last_point(solution), float) / units[1]
        excess = (objective.value - optimum) / abs(optimum)
        assert solution.status != Status.INFEASIBLE, units
        assert not float(solution.gap) / units[0] / abs(optimum) < excess - max(3 * np.finfo(dtype).eps, 1e-8), units
        if solution.converged:
            assert abs(excess) <= promise(dtype), units
            assert max(np.max(constraint.violation()) for constraint in constraints) <= 4 * promise(dtype), units
        yield units, bool(solution.converged)


def check(name, dtype, solver=None):
    for units, converged in judged(name, dtype, solver, GRID):
        if dtype == np.float64 or all(1e-5 <= size <= 1e5 for size in units):
            assert converged, units


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "method"),
    mostly_thorough(
        [(name, method) for name in [*HARDER, "cost on a ball", "absolute loss in a box"] for method in METHODS],
        ("callable cost", "default"),
    ),
)
def test_no_drawn_units_or_start_make_a_claim_false(name, method, float32):
    outcomes = [converged for _, converged in judged(name, np.float32, METHODS[method], DRAWN)]
    assert np.mean(outcomes) > 0.2


def test_a_linear_program_by_first_order_steps(float32):
    """These stop with multipliers that miss the cost by some roundings."""
    check("linear program", np.float32, solvers.PrimalDual())


@pytest.mark.thorough
@pytest.mark.parametrize("name", PROGRAMS)
def test_no_units_make_a_claim_false(name, dtype):
    check(name, dtype)


def test_an_infeasible_program_never_converges(dtype):
    def program(level, unit, row):
        limits = scaled(G[:3], H[:3] / 4, unit, row)
        return optjax.Constrained(prox.L1(level / unit), sets.Box(unit, 2 * unit), ineq=limits)

    for units, solution in solutions(program, dtype):
        assert not solution.converged, units
        if dtype == np.float64 or all(1e-5 <= size <= 1e5 for size in units):
            assert solution.status == Status.INFEASIBLE, units
