"""Every operator against its dense matrix."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental import sparse as jax_sparse

import optjax
from optjax import linops, losses, prox
from tests.support.tools import assert_close, assert_derivatives, no_compilation, regression, run_python

A, Y = regression()
A = A * (np.abs(A) > 0.6)
A[3], A[:, 5] = 0, 0


def untidy(build):
    """Every entry split into two duplicates, in shuffled order."""
    rows, columns = (np.tile(index, 2) for index in np.nonzero(A))
    order = np.random.default_rng(0).permutation(len(rows))
    return build(A[rows, columns][order] / 2, rows[order], columns[order])


def unsorted_csr(values, rows, columns):
    order = np.argsort(rows, kind="stable")
    return sp.csr_matrix((values[order], columns[order], np.searchsorted(rows[order], np.arange(31))), A.shape)


SPARSE = {
    **{kind.__name__: lambda kind=kind: kind(A) for kind in (sp.csr_array, sp.csc_matrix, sp.coo_matrix, sp.lil_array)},
    "duplicate coo": lambda: untidy(lambda v, r, c: sp.coo_array((v, (r, c)), A.shape)),
    "unsorted csr": lambda: untidy(unsorted_csr),
    "duplicate BCOO": lambda: untidy(lambda v, r, c: jax_sparse.BCOO((v, np.stack([r, c], 1)), shape=A.shape)),
    "padded BCOO": lambda: jax_sparse.BCOO.fromdense(A, nse=200),
    "padded BCSR": lambda: jax_sparse.BCSR.fromdense(A, nse=200),
}


def forward_differences(size):
    return np.vstack([np.diff(np.eye(size), axis=0), np.zeros(size)])


C = A + 1j * A[::-1]
OPERATORS = {
    "dense": lambda: (linops.Dense(C), C),
    "sparse": lambda: (linops.Sparse(sp.csr_array(C)), C),
    "empty sparse": lambda: (linops.Sparse(sp.csr_array((3, 4))), np.zeros((3, 4))),
    "matrix-free": lambda: (linops.MatrixFree(jnp.fft.fft, (4, 4)), np.fft.fft(np.eye(4))),
    "identity": lambda: (linops.Identity(4), np.eye(4)),
    "diagonal": lambda: (linops.Diagonal(C[0]), np.diag(C[0])),
    "difference": lambda: (linops.Difference(5), np.diff(np.eye(5), axis=0)),
    "second difference": lambda: (linops.Difference(7, 2), np.diff(np.eye(7), 2, axis=0)),
    "image gradient": lambda: (
        linops.ImageGradient((3, 4)),
        np.vstack([np.kron(forward_differences(3), np.eye(4)), np.kron(np.eye(3), forward_differences(4))]),
    ),
    "stack": lambda: (linops.Stack(A, linops.Identity(8)), np.vstack([A, np.eye(8)])),
    "product": lambda: (linops.Product(sp.csr_array(A), linops.Difference(9)), A @ np.diff(np.eye(9), axis=0)),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_products_and_norm(name):
    op, matrix = OPERATORS[name]()
    x, y = (np.arange(size) + 1j for size in matrix.shape[::-1])
    results = jax.jit(lambda op: (op @ np.eye(len(x)), op.adjoint(jnp.eye(len(y))), op @ x, op.adjoint(jnp.array(y))))(
        op
    )
    assert op.shape == matrix.shape
    assert_close(results, (matrix, matrix.conj().T, matrix @ x, matrix.conj().T @ y), 1e-13)
    assert_close(jax.jit(linops.norm)(op), np.linalg.norm(matrix, 2), 1e-6)


@pytest.mark.parametrize("name", OPERATORS)
def test_scaled_rows(name):
    op, matrix = OPERATORS[name]()
    factors = np.arange(len(matrix)) - 1.5
    both_ways = lambda op: (op @ np.eye(op.shape[1]), op.adjoint(jnp.eye(op.shape[0])).conj().T)
    assert_close(jax.jit(lambda op: both_ways(op.scale_rows(factors)))(op), (factors[:, None] * matrix,) * 2, 1e-13)


def fit(matrix):
    return optjax.solve(optjax.models.lasso(matrix, Y, 0.05), tol=1e-11).x


@pytest.mark.parametrize("name", SPARSE)
def test_sparse_formats_give_the_dense_result(name):
    matrix = SPARSE[name]()
    stored = np.copy(matrix.data)
    assert_close(fit(matrix), fit(A), 1e-9)
    assert np.array_equal(matrix.data, stored)


@pytest.mark.parametrize("name", ["padded BCOO", "padded BCSR"])
def test_traced_sparse_matrices(name):
    matrix = SPARSE[name]()
    assert_close(
        jax.jit(lambda m: linops.Sparse(m).adjoint(linops.Sparse(m) @ np.ones(8)))(matrix), A.T @ A.sum(1), 1e-13
    )


def test_derivative_in_sparse_entries():
    matrix = jax_sparse.BCOO.fromdense(A)
    assert_derivatives(lambda data: fit(jax_sparse.BCOO((data, matrix.indices), shape=A.shape)), matrix.data, h=1e-5)


def test_matrix_free_captures_are_current():
    scale = 1.0
    op = linops.MatrixFree(lambda x: scale * (A @ x), A.shape)
    assert_close(fit(op), fit(A), 1e-9)
    scale = 2.0
    with no_compilation():
        x = fit(op)
    assert_close(x, fit(2 * A), 1e-9)


def test_a_sparse_quadratic_counts_by_its_symmetric_part():
    gradient = jax.grad(losses.Quadratic(sp.csr_array(A[:8])))(np.ones(8))
    assert_close(gradient, (A[:8] + A[:8].T).sum(1) / 2, 1e-13)


def test_bad_operators():
    with pytest.raises(ValueError, match="A contains NaN"):
        fit(sp.csr_array(A * np.nan))
    with pytest.raises(ValueError, match="cannot join the shapes"):
        linops.Stack(A, A.T)
    with pytest.raises(ValueError, match="fn returns shape"):
        linops.MatrixFree(jnp.diff, (4, 4))
    with pytest.raises(ValueError, match="needs 5 rows"):
        prox.Tikhonov(1.0, linops.Difference(5))(np.ones(4))


LARGE = """
import numpy as np, scipy.sparse as sp, optjax
rng, n = np.random.default_rng(0), 100_000
A = sp.coo_array((rng.standard_normal(20 * n), rng.integers(n, size=(2, 20 * n))), (n, n))
y = A @ (rng.random(n) < 0.01) + 0.1 * rng.standard_normal(n)
assert optjax.solve(optjax.models.lasso(A, y, np.abs(A.T @ y).max() / n / 20)).converged
peak = [line for line in open("/proc/self/status") if "VmHWM" in line][0]
print(peak.split()[1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.thorough
def test_a_large_sparse_lasso_fits_in_2_gb():
    assert int(run_python("-c", LARGE)) < 2 * 1024**2
