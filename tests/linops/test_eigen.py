import jax
import numpy as np
import pytest

from optjax import linops
from tests.support.tools import assert_close, assert_derivatives, regression

VECTORS = np.linalg.qr(regression(40, 40)[0])[0]
VALUES = np.append(np.linspace(-0.9, 0.9, 39), 1.0)
A = VECTORS * VALUES @ VECTORS.T


def tangent(v):
    return np.linalg.norm(VECTORS[:, :-1].T @ v) / abs(VECTORS[:, -1] @ v)


def test_the_power_method_shrinks_the_angle_by_the_ratio_of_eigenvalues():
    run = jax.jit(lambda k: linops.power_method(A, np.ones(40), steps=k)[1])
    angles = np.array([tangent(run(k)) for k in range(40)])
    assert (angles[1:] <= 0.9 * angles[:-1] + 1e-14).all()


def test_chebyshev_iteration_is_much_faster():
    value, vector = linops.chebyshev_iteration(A, (-0.9, 0.9), np.ones(40), steps=40)
    assert tangent(vector) <= tangent(np.ones(40)) / np.cosh(40 * np.arccosh(1 / 0.9))
    assert_close(value, 1.0, 1e-10)


@pytest.mark.parametrize("matrix", [A, np.diag([2.0] * 39 + [5.0]), np.zeros((40, 40))])
def test_lanczos_finds_all_eigenpairs(matrix, dtype):
    values, vectors = linops.lanczos(matrix, steps=40)
    assert_close(values, np.linalg.eigvalsh(matrix), 100 * np.finfo(dtype).eps)
    assert_close(vectors.T @ vectors, np.eye(40), 100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("shape", [(90, 60), (3, 50)])
def test_top_singular_pair(shape):
    matrix = regression(*shape)[0]
    left, values, right = np.linalg.svd(matrix)

    def best_rank_one(matrix):
        u, sigma, v = linops.top_singular_pair(matrix)
        return sigma * u[:, None] * v

    assert_close(jax.jit(best_rank_one)(matrix), values[0] * np.outer(left[:, 0], right[0]), 1e-10)
    assert_derivatives(best_rank_one, matrix)
