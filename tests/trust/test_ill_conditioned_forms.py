"""Columns that nearly cancel may sit in a constraint, under a norm, or beside others that a penalty holds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import Composite, Constrained, Split, linops, losses, prox, sets, solvers
from tests.support.tools import assert_close, mostly_thorough
from tests.support.twins import EPS, assert_no_false_claim, stored, twin_draw

pytestmark = pytest.mark.usefixtures("float32")
N, P = 100, 8
LAST = np.eye(P)[4:]  # the columns that take no part
ON_LAST = 0.05 * LAST.sum(0)
ON_RESIDUALS = np.r_[np.zeros(P), np.ones(N)]


def misfit(norm, A, y):
    return prox.Composed(prox.Translated(norm, y), A)


def residuals(A, y):
    return jnp.hstack([A, -np.eye(N)]), y


def deviations(A, y, units=1.0):
    """Rows that keep a slack variable above the magnitude of each residual."""
    rows, limits = jnp.block([[A, -np.eye(N)], [-A, -np.eye(N)]]), jnp.r_[y, -y]
    return (units * rows.T).T, units * limits


def plane_in_box():
    return sets.BoxHyperplane(-1e9, 1e9, ON_LAST, 0)


def standard_form(A, y):
    costs = prox.Linear(np.r_[np.zeros(2 * P), np.ones(2 * N)])
    return Constrained(costs, sets.NonNegative(), eq=(jnp.hstack([A, -A, np.eye(N), -np.eye(N)]), y))


UNITS = 2.0 ** np.random.default_rng(0).integers(-10, 10, 2 * N)
FORMS = {
    "split": lambda A, y: Split(losses.LeastSquares(A, y), prox.L1(ON_LAST)),
    "split, data in A": lambda A, y: Split(None, prox.L1(), A, c=y),
    "split, sparse data in A": lambda A, y: Split(prox.L1(ON_LAST), losses.Logistic(np.eye(N), y > 0), stored(A)),
    "split, data in g": lambda A, y: Split(prox.L1(ON_LAST), losses.LeastSquares(A, y), c=np.ones(P)),
    "split, two matrices": lambda A, y: Split(losses.LeastSquares(A, y), prox.L1(0.05), LAST, -np.eye(4)),
    "squared norm": lambda A, y: Composite(misfit(prox.SquaredL2(), A, y)),
    "norm": lambda A, y: Composite(misfit(prox.L2(), A, y), prox.L1(ON_LAST)),
    "largest residual": lambda A, y: Composite(misfit(prox.Linf(), A, y)),
    "complex norm": lambda A, y: Composite(misfit(prox.L2(), 1j * A, (1 + 1j) * y)),
    "quadratic program": lambda A, y: Constrained(losses.Quadratic(np.diag(ON_RESIDUALS)), eq=residuals(A, y)),
    "linear program": lambda A, y: Constrained(prox.Linear(ON_RESIDUALS), ineq=deviations(A, y)),
    "rows in many units": lambda A, y: Constrained(prox.Linear(ON_RESIDUALS), ineq=deviations(A, y, UNITS)),
    "standard form": standard_form,
    "polyhedron": lambda A, y: Composite(prox.Linear(ON_RESIDUALS), sets.Polyhedron(*deviations(A, y))),
    "beside a plane": lambda A, y: Constrained(losses.Huber(A, y), plane_in_box(), ineq=(LAST, np.ones(4))),
    "beside two sets": lambda A, y: Composite(losses.Huber(A, y), sets.Box(-1e9, 1e9) + sets.Affine(LAST[:2], [0, 1])),
    "affine set": lambda A, y: Composite(prox.SquaredL2(ON_RESIDUALS), sets.Affine(*residuals(A, y))),
}
STARTS = dict.fromkeys(["squared norm", "norm", "largest residual"], np.zeros(P)) | {"complex norm": np.zeros(P, "F")}


@pytest.mark.parametrize("name", mostly_thorough(FORMS, "split, data in A"))
def test_no_form_of_a_problem_hides_them(name, rng):
    fit = jax.jit(lambda A, y: optjax.solve(FORMS[name](A, y), STARTS.get(name)))
    assert_no_false_claim(fit, [twin_draw(rng, roundings, (N, P)) for roundings in (5, 10, 20, 30)])
    for _ in range(3):
        A, _, y = twin_draw(rng, 0, (N, P))
        assert fit(A, y).converged


@pytest.mark.thorough
def test_an_eager_program_on_years_and_their_squares_is_solved(rng):
    A, _, noise = twin_draw(rng, 1e6, (N, P))
    year = rng.integers(2000, 2020, N)
    y = (year - 2010) ** 2 / 30 + noise
    columns = lambda year: np.column_stack([A[:, 3:], np.ones(N), year, year**2])
    solution, best = (optjax.solve(FORMS["linear program"](columns(t), y)) for t in (year, year - 2010))
    assert best.converged
    assert_close(solution.value, best.value, 1e-3)


@pytest.mark.thorough
def test_nor_does_a_bound_that_the_solver_has_followed_them_to(rng):
    def draw():
        A = rng.standard_normal((N, P))
        twinned = np.column_stack([A[:, :3], A[:, :3] @ rng.standard_normal(3) + 3e-9 * A[:, 3], A[:, 4:]])
        return twinned, A, A[:, 0] + A[:, 3] + rng.standard_normal(N)

    with jax.enable_x64(True):
        assert_no_false_claim(jax.jit(lambda A, y: optjax.solve(standard_form(A, y))), [draw() for _ in range(16)])


def two_sets(rng, roundings):
    """A draw in which the last four columns nearly cancel too."""
    A, apart, y = twin_draw(rng, 10, (200, P))
    mix = A[:, 4:7] @ (1 + rng.random(3))
    noise = rng.standard_normal(200)
    A[:, 7] = apart[:, 7] = mix + roundings * EPS * np.std(mix) * noise
    return A, apart, y + A[:, 4:].sum(1) + noise


FLOORS = np.where(LAST.sum(0), 0, -np.inf)
BY_PRODUCTS = linops.MatrixFree(lambda x: -x[4:], (4, P), np.float32)
HOLDS = {
    "penalty": lambda A, y: Composite(losses.Huber(A, y), prox.L1(ON_LAST)),
    "signs": lambda A, y: Composite(losses.LeastSquares(A, y), sets.Box(FLOORS)),
    "signs, sparse": lambda A, y: Composite(losses.LeastSquares(stored(A), y), sets.Box(FLOORS)),
    "inequalities": lambda A, y: Constrained(losses.LeastSquares(A, y), ineq=(-LAST, np.zeros(4))),
    "inequalities, by products": lambda A, y: Constrained(losses.LeastSquares(A, y), ineq=(BY_PRODUCTS, np.zeros(4))),
    "an equation": lambda A, y: Constrained(losses.LeastSquares(A, y), eq=(LAST[:1], [0.0])),
}


@pytest.mark.parametrize("name", mostly_thorough(HOLDS, "penalty"))
def test_nor_do_others_that_cancel_and_are_held(name, rng):
    fit = jax.jit(lambda A, y: optjax.solve(HOLDS[name](A, y)))
    assert_no_false_claim(fit, [two_sets(rng, roundings) for roundings in (0, 0, 5, 10, 10, 20)])


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [solvers.InteriorPoint, solvers.ADMM])
def test_columns_that_a_constraint_holds_are_no_obstacle(solver, rng):
    rows = {"eq": (np.eye(P)[3:4], [0.0])}, {"ineq": (np.r_[np.eye(P), -np.eye(P)], np.full(2 * P, 0.5))}
    for given in rows:
        problem = lambda A, y, given=given: Constrained(losses.LeastSquares(A, y), **given)
        fit = jax.jit(lambda A, y, problem=problem: optjax.solve(problem(A, y), solver=solver()))
        for roundings in 5, 20, 100:
            A, _, y = twin_draw(rng, roundings, (N, P))
            assert fit(A, y).converged
