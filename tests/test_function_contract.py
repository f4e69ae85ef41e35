"""What every loss, penalty and set must do."""

import functools
import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import losses, prox, sets, testing
from optjax.core.module import modules_in
from tests.support.function_list import FUNCTIONS, LOSSES, SETS, formula_of
from tests.support.tools import assert_close, assert_derivatives, assert_solved, cvx_minimum, over, regression

STEP = 0.7
# Second forms of a listed class, for which a whole solve would show nothing new.
REPEATS = {
    "PerLeaf",
    "scaled",
    "L1",
    "GroupL1-rows",
    "Nuclear-wide",
    "Hyperplane-sum",
    "Box-unbounded",
    "Box+Hyperplane",
}
# The default run solves with these, one for each way through the stopping test, and spares those that compile longest.
PENALTIES_SOLVED = {"Custom", "L2", "ElasticNet", "Simplex"}
LOSSES_SOLVED = {"Logistic", "FiniteSum"}
DIFFERENTIATED = {"L1", "GroupL1", "Nuclear", "TV1D", "Box", "L1Ball", "PSD"} | PENALTIES_SOLVED | LOSSES_SOLVED
SLOW_TO_COMPILE = {"OverlappingGroupL1", "Polyhedron", "Transport", "L1+TV1D", "Box+Hyperplane"}
WITH_PROX = [entry for entry in FUNCTIONS if entry.make(1.0).has_prox]
CONVEX = [entry for entry in WITH_PROX if entry.convex]


def compiles_quickly(entry):
    return entry.name not in SLOW_TO_COMPILE


def points(entry, count=12):
    """Points of growing size, so that they fall on both sides of every threshold."""
    rng = np.random.default_rng(0)
    return np.array([size * rng.standard_normal(entry.shape) for size in np.geomspace(0.1, 3, count)])


def awkward_points(entry):
    """Zero, ties, a zero group, repeated and zero singular values, and thresholds met exactly."""
    ones = np.ones(entry.shape)
    spike = np.eye(1, ones.size).reshape(entry.shape)
    identity = np.eye(*entry.shape) if ones.ndim == 2 else np.array([1.0, 0, -1, 2, 0, 1])
    return np.array([0 * ones, ones, -ones, spike, STEP * spike, STEP * ones, identity, STEP * identity, 3 * identity])


@jax.jit
def proxes(f, xs, step=STEP):
    return jax.vmap(lambda x: f.prox(x, step))(xs)


@jax.jit
def values(f, xs):
    return jax.vmap(f)(xs)


def cvx_prox(entry, point, steps=STEP):
    x = cp.Variable(entry.shape, complex=np.iscomplexobj(point))
    objective, constraints = formula_of(entry, x)
    cvx_minimum(
        objective + cp.sum_squares(cp.multiply(x - point, np.ones(entry.shape) / np.sqrt(2 * steps))), constraints
    )
    return x.value


def assert_near(actual, expected, tol=2e-5):
    np.testing.assert_allclose(actual, expected, rtol=tol, atol=tol)


def test_every_public_function_is_listed():
    listed = {type(part).__name__ for entry in FUNCTIONS for part in itertools.islice(modules_in(entry.make(1.0)), 1)}
    assert {*losses.__all__, *prox.__all__, *sets.__all__} - listed == {"Set", "SampleLoss"}


@over(FUNCTIONS, lambda entry: entry.convex, by_default=compiles_quickly)
def test_value_matches_the_formula(entry):
    f, x = entry.make(1.0), cp.Variable(entry.shape)
    objective, constraints = formula_of(entry, x)
    xs = points(entry)
    for batch in [xs, np.asarray(proxes(f, xs))] if f.has_prox else [xs]:
        for x.value, value in zip(batch, values(f, batch), strict=True):
            inside = all(np.max(constraint.violation()) <= 1e-9 for constraint in constraints)
            with np.errstate(all="ignore"):
                expected = getattr(objective, "value", 0) if inside else np.inf
            if entry.name == "LogDet" and np.linalg.eigvalsh(x.value + x.value.T)[0] <= 0:
                expected = np.inf
            assert_near(value, np.inf if np.isnan(expected) else expected, 1e-7)


@over(CONVEX)
def test_prox_matches_cvxpy(entry, dtype):
    xs = points(entry)
    results = proxes(entry.make(1.0), xs)
    assert results.dtype == dtype
    for index in (0, 7, 11):
        assert_near(results[index], cvx_prox(entry, xs[index]), 1e-4 if dtype == "float32" else 2e-5)


