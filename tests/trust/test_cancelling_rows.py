"""Constraints that nearly cancel are not dependent. The reference has orthogonal rows with the same solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import Composite, Constrained, Split, losses, prox, sets, solvers
from tests.support.cancelling import N, both_ways, by_products, moments, set_apart, twins
from tests.support.tools import assert_close, mostly_thorough, quietly
from tests.support.twins import stored

pytestmark = pytest.mark.usefixtures("float32")


def near(target):
    return prox.Translated(prox.SquaredL2(), target)


def all_in_rows(E, b, target):
    rows, limits = both_ways(E, b)
    return Constrained(prox.Linear(abs(target) + 0.1), ineq=(jnp.r_[rows, -np.eye(N)], jnp.r_[limits, np.zeros(N)]))


def in_halves(E, b, target, unit=1):
    return Split(near(unit * target[:100]), near(unit * target[100:]), E[:, :100], E[:, 100:], unit * b)


FORMS = {
    "equations": lambda E, b, t: Constrained(near(t), eq=(E, b)),
    "entropy": lambda E, b, t: Constrained(prox.NegativeEntropy() + prox.Linear(-t), eq=(E, b)),
    "inequalities": lambda E, b, t: Constrained(near(t), ineq=both_ways(E, b)),
    "linear program": lambda E, b, t: Constrained(prox.Linear(abs(t) + 0.1), sets.Box(0, 8), eq=(E, b)),
    "sparse": lambda E, b, t: Constrained(near(t), eq=(stored(E), b)),
    "matrix-free": lambda E, b, t: Constrained(near(t), eq=(by_products(E), b)),
    "affine set": lambda E, b, t: Composite(near(t), sets.Affine(E, b)),
    "callable": lambda E, b, t: Composite(lambda x: jnp.sum((x - t) ** 2), sets.Affine(E, b)),
    "polyhedron": lambda E, b, t: Composite(near(t), sets.Polyhedron(*both_ways(E, b))),
    "beside a plane": lambda E, b, t: Constrained(near(t), sets.Hyperplane(E[0], b[0]), eq=(E[1:], b[1:])),
    "composed": lambda E, b, t: Composite(near(t), prox.Composed(sets.Box(b, b), E)),
    "split": lambda E, b, t: Split(near(t), sets.Box(0, 0), E, c=b),
    "split, a set in g": lambda E, b, t: Split(near(t / 2), sets.Affine(E, b), 2.0, c=0.1),
    "one leaf": lambda E, b, t: Composite(near({"w": t, "c": 0.0}), prox.PerLeaf({"w": sets.Affine(E, b), "c": None})),
    "split, two matrices": in_halves,
    "complex": lambda E, b, t: in_halves(E, b, t, 1j),
}
STARTS = {"one leaf": {"w": np.ones(N), "c": 1.0}, "split, two matrices": np.zeros(100), "complex": np.zeros(100, "F")}


def compiled(form, start=None):
    return jax.jit(lambda *data: optjax.solve(form(*data), np.ones(N) if start is None else start))


def assert_no_false_claim(fit, draws):
    for draw in draws:
        solution, best = fit(*draw), fit(*set_apart(*draw))
        assert best.converged and (not solution.converged or abs(solution.value / best.value - 1) < 2e-3)


@pytest.mark.parametrize("name", mostly_thorough(FORMS, "inequalities"))
def test_no_form_of_a_problem_takes_them_for_dependent_ones(name, rng):
    fit = compiled(FORMS[name], STARTS.get(name))
    assert_no_false_claim(fit, [twins(rng, roundings) for roundings in (5, 10, 20, 100, 1000)])
    for _ in range(3):
        assert fit(*twins(rng, 0)).converged


def test_a_float32_start_can_be_held_against_float64_rows(rng):
    with jax.enable_x64(True):
        E, b, target = (array.astype(float) for array in twins(rng, 5))
        fit = compiled(FORMS["linear program"], np.ones(N, "f"))
        assert jax.eval_shape(fit, E, b, target).x.dtype == np.float32


ON_YEARS = {name: FORMS[name] for name in ("entropy", "linear program", "affine set")} | {"all in rows": all_in_rows}


@pytest.mark.thorough
@pytest.mark.parametrize("name", ON_YEARS)
def test_nor_those_on_a_year_and_its_square(name, rng):
    assert_no_false_claim(compiled(ON_YEARS[name]), [moments(rng, span) for span in (10, 20, 60) * 4])


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["equations", "affine set"])
def test_an_eager_call_solves_them(name, rng):
    E, b, target = moments(rng, 20)
    basis, limits, _ = set_apart(E, b, target)
    with quietly():
        solution = optjax.solve(FORMS[name](E, b, target.astype("f")))
    assert solution.converged
    assert_close(solution.x, target + (limits - basis @ target) @ basis, 1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [solvers.InteriorPoint, solvers.PrimalDual])
def test_margins_whose_sums_disagree_by_rounding_are_no_obstacle(solver, rng):
    E = np.r_[np.kron(np.eye(12), np.ones(12)), np.kron(np.ones(12), np.eye(12))]
    transport = lambda costs, margins: Constrained(prox.Linear(costs), sets.NonNegative(), eq=(E, margins))
    fit = jax.jit(lambda *data: optjax.solve(transport(*data), solver=solver()))
    for _ in range(8):
        assert fit(rng.random(144), rng.dirichlet(np.ones(12), 2).ravel()).converged


@pytest.mark.thorough
def test_nor_are_the_second_differences_of_a_convex_fit(rng):
    t, rows = np.linspace(-1, 1, 100), -np.diff(np.eye(100), 2, axis=0)
    fit = jax.jit(lambda y: optjax.solve(Constrained(losses.LeastSquares(np.eye(100), y), ineq=(rows, np.zeros(98)))))
    for _ in range(8):
        assert fit(t**2 + 0.1 * rng.standard_normal(100)).converged
