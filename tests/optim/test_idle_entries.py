"""Entries that the loss says nothing about, such as the rows of an embedding that a batch leaves out."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optjax
from optjax import linops, optim, prox, sets
from tests.support.tools import assert_close

pytestmark = pytest.mark.usefixtures("float32")
RATE, SIZE = 1e-3, 48


class Quartic(optjax.Function):
    """`x⁴/4`, whose prox is the real root of a cubic."""

    separable = True

    def __call__(self, x):
        return jnp.sum(x**4) / 4

    def prox(self, x, step=1.0):
        scale = jnp.sqrt(3 * step)
        return 2 / scale * jnp.sinh(jnp.arcsinh(1.5 * scale * x) / 3)


PENALTIES = {
    "L1": prox.L1,
    "SquaredL2": prox.SquaredL2,
    "ElasticNet": lambda lam: prox.ElasticNet(lam, lam),
    "GroupL1": lambda lam: prox.GroupL1(lam, np.arange(SIZE) // 4),
    "SparseGroupL1": lambda lam: prox.SparseGroupL1(lam, lam, np.arange(SIZE) // 24),
    "L2": prox.L2,
    "L0": prox.L0,
    "MCP": prox.MCP,
    "SCAD": prox.SCAD,
    "Linear": prox.Linear,
    "LogBarrier": prox.LogBarrier,
    "NegativeEntropy": prox.NegativeEntropy,
    "Tikhonov": lambda lam: prox.Tikhonov(lam, linops.Difference(SIZE, 2)),
    "Translated": lambda lam: prox.Translated(prox.L1(lam), 7.0),
    "in a box": lambda lam: prox.L1(lam) + sets.Box(0, 10),
    "one's own": lambda lam: lam * Quartic(),
}
OPTIMISERS = {
    "prox_adam": optim.prox_adam,
    "prox_adagrad": lambda rate, g: optim.prox_adagrad(rate, g, initial_accumulator_value=0.0),
}


def run(tx, x, gradient, steps):
    def step(pair, _):
        updates, state = tx.update(gradient(pair[0]), pair[1], pair[0])
        x = optax.apply_updates(pair[0], updates)
        return (x, state), x

    return jax.lax.scan(step, (x, tx.init(x)), length=steps)[1]


@pytest.mark.parametrize("optimiser", ["prox_adam", pytest.param("prox_adagrad", marks=pytest.mark.thorough)])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_a_penalty_moves_an_idle_entry_by_about_the_rate(optimiser, penalty, rng):
    x = jnp.asarray(rng.permutation(np.append(np.geomspace(1e-4, 3, SIZE - 4), np.zeros(4))))
    course = lambda lam: run(OPTIMISERS[optimiser](RATE, PENALTIES[penalty](lam)), x, jnp.zeros_like, 5)
    courses = jax.jit(jax.vmap(course))(jnp.array([1e-6, 1e-4, 1e-2, 10]))
    moves = np.diff(courses, axis=1, prepend=np.broadcast_to(x, (4, 1, SIZE)))
    assert 0 < np.abs(moves).max() <= 2.1 * RATE


def test_an_idle_entry_decays_as_under_adam_and_ends_at_exactly_zero():
    x = jnp.array([3.0, -0.0105])
    ours = run(optim.prox_adam(RATE, prox.L1(1e-4)), x, jnp.zeros_like, 30)
    adams = run(optax.adam(RATE), x, lambda x: 1e-4 * jnp.sign(x), 30)
    assert_close([ours[:, 0], ours[:10, 1]], [adams[:, 0], adams[:10, 1]], 1e-5)
    assert not ours[10:, 1].any()


def test_a_projection_is_not_slowed():
    g = prox.PerLeaf({"bounded": sets.Box(0, 1), "sparse": prox.L0(1e-4)})
    x = {"bounded": jnp.array([5.0, -3, 0.5]), "sparse": jnp.array([3.0, 1e-3])}
    after = run(optim.prox_adam(RATE, g), x, lambda x: jax.tree.map(jnp.zeros_like, x), 1)
    np.testing.assert_array_equal(after["bounded"], [[1, 0, 0.5]])
    np.testing.assert_array_equal(after["sparse"], [[3, 0]])


def test_a_penalty_that_is_flat_far_out_leaves_large_weights_unbiased():
    target = jnp.array([2.0, -1.0, 0.01])
    x = run(optim.prox_adam(optax.cosine_decay_schedule(0.01, 3000), prox.MCP(0.1)), target, lambda x: x - target, 3000)
    assert_close(x[-1], [2, -1, 0], 1e-4)
