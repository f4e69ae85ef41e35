"""The design that is read from a trace, against the function itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from optjax.core.tracing.design import design_of
from optjax.linalg.triangular import inverse_factor
from tests.support.tools import assert_close

A = np.random.default_rng(0).normal(size=(6, 3))


@pytest.mark.parametrize(
    ("shapes", "predict"),
    [
        ([(3,)], lambda x: A @ x[0]),
        ([(), (3,)], lambda x: jax.jit(lambda w: w @ A.T)(x[1]) + x[0]),
        ([(4,)], lambda x: jax.vmap(lambda row: row @ x[0][:0:-1] + x[0][0])(A)),
        ([(2, 3), (2,)], lambda x: A @ x[0].T + x[1]),
        ([(6,)], lambda x: jnp.einsum("kd,nd->kn", x[0].reshape(2, 3), A)),
        ([(3,)], lambda x: jnp.exp(A @ x[0]) - A @ x[0]),
    ],
)
def test_a_design_puts_the_function_together_again(shapes, predict, rng):
    f, x = lambda x: jnp.cumsum(jnp.sin(predict(x))).sum(), [rng.normal(size=shape) for shape in shapes]

    @jax.jit
    def read(x):
        design = design_of(f, x)
        z = design.matrix @ jnp.concatenate([leaf.ravel() for leaf in x])[design.places]
        return design.matrix, design.outer(z, x), design.outer(z + 1, x), f(x)

    matrix, whole, moved, expected = read(x)
    assert np.array_equal(matrix, A) and whole == pytest.approx(expected) and moved != pytest.approx(expected)


def test_a_matrix_of_hidden_units_is_no_design():
    assert jax.eval_shape(lambda x: design_of(lambda x: (A @ jnp.tanh(x)).sum(), x), jnp.zeros(3)) is None


@pytest.mark.parametrize("size", [5, 61, 173])
def test_the_inverse_factor(size, rng):
    matrix = np.cov(rng.normal(size=(size, 2 * size)))
    assert_close(jax.jit(inverse_factor)(matrix), np.linalg.inv(np.linalg.cholesky(matrix)), 1e-10)
