"""What is read from a trace, against the Hessian's eigenvalues and against the function itself."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optjax.core.tracing.convexity import curvature_floor
from optjax.core.tracing.design import design_of
from optjax.linalg.triangular import inverse_factor
from tests.support.tools import assert_close

RNG = np.random.default_rng(0)
A, Y, SIGNS, W = RNG.normal(size=(6, 3)), RNG.uniform(size=6), RNG.choice([-1.0, 1], 6), np.array([1.0, 2, 3])
ridge = lambda x: jnp.sum(x**2) / 2


@jax.custom_jvp
def logaddexp(a, b):
    return jnp.logaddexp(a, b)


logaddexp.defjvp(lambda primals, tangents: (logaddexp(*primals), 0 * tangents[0]))

CONVEX = {
    "softplus": (lambda x: jnp.mean(jax.nn.softplus(-SIGNS * (A @ x))) + 0.1 * ridge(x), 0.1),
    "optax": (lambda x: optax.sigmoid_binary_cross_entropy(A @ x, Y).mean() + 0.5 * 0.3 * x @ x, 0.3),
    "log1p, jitted": (jax.jit(lambda x: Y @ jnp.log1p(jnp.exp(x @ A.T)) + jnp.vdot(x, x)), 2),
    "log of a sum": (lambda x: jnp.log(1 + jnp.exp(A @ x).sum()) + jnp.sum(W * x * x), 2 * W),
    "Poisson, with a prior": (lambda x: jnp.sum(jnp.exp(A @ x) - Y * (A @ x)) + ridge((x - 4) / W), W**-2),
    "squared hinge": (lambda x: ridge(jax.nn.relu(1 - A @ x)) + ridge(jnp.maximum(x, 0)) + (x**2.0).sum(), 2),
    "a free intercept": (lambda x: ridge(A[:, 1:] @ x[1:] + x[0] - Y) + ridge(x[1:]), [0, 1, 1]),
    "differences": (lambda x: ridge(jnp.diff(x)) + ridge(x.sum()) + jnp.abs(x).sum() + jnp.sum(x**4), 0),
    "negated twice": (
        lambda x: -jnp.sum(jax.nn.log_sigmoid(A @ x) - jnp.square(x[np.array([0, 0, 0, 1, 1, 2])])),
        2 * W[::-1],
    ),
}
WRONG_SIGNS = {
    "a negative ridge": lambda x: ridge(A @ x) - 9 * ridge(x),
    "a negative weight": lambda x: SIGNS @ jnp.exp(A @ x) + ridge(x),
    "labels beyond 1": lambda x: 9 * optax.sigmoid_binary_cross_entropy(A @ x, Y).sum() * -1 + ridge(x),
    "a double well": lambda x: ridge(x**2 - 9) + ridge(x),
    "the square of a concave term": lambda x: ridge(9 - jnp.exp(x)) + ridge(x),
    "the square of a negative maximum": lambda x: 99 * ridge(jnp.maximum(jnp.exp(x) - 9, -99)) + ridge(x),
    "Cauchy": lambda x: 99 * jnp.log1p(x**2).sum() + ridge(x),
    "a log of a difference": lambda x: 99 * jnp.log(jnp.exp(x / 9) - 0.1).sum() + ridge(x) / 99,
    "a bell": lambda x: 99 * jnp.exp(-(x**2)).sum() + ridge(x),
    "a cube": lambda x: jnp.sum(x**3) + ridge(x),
    "opposite factors": lambda x: (W - 2.5) * x @ x + ridge(x),
}
UNREADABLE = {
    "two entries' product": lambda x: 9 * x[0] * x[1] + ridge(x),
    "an outer product": lambda x: 9 * jnp.einsum("i,j", x, x)[0, 1] + ridge(x),
    "a branch": lambda x: jnp.where(x[0] > 0, 0, 9) + ridge(x),
    "a quotient": lambda x: jnp.sum(1 / x) + ridge(x),
    "a stopped gradient": lambda x: ridge(x - jax.lax.stop_gradient(x / 2)),
    "a rule of the user's": lambda x: logaddexp(x, 0.0).sum() + ridge(x),
    "half precision": lambda x: ridge(x.astype("float16")),
    "a constant": lambda x: jnp.ones(()),
}


def floor_and_least_eigenvalue(f):
    """The latter is of the Hessian less the floor, at drawn points."""
    points = 2 * np.random.default_rng(1).normal(size=(40, 3))
    floor, hessians = jax.jit(lambda: (curvature_floor(f, jnp.zeros(3)), jax.vmap(jax.hessian(f))(points)))()
    return floor, np.linalg.eigvalsh(hessians - np.diag(np.nan_to_num(floor))).min()


@pytest.mark.parametrize("name", CONVEX)
def test_the_floor_is_the_ridge_and_lies_below_the_hessian(name):
    floor, least = floor_and_least_eigenvalue(CONVEX[name][0])
    assert_close(floor, np.broadcast_to(CONVEX[name][1], 3) * 1.0, 1e-12)
    assert least > -1e-9


@pytest.mark.parametrize("name", WRONG_SIGNS)
def test_a_function_that_is_not_convex_has_no_floor(name):
    floor, least = floor_and_least_eigenvalue(WRONG_SIGNS[name])
    assert np.isnan(floor).all() and least < 0


@pytest.mark.parametrize("name", UNREADABLE)
def test_no_other_operation_is_read(name):
    assert jax.eval_shape(lambda x: curvature_floor(UNREADABLE[name], x), jnp.zeros(3)) is None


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
