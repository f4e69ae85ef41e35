"""A projection onto rows of a matrix is right or refused, also outside a solve. NumPy in float64 is the reference."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import optjax
from optjax import linops, sets
from tests.support.cancelling import N, both_ways, by_products, moments, set_apart, twins
from tests.support.tools import assert_close, mostly_thorough
from tests.support.twins import stored

pytestmark = pytest.mark.usefixtures("float32")

SETS = {
    "dense": sets.Affine,
    "sparse": lambda E, b: sets.Affine(stored(E), b),
    "matrix-free": lambda E, b: sets.Affine(by_products(E), b),
    "equations": lambda E, b: sets.Polyhedron(np.eye(1, E.shape[1]), [100], E, b),
    "inequalities": lambda E, b: sets.Polyhedron(*both_ways(E, b)),
}


def error_of(name):
    """Relative, and NaN for a refusal."""
    project = jax.jit(lambda E, b, target: SETS[name](E, b).project(target))

    def error(E, b, target, independent=slice(None)):
        basis, limits, _ = set_apart(E[independent], b[independent], target)
        nearest = target + (limits - basis @ target) @ basis
        return np.linalg.norm(project(E, b, target) - nearest) / np.linalg.norm(nearest)

    return error


def in_unlike_units(rng, ratio):
    """Three rows that look alike, since the first entry of x is measured in a huge unit."""
    E, inside = rng.standard_normal((3, N)), 1 + rng.random(N)
    units = np.r_[ratio, np.ones(N - 1)]
    return (E * units).astype("f"), (E @ inside).astype("f"), (inside + E[1]) / units


@pytest.mark.parametrize("name", mostly_thorough(SETS, "dense"))
def test_a_traced_projection_is_right_or_nan(name, rng):
    error = error_of(name)
    hard = [moments(rng, span) for span in (10, 20, 60)] + [in_unlike_units(rng, 10**k) for k in (6, 8, 10)]
    assert not any(error(*draw) > 5e-3 for draw in hard)
    assert error(*moments(rng, 1000)) < 1e-3
    assert error(*in_unlike_units(rng, 1e3)) < 1e-3


@pytest.mark.thorough
@pytest.mark.parametrize("name", SETS)
def test_so_is_one_onto_many_rows(name, rng):
    error = error_of(name)
    assert not any(error(*twins(rng, roundings)) > 5e-3 for roundings in (5, 10, 30, 100, 300) * 3)
    assert error(*twins(rng, 10_000)) < 1e-3


def test_nor_is_a_feasible_point_taken_for_the_nearest(rng):
    """Large multipliers round the projection along the set, where no row can show it."""
    error, rows = error_of("dense"), np.array([[1, 1, 1, 1], [1, 1, 1 + 2e-5, 1 - 2e-5]], "f")
    draws = [(rows * rng.uniform(1, 2, 4).astype("f"), np.zeros(2), rng.standard_normal(4)) for _ in range(200)]
    assert not any(error(*draw) > 3e-3 for draw in draws)


def test_nor_is_one_that_lies_deep_in_a_thin_wedge(rng):
    project, errors = jax.jit(lambda G, h, target: sets.Polyhedron(G, h).project(target)), []
    for _ in range(300):
        G, edge = rng.standard_normal((3, 4)), 1 + rng.random(4)
        G[2] = 1e-3 * G[2] - G[0] - G[1]
        G = G.astype("f")
        target = edge + 300 * np.ones(3) @ G
        errors.append(np.linalg.norm(project(G, G @ edge, target) - edge) / np.linalg.norm(edge))
    assert np.nanmax(errors) < 5e-3 and np.isnan(errors).mean() < 0.25


@pytest.mark.thorough
def test_a_polyhedron_that_is_only_a_vertex_is_not_refused(rng):
    project = jax.jit(lambda G, h, target: sets.Polyhedron(G, h).project(target))
    for _ in range(500):
        G, vertex = rng.standard_normal((8, 4), "f"), rng.random(4, "f")
        G[-1] = -rng.random(7, "f") @ G[:-1]
        assert_close(project(G, G @ vertex, 100 * rng.standard_normal(4)), vertex, 2e-2)


@pytest.mark.parametrize("name", mostly_thorough(SETS, "sparse"))
def test_redundant_rows_whose_limits_disagree_by_rounding_do_no_harm(name, rng):
    error = error_of(name)
    for _ in range(40):
        E, inside = rng.standard_normal((40, N)).astype("f"), 1 + rng.random(N, "f")
        E[:6] = abs(E[:6]) / abs(E[:6]).sum(axis=0)
        E[-1] = 1
        assert error(E, E @ inside, inside + 0.3 * rng.standard_normal(N), slice(-1)) < 1e-4


@pytest.mark.parametrize("name", mostly_thorough(SETS, "dense"))
def test_an_eager_projection_names_the_cause(name, rng):
    E, b, target = moments(rng, 20)
    with pytest.raises(ValueError, match="nearly cancel"):
        SETS[name](E, b).project(target)


def test_a_refused_projection_has_no_derivative_and_leaves_other_lanes_alone(rng):
    slope = jax.grad(lambda E, b, target: sets.Affine(E, b).project(target)[0], argnums=2)
    hard, easy = moments(rng, 20), moments(rng, 1000)
    slopes = jax.jit(jax.vmap(slope))(*map(np.stack, zip(hard, easy, strict=True)))
    basis = set_apart(*easy)[0]
    assert np.isnan(slopes[0]).all()
    assert_close(slopes[1], np.eye(N)[0] - basis[:, 0] @ basis, 1e-3)


def test_a_traced_set_that_is_empty_has_no_projection():
    project = jax.jit(lambda b: sets.Affine(np.ones((2, 3)), b).project(np.zeros(3)))
    assert np.isnan(project(jnp.array([3.0, 6.0]))).all()
    assert_close(project(jnp.array([3.0, 3.0])), np.ones(3), 1e-6)


@pytest.mark.parametrize("form", mostly_thorough([np.asarray, scipy.sparse.csr_array], np.asarray))
def test_rows_that_only_look_alike_are_not_called_contradictory(form, rng):
    is_empty = lambda E, b, _: sets.Affine(form(E), b).has_empty_domain()
    assert not any(is_empty(*moments(rng, span)) for span in (20, 40, 60) * 4)
    assert not any(is_empty(*in_unlike_units(rng, 10**k)) for k in (5, 6, 8, 10))
    with jax.enable_x64(True):
        for gap in 1e-12, 1e-11, 1e-10:
            E = rng.standard_normal((3, N))
            E[2] = E[0] - E[1] + gap * E[2]
            assert not is_empty(E, E @ rng.random(N), None)


def test_nor_are_inequalities_that_differ_only_in_their_short_columns(rng):
    E, b, _ = in_unlike_units(rng, 1e12)
    assert sets.Polyhedron(*both_ways(E, b)).contains(np.linalg.lstsq(E.astype(float), b)[0])


@pytest.mark.thorough
def test_a_solve_that_cannot_project_says_why(rng):
    E, b, target = moments(rng, 20)
    with pytest.warns(optjax.ConvergenceWarning, match="nearly cancel"):
        solution = optjax.solve(optjax.Feasibility([sets.Affine(E, b), sets.Box(-9, 9)]), target)
    assert np.isnan(solution.x).all()
    assert_close(solution.state.x, target, 1e-6)


@pytest.mark.thorough
def test_an_eager_projection_reads_a_users_operator_afresh():
    weights = [1.0]
    plane = sets.Affine(linops.MatrixFree(lambda x: weights[0] * x[:1], (1, 2)), [1.0])
    assert_close(plane.project([0.0, 3.0]), [1, 3], 1e-6)
    weights[0] = 2.0
    assert_close(plane.project([0.0, 3.0]), [0.5, 3], 1e-6)