@over(WITH_PROX, lambda entry: not entry.convex and entry.formula)
@pytest.mark.parametrize("step", [STEP, 2.9, 6.0])
def test_nonconvex_prox_matches_brute_force(entry, step):
    f, xs, grid = entry.make(1.0), 2 * points(entry), np.arange(-20_000, 20_001) / 1000
    cost = lambda p, x: entry.formula(np.abs(p)) + (p - x) ** 2 / (2 * step)
    assert (cost(np.asarray(proxes(f, xs, step)), xs) <= cost(grid, xs[..., None]).min(-1) + 1e-12).all()
    assert_near(values(f, xs), entry.formula(np.abs(xs)).sum(1), 1e-12)


@over(CONVEX, lambda entry: entry.make(1.0).takes_entry_steps)
def test_a_step_for_each_entry(entry):
    steps = np.geomspace(0.05, 4, np.prod(entry.shape)).reshape(entry.shape)
    xs = points(entry)
    results = proxes(entry.make(1.0), xs, steps)
    for index in (5, 10):
        pair = np.array([results[index], cvx_prox(entry, xs[index], steps)])
        assert_near(*pair, 1e-4)  # as near as CVXPY gets; the objective tells more finely
        ours, theirs = values(entry.make(1.0), pair) + ((pair - xs[index]) ** 2 / (2 * steps)).reshape(2, -1).sum(1)
        assert ours <= theirs + 1e-9 and np.isfinite(ours)


@over(WITH_PROX, lambda entry: not entry.make(1.0).takes_entry_steps)
def test_other_functions_refuse_a_step_for_each_entry(entry):
    with pytest.raises(ValueError, match="needs a scalar step"):
        entry.make(1.0).prox(np.ones(entry.shape), np.ones(entry.shape))


@over(CONVEX, lambda entry: entry.complex, by_default=lambda entry: entry.name in PENALTIES_SOLVED)
def test_complex_input(entry):
    xs = points(entry)
    x = xs[8] + 1j * xs[7]
    assert_near(proxes(entry.make(1.0), x[None])[0], cvx_prox(entry, x), 1e-4)
    assert_derivatives(lambda at: entry.make(at[1]).prox(at[0], STEP), (x, 1.0))


@over(CONVEX)
def test_prox_is_firmly_non_expansive(entry):
    xs = points(entry)
    moves = lambda a: (a[:, None] - a[None]).reshape(len(xs) ** 2, -1)
    dp, dx = moves(np.asarray(proxes(entry.make(1.0), xs))), moves(xs)
    assert (np.sum(dp * dp, 1) <= np.sum(dp * dx, 1) + 1e-10).all()


@over(FUNCTIONS, by_default=compiles_quickly)
def test_it_keeps_the_public_contract(entry):
    """Among much else, Moreau's identity and Fenchel and Young's inequality."""
    testing.check_function(entry.make(1.0), np.ones(entry.shape), tol=1e-9)


@over(SETS)
def test_projections_are_idempotent_and_inside_at_every_scale(entry, dtype):
    f = entry.make(1.0)
    for size in (1e-20, 1e-3, 1, 1e4, 1e20):
        projected = proxes(f, size * points(entry))
        assert (values(f, projected) == 0).all(), size
        for again, once in zip(proxes(f, projected), projected, strict=True):
            assert_close(again, once, 200 * np.finfo(dtype).eps)


@over(WITH_PROX, lambda entry: entry not in LOSSES)
def test_extreme_entries_and_zero_parameters(entry, float32):
    """float32 must agree with float64, which has range to spare."""
    for t, size in [(1.0, 1e20), (1.0, 1e-20), (1e-20, 1e-20), (0.0, 1.0), (0.0, 0.0)]:
        xs = (size * points(entry)).astype("float32").astype(float)
        single = proxes(entry.make(t), xs)
        with jax.enable_x64(True):
            double = np.asarray(proxes(entry.make(t), xs))
        assert np.isfinite(single).all(), (t, size)
        assert np.abs(single - double).max() <= 1e-4 * max(np.abs(double).max(), size), (t, size)


@over(SETS, lambda entry: getattr(entry.make(1.0), "has_lmo", False))
def test_lmo_matches_cvxpy(entry):
    f, x = entry.make(1.0), cp.Variable(entry.shape)
    directions = np.concatenate([points(entry, 3), awkward_points(entry)[:2]])
    vertices = jax.jit(jax.vmap(f.lmo))(directions)
    assert (values(f, vertices) == 0).all()
    for direction, vertex in zip(directions, vertices, strict=True):
        assert_near(np.sum(direction * vertex), cvx_minimum(cp.sum(cp.multiply(direction, x)), entry.formula(x)), 1e-7)


@over(SETS, lambda entry: not getattr(entry.make(1.0), "has_lmo", False))
def test_other_sets_refuse_an_lmo(entry):
    with pytest.raises((TypeError, ValueError), match="unbounded|no closed-form"):
        entry.make(1.0).lmo(np.ones(entry.shape))


