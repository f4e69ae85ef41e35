"""Each constraint holds on its own scale."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import optjax
from optjax import losses, prox, solvers
from optjax.optimality.saddle.certificate import SaddleCertificate
from optjax.optimality.saddle.probing_scale import ProbingScale
from optjax.optimality.saddle.rows import measure_rows
from optjax.optimality.scaling import equilibrate
from tests.support.tools import assert_close, promise


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [solvers.ADMM(), solvers.PrimalDual()], ids=["ADMM", "PrimalDual"])
def test_a_large_row_does_not_hide_a_small_one(solver, dtype, rng):
    """Two independent blocks, of which one has entries a thousand times as large, and all of the objective."""
    sizes, rows = np.repeat([1e3, 1.0], 4), np.kron(np.eye(2), rng.uniform(0.5, 1.5, (2, 4)))
    limits = rows @ (sizes * rng.uniform(0.5, 1, 8))
    f = losses.Quadratic(np.eye(8), -sizes * rng.uniform(-3, 3, 8))
    problem = optjax.Constrained(f, optjax.sets.NonNegative(), eq=(rows, limits))
    solution = jax.jit(lambda: optjax.solve(problem, solver=solver))()
    assert solution.converged
    x = np.asarray(solution.x, float)
    assert (np.abs(rows @ x - limits) <= promise(dtype) * (rows @ x + limits)).all()


@pytest.mark.thorough
@pytest.mark.parametrize(("limit", "size"), [(1.0, 1.0), (0.0, 500.0)])
def test_a_row_is_not_excused_by_large_entries_that_it_does_not_hold(limit, size, float32):
    rows, x = np.array([[1.0, 1, -2, 0], [0, 0, 0, 1]]), jnp.array([1.01 * size + limit, size, size, 1e5])
    form = optjax.Constrained(losses.LeastSquares(np.eye(4), x), eq=(rows, [limit, 1e5])).analysis.splitting
    scale = ProbingScale(form, equilibrate(form, x, safe=False), x)
    measured = measure_rows(form, scale, x, 0 * x, form.forward(x), 0 * x)
    assert measured.violation >= 0.01 * size / (np.abs(rows[0]) @ x + limit)


@pytest.mark.parametrize("kind", ["polyhedron", "dense equations", "sparse equations"])
@pytest.mark.thorough
def test_a_set_keeps_rows_whose_squares_leave_the_dtype(kind, float32):
    @jax.jit
    def project(region, x):
        return region.project(x), region.contains(x)

    for unit, size in ((1e-25, 1), (1e25, 1), (1e-28, 1e12), (1e28, 1e-12)):
        rows, limits = np.array([[unit, unit, 0], [0, 0, 1]]), size * np.array([2 * unit, 2])
        rows = scipy.sparse.csr_array(rows) if kind == "sparse equations" else rows
        region = (optjax.sets.Polyhedron if kind == "polyhedron" else optjax.sets.Affine)(rows, limits)
        nearest, inside = project(region, size * jnp.array([3.0, 1, 2]))
        assert_close(nearest / size, [2, 0, 2], 1e-5)
        assert not inside


def test_a_row_whose_terms_all_vanish_converges(dtype):
    f = losses.LeastSquares(np.eye(3), [1.0, -2.0, 3.0])
    solution = jax.jit(lambda: optjax.solve(optjax.Constrained(f, ineq=([[1.0, 0, 0]], [0.0]))))()
    assert solution.converged
    assert_close(solution.x, [0, -2, 3], 10 * promise(dtype))


def test_an_optimum_of_zero_under_constraints(dtype, rng):
    """An exact fit in the maximum norm, as a linear program."""
    A = rng.standard_normal((6, 2))
    rows, limits = np.c_[np.vstack([A, -A]), -np.ones(12)], np.append(A @ [1, 2], -A @ [1, 2])
    solution = jax.jit(lambda: optjax.solve(optjax.Constrained(prox.Linear(np.eye(3)[2]), ineq=(rows, limits))))()
    assert solution.converged
    assert_close(solution.x, [1, 2, 0], promise(dtype))


def test_constraints_with_no_objective(dtype, rng):
    A = rng.standard_normal((3, 8))
    problem = optjax.Constrained(None, optjax.sets.Box(0, 1), eq=(A, A @ rng.random(8)))
    solution = jax.jit(lambda: optjax.solve(problem))()
    assert solution.converged
    assert_close(A @ solution.x, problem.eq.limit, 10 * promise(dtype))


@pytest.mark.parametrize("limit", [1.0, 0.0])
def test_a_solver_at_rest_is_not_excused_a_broken_row(limit, float32):
    """The small row is broken by less than the rounding of the large entry, so nothing moves any more."""
    rows, x = np.array([[1.0, 1, -2, 0], [0, 0, 0, 1]]), jnp.array([1.2 + limit, 1, 1, 1e6])
    x = x.at[:3].multiply(1 if limit else 1e3)
    target = x.at[3].mul(2 if limit else 1e4)
    form = optjax.Constrained(losses.LeastSquares(np.eye(4), target), eq=(rows, [limit, 1e6])).analysis.splitting
    state = SimpleNamespace(x=x, multipliers=(jnp.array([0, -jax.grad(form.smooth)(x)[3]]),), steps=jnp.int32(1))
    report = jax.jit(lambda: SaddleCertificate(form, state)(state, 1e-4, True))()
    assert report.residual > 1e-2


def test_a_solution_at_the_origin_converges_though_all_terms_vanish(dtype, rng):
    rows = rng.standard_normal((3, 5))
    f = losses.LeastSquares(np.eye(5), rows.T @ np.array([1.0, 2, 3]))
    solution = jax.jit(lambda: optjax.solve(optjax.Constrained(f, ineq=(rows, np.zeros(3)))))()
    assert solution.converged
    assert np.abs(solution.x).max() < 10 * promise(dtype)
