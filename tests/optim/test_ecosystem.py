"""What optax and Flax do with a transformation and its state."""

import copy
import pickle

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optjax import optim, prox, sets
from tests.support.stored import OPTIMISERS, START, step
from tests.support.tools import assert_close, no_compilation

pytestmark = pytest.mark.usefixtures("float32")
each = pytest.mark.parametrize("make", OPTIMISERS.values(), ids=OPTIMISERS)


def assert_same(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    jax.tree.map(np.testing.assert_array_equal, actual, expected)


@each
def test_a_state_can_be_saved_searched_and_changed(make):
    tx, params = make(0.1), jnp.asarray(START)
    state = step(tx, params, tx.init(params))[1]
    assert_same(flax.serialization.from_bytes(tx.init(params), flax.serialization.to_bytes(state)), state)
    assert_same([pickle.loads(pickle.dumps(state)), copy.deepcopy(state)], [state, state])
    if jax.tree.leaves(state):
        assert optax.tree_utils.tree_get(state, "count") == 1
        assert optax.tree_utils.tree_get(optax.tree_utils.tree_set(state, count=7), "count") == 7
    assert_same(optax.tree_utils.tree_map_params(tx, lambda leaf: leaf, state), state)


def test_a_state_unpacks_like_a_named_tuple():
    count, mu, nu = state = optim.prox_adam(0.1).init(jnp.ones(2))
    assert (count, mu, nu) == (state.count, state[1], state._asdict()["nu"]) and len(state) == 3 and state


@each
def test_a_group_with_no_parameters(make):
    params = {"w": jnp.asarray(START)}
    frozen = optax.partition({"used": optax.set_to_zero(), "empty": make(0.1)}, {"w": "used"})
    assert_same(step(frozen, params, frozen.init(params))[0], params)
    masked = optax.masked(make(0.1), {"w": False})
    assert_same(masked.update(params, masked.init(params), params, batch_index=0)[0], params)


def after_a_step(tx, params, grads):
    updates, _ = tx.update(grads, tx.init(params), params, snapshot_grads=grads, full_grads=grads, batch_index=0)
    return optax.apply_updates(params, updates)


LOW, HIGH = np.float32(1e-8), np.float32(0.1)
WITHIN = {
    "project": lambda g: optax.chain(optax.sgd(1.0), optim.project(g)),
    "prox_sgd": lambda g: optim.prox_sgd(1.0, g + prox.L1(0.01)),
    "prox_adam": lambda g: optim.prox_adam(5.0, g),
    "prox_adagrad": lambda g: optim.prox_adagrad(5.0, prox.PerLeaf(g)),
    "frank_wolfe": lambda g: optim.frank_wolfe(None, g),
    "mirror_descent": lambda g: optim.mirror_descent(1.0, g),
    "online_gradient": lambda g: optim.online_gradient(1.0, g),
    "svrg": lambda g: optim.svrg(1.0, g),
    "saga": lambda g: optim.saga(1.0, g, num_batches=1),
    "one's own": lambda g: optim.prox_sgd(1.0, sets.Custom(lambda x: jnp.clip(x, LOW, HIGH))),
    "a cut box": lambda g: optim.prox_sgd(1.0, g + sets.Hyperplane(1, 25.0)),
}


@pytest.mark.parametrize("name", WITHIN)
def test_parameters_land_within_their_bounds(name, rng):
    tx = WITHIN[name](sets.Box(LOW, HIGH))
    starts, grads = rng.uniform(-1, 1, 500), rng.choice([-5.0, 5.0], 500)
    run = lambda *dtypes: after_a_step(tx, *map(jnp.asarray, (starts, grads), dtypes))
    kinds = [("float32", "float32"), ("bfloat16", "bfloat16"), ("bfloat16", "float32")]
    for params in run(*kinds[0]), *jax.jit(lambda: [run(*kind) for kind in kinds])():
        spacing, values = 4 * float(jnp.finfo(params.dtype).eps), np.asarray(params, np.float32)
        assert LOW <= values.min() <= spacing and HIGH - spacing <= values.max() <= HIGH


def test_a_long_step_lands_in_a_small_ball_and_short_of_a_barrier(rng):
    far = jnp.asarray(rng.uniform(1, 2, 500))
    for ball in sets.L2Ball(1e-4), sets.L1Ball(1e-3), sets.L2Ball(1e-8):
        assert ball.contains(after_a_step(optim.prox_sgd(0.1, ball), far, far))
    after_a_step(optim.prox_sgd(0.1, sets.Box(0, 0.1)), far, far)
    with no_compilation():
        after_a_step(optim.prox_sgd(0.1, sets.Box(0, 0.2)), far, far)
    assert after_a_step(optim.prox_sgd(1.0, prox.LogBarrier(1e-9)), far, 9 * far).min() > 0


def test_landing_keeps_zeros_and_derivatives(rng):
    params, grads = (jnp.asarray(rng.uniform(0, 1, 500)) for _ in range(2))
    tx = lambda rate: optim.prox_sgd(rate, sets.NonNegative())
    np.testing.assert_array_equal(after_a_step(tx(1.0), params, grads) == 0, params <= grads)
    slope = jax.grad(lambda rate: after_a_step(tx(rate), params, grads).sum())(1.0)
    assert_close(slope, -grads[params > grads].sum(), 1e-5)


def played(tx, start, losses):
    def one(pair, loss):
        updates, state = tx.update(loss, pair[1], pair[0])
        return (weights := optax.apply_updates(pair[0], updates), state), weights

    return np.asarray(jax.lax.scan(one, (start, tx.init(start)), jnp.asarray(losses, start.dtype))[1], float)


@pytest.mark.parametrize("size", [1, 10, 20, 200])
def test_multiplicative_weights_follow_the_exact_ones(size, rng):
    losses = size * rng.uniform(0, 1, (20, 5))
    losses = np.concatenate([losses, losses.max() - losses[::-1]])  # all end level
    weights = played(optim.multiplicative_weights(1.0), jnp.full(5, 0.2), losses)
    assert weights.min() > 0
    np.testing.assert_allclose(weights, jax.nn.softmax(-np.cumsum(losses - losses.mean(), 0)), atol=2e-3)


def test_multiplicative_weights_keep_an_uneven_start():
    start, losses = jnp.array([0.75, 0.25]), [[0.5, 0]] * 60 + [[0, 0.5]] * 60
    assert_close(played(optim.multiplicative_weights(1.0), start, losses)[-1], start, 1e-3)


def test_entropic_weights_never_reach_zero():
    losses = [[300.0, 0]] * 9 + [[0, 20.0]] * 5
    weights = played(optim.mirror_descent(1.0, sets.Simplex()), jnp.array([0.9, 0.1]), losses)
    assert weights.min() > 0 and weights[-1, 0] > 0.9
    assert played(optim.multiplicative_weights(lambda count: 1 - count / 100), jnp.array([0.9, 0.1]), losses).min() > 0