def everything(entry, parameters):
    """The prox and the value, as a function of the point, the step and the function's own parameters."""
    xs, step, t = parameters
    f = entry.make(t)
    if not f.has_prox:
        return jax.vmap(f.value_inside)(xs)
    moved = jax.vmap(lambda x: f.prox(x, step))(xs)
    return moved, jax.vmap(f.value_inside)(moved)


@over(FUNCTIONS, by_default=lambda entry: entry.name in DIFFERENTIATED)
def test_derivatives_match_finite_differences(entry):
    assert_derivatives(functools.partial(everything, entry), (points(entry, 6), STEP, 1.0), tol=2e-5)


@over(FUNCTIONS, by_default=lambda entry: entry.name in DIFFERENTIATED)
def test_derivatives_are_finite_at_awkward_points(entry, float32):
    def total(parameters):
        return sum(jnp.sum(jnp.sin(leaf)) for leaf in jax.tree.leaves(everything(entry, parameters)))

    gradient = jax.jit(jax.grad(total))
    xs = awkward_points(entry)
    boundary = proxes(entry.make(1.0), 3 * points(entry, 9)) if entry in WITH_PROX else xs
    for at in [(xs, STEP, 1.0), (np.asarray(boundary, float), STEP, 1.0)] + [(xs, STEP, 0.0)] * entry.degenerate:
        assert all(np.isfinite(leaf).all() for leaf in gradient(at)), at[2]


@over(WITH_PROX, lambda entry: entry.any_tree)
def test_a_pytree_is_one_vector(entry):
    f, xs = entry.make(1.0), points(entry)
    nest = lambda xs: {"a": xs[:, 0], "b": [xs[:, 1:5].reshape(-1, 2, 2), xs[:, 5:]]}
    assert_close(proxes(f, nest(xs)), nest(proxes(f, xs)), 1e-12)


@over(WITH_PROX, lambda entry: entry.any_size)
def test_a_single_element(entry):
    f, grid = entry.make(1.0), np.arange(-3000, 3001)[:, None] / 1000
    result = proxes(f, np.array([[1.7], [-0.4]]))
    costs = values(f, grid)[:, None] + (grid - np.array([1.7, -0.4])) ** 2 / (2 * STEP)
    assert_near(result, grid[np.argmin(costs, axis=0)], 1e-3)


@over(FUNCTIONS, by_default=compiles_quickly)
def test_lowers_for_accelerators(entry, float32):
    fn = jax.jit(jax.grad(lambda at: jax.tree.leaves(everything(entry, at))[0].sum()))
    exported = jax.export.export(fn, platforms=["cuda", "tpu"])((jnp.ones((2, *entry.shape)), STEP, 1.0))
    assert "callback" not in exported.mlir_module()


@over(
    CONVEX,
    lambda entry: entry not in LOSSES and entry.name not in REPEATS,
    by_default=lambda entry: entry.name in PENALTIES_SOLVED,
)
def test_as_a_penalty_with_a_free_intercept(entry):
    """The solve agrees with CVXPY, and has a finite gap if the conjugate is known."""
    size = int(np.prod(entry.shape))
    A, y = regression(30, size)
    g, x, b = entry.make(1.0), cp.Variable(entry.shape), cp.Variable()
    objective, constraints = formula_of(entry, x)
    if len(entry.shape) == 2:
        A, y = A[:, : entry.shape[0]], A[:, -entry.shape[1] :] + y[:, None]
        b = np.ones((30, 1)) @ cp.Variable((1, entry.shape[1]))
    optimum = cvx_minimum(cp.sum_squares(A @ x + b - y) / 60 + 0.3 * objective, constraints)
    solution = optjax.minimize(losses.LeastSquares(A, y, intercept=True), None, prox.PerLeaf((0.3 * g, None)))
    assert_solved(solution, optimum)
    assert np.isfinite(solution.gap) == g.has_conjugate


@over(LOSSES, by_default=lambda entry: entry.name in LOSSES_SOLVED)
def test_as_a_loss_with_an_unpenalised_entry(entry, float32):
    f, x = entry.make(1.0), cp.Variable(entry.shape)
    weights = 0.05 * (np.arange(x.size) > 0).reshape(entry.shape)
    optimum = cvx_minimum(formula_of(entry, x)[0] + cp.sum(cp.multiply(weights, cp.abs(x))))
    solution = optjax.minimize(f, np.eye(3) if entry.name == "LogDet" else np.zeros(entry.shape), prox.L1(weights))
    assert_solved(solution, optimum, "float32")
    assert np.isfinite(solution.gap) == f.outer_function().has_conjugate
