"""What the contract suite's small inputs do not reach."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import optjax
from optjax import linops, losses, prox, sets
from tests.support.tools import assert_close, assert_derivatives, assert_solved, cvx_minimum, regression


def test_total_variation_meets_its_optimality_conditions_on_hard_signals(rng):
    t = np.linspace(0, 1, 3000)
    noise = rng.standard_normal(3000)
    signals = np.array([noise, np.cumsum(noise), t, t * np.sin(900 * t), np.round(noise), 0 * t, 1e6 + noise])
    solve = jax.jit(jax.vmap(prox.TV1D().prox, (0, None)))
    for weight in (0.01, 1.0, 100.0, 1e9):
        for signal, x in zip(signals, np.asarray(solve(signals, weight)), strict=True):
            dual, jumps = np.cumsum(x - signal), np.diff(x)
            slack = 1e-11 * max(np.abs(signal).max(), 1)
            assert abs(dual[-1]) <= slack and np.abs(dual).max() <= weight + slack
            assert np.abs(dual[:-1] - weight * np.sign(jumps))[np.abs(jumps) > slack].max(initial=0) <= slack


def test_sorted_l1_against_isotonic_regression(rng):
    x, lam = rng.standard_normal(500), np.linspace(3, 0, 500)
    order = np.argsort(-np.abs(x))
    expected = np.maximum(scipy.optimize.isotonic_regression(np.abs(x[order]) - lam / 2, increasing=False).x, 0)
    assert_close(prox.SortedL1(lam).prox(x, 0.5)[order], np.sign(x[order]) * expected, 1e-13)


@pytest.mark.parametrize(
    "labels", [np.arange(24) // 3, np.arange(24) // 12, np.arange(24) % 2, list("abc" * 7 + "zzz")]
)
def test_every_layout_of_groups(labels, rng):
    x, expected = rng.standard_normal(24), np.zeros(24)
    for label in set(labels):
        group = np.array(labels) == label
        expected[group] = x[group] * max(1 - 1.5 / np.linalg.norm(x[group]), 0)
    assert_close(prox.GroupL1(1.5, labels).prox(x), expected, 1e-13)
    codes = np.unique(labels, return_inverse=True)[1]
    assert_close(jax.jit(lambda codes: prox.GroupL1(1.5, codes).prox(x))(codes), expected, 1e-13)


def test_derivatives_of_a_group_prox_with_unequal_steps(rng):
    shrink = lambda at: prox.GroupL1(at[2], np.arange(9) // 3).prox(at[0], at[1])
    assert_derivatives(shrink, (rng.standard_normal(9) * np.repeat([3, 0.01, 2], 3), rng.uniform(0.1, 2, 9), 0.5))


SPECTRAL = [prox.Nuclear(0.5), sets.NuclearBall(1.0), sets.SpectralBall(0.5), sets.PSD(), losses.LogDet()]


@pytest.mark.parametrize("f", SPECTRAL, ids=repr)
def test_spectral_derivatives_are_right_at_repeated_values(f):
    rest = -1.0 if isinstance(f, sets.PSD) else 0.0
    assert_derivatives(jax.vmap(f.prox), np.array([np.eye(4), np.diag([1, 1, rest, rest]), rest * np.eye(4)]))


def test_second_derivatives_of_a_spectral_prox(rng):
    assert_derivatives(jax.grad(lambda x: jnp.sum(jnp.sin(prox.Nuclear(0.8).prox(x)))), rng.standard_normal((4, 3)))


def test_per_leaf_mixes_functions_and_steps():
    g = prox.PerLeaf({"w": prox.L2(1.0), "inner": (sets.NonNegative(), None)})
    x = {"w": jnp.array([3.0, 4.0]), "inner": (jnp.array([-1.0, 1.0]), jnp.array(-2.0))}
    expected = {"w": np.array([2.4, 3.2]), "inner": (np.array([0.0, 1.0]), -2.0)}
    assert_close(g.prox(x, {"w": 1.0, "inner": (np.array([1.0, 2.0]), 5.0)}), expected, 1e-14)


def test_sparse_and_low_rank_projections_are_the_best(rng):
    x, matrix = rng.standard_normal(7), rng.standard_normal((3, 5))
    best = max(itertools.combinations(range(7), 3), key=lambda kept: np.sum(x[list(kept)] ** 2))
    assert_close(sets.Sparse(3).project(x), x * np.isin(np.arange(7), best), 0)
    assert np.count_nonzero(sets.Sparse(3).project(np.ones(7))) == 3
    projected = sets.LowRank(2).project(matrix)
    assert np.linalg.matrix_rank(projected) == 2
    assert_close(np.linalg.norm(projected - matrix), np.linalg.svd(matrix)[1][2], 1e-13)


def test_a_long_simplex_projection_sums_to_one_in_float32(float32, rng):
    x = np.append(1e-6 * rng.random(200_000), 0.5)
    assert abs(np.sum(np.asarray(sets.Simplex().project(x), float)) - 1) < 1e-5


def test_infinite_radii_and_bounds_constrain_nothing():
    x = np.array([[3.0, -1.0], [0.0, 2.0]])
    for kind in (sets.L1Ball, sets.L2Ball, sets.LinfBall, sets.NuclearBall, lambda r: sets.Box(-r, r)):
        moved, slope = jax.jit(jax.value_and_grad(lambda r, kind=kind: jnp.sum((kind(r).project(x) - x) ** 2)))(np.inf)
        assert moved < 1e-28 and slope == 0


@pytest.mark.thorough
def test_an_affine_set_from_a_sparse_matrix(rng):
    A, x = regression(4, 9)[0], rng.standard_normal(9)
    A = np.vstack([A, 1e3 * A[0]])
    assert_close(sets.Affine(scipy.sparse.csr_array(A), A[:, 0]).project(x), sets.Affine(A, A[:, 0]).project(x), 1e-10)


def test_a_sum_with_no_known_prox_is_split_and_never_chained():
    A, y = regression()
    g, x = prox.L1(0.1) + prox.Composed(prox.L1(0.2), linops.Difference(8, 2)), cp.Variable(8)
    with pytest.raises(TypeError, match="no closed-form prox"):
        g.prox(np.ones(8))
    optimum = cvx_minimum(cp.sum_squares(A @ x - y) / 60 + 0.1 * cp.norm1(x) + 0.2 * cp.norm1(cp.diff(x, 2)))
    assert_solved(optjax.minimize(losses.LeastSquares(A, y), None, g), optimum)


@pytest.mark.thorough
@pytest.mark.parametrize("g", [prox.MCP(0.2), prox.SCAD(0.2), prox.L0(0.05), sets.Sparse(4)], ids=repr)
def test_nonconvex_penalties_find_the_unbiased_fit(g):
    A, y = regression()
    solution = optjax.minimize(losses.LeastSquares(A, y), None, g)
    assert solution.converged and np.isinf(solution.gap)
    assert_close(solution.x, np.append(np.linalg.lstsq(A[:, :4], y)[0], np.zeros(4)), 1e-3)


INVALID = {
    "Affine is empty": lambda: sets.Affine([[1, 1], [2, 2]], [1, 3]),
    "Hyperplane is empty": lambda: sets.Hyperplane([0, 0], 1),
    "Halfspace is empty": lambda: sets.Halfspace([0, 0], -1),
    "BoxHyperplane is empty": lambda: sets.BoxHyperplane(0, 1, [1, 1], 3),
    "Polyhedron is empty": lambda: sets.Polyhedron([[1.0], [-1.0]], [0, -1]),
    "total must be non-negative": lambda: sets.Simplex(-1),
    "radius must be non-negative": lambda: sets.L2Ball(-1),
    "radius must be a single number": lambda: sets.L1Ball([1, 2]),
    "k must be at least 0": lambda: sets.Sparse(-1),
    "groups must have a label for each entry": lambda: prox.GroupL1(1, [0, 0, 1]).prox(np.ones(4)),
    "use prox.OverlappingGroupL1": lambda: prox.GroupL1(1, [[0, 1], [2]]),
    "there are 2 groups": lambda: prox.GroupL1(1, [0, 0, 1], [1, 1, 1]),
    "holds the index 5": lambda: prox.OverlappingGroupL1(1, [[0, 5]])(np.ones(3)),
    "Nuclear needs x to be one matrix": lambda: prox.Nuclear().prox(np.ones(4)),
    "one square matrix": lambda: sets.PSD().project(np.ones((2, 3))),
    "TV1D needs x to be a vector": lambda: prox.TV1D().prox(np.ones((2, 3))),
    "lam must be non-increasing": lambda: prox.SortedL1([1, 2]),
    "gamma must be above 1": lambda: prox.SCAD(1, 0.5),
    "orthonormal rows": lambda: prox.Orthogonal(prox.L1(), np.ones((2, 2))),
    "real x only": lambda: sets.Simplex().project(np.ones(2) * 1j),
    "step must be non-negative": lambda: prox.L1().prox(np.ones(2), -1.0),
    "no known conjugate": lambda: prox.MCP().conjugate(),
}


@pytest.mark.parametrize("message", INVALID)
def test_invalid_parameters(message):
    with pytest.raises((ValueError, TypeError), match=message):
        INVALID[message]()
