"""What every optax transformation must do."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optjax import optim
from tests.support.stored import OPTIMISERS, START, step
from tests.support.tools import assert_close

each = pytest.mark.parametrize("make", OPTIMISERS.values(), ids=OPTIMISERS)


def train(tx, params=START):
    """Three steps under scan, which also checks that the state keeps its structure and dtypes."""
    params = jax.tree.map(jnp.asarray, params)
    return jax.lax.scan(lambda pair, _: (step(tx, *pair), None), (params, tx.init(params)), length=3)[0][0]


def test_every_transformation_is_listed():
    assert set(optim.__all__) - {"averaged"} == set(OPTIMISERS)


@each
def test_optax_wrappers_change_nothing(make, float32):
    pair = {"w": START, "frozen": START}
    wrapped = jax.jit(
        lambda: [
            train(make(0.1)),
            train(make(optax.constant_schedule(0.1))),
            train(optax.chain(optax.clip_by_global_norm(100.0), make(0.1))),
            train(optax.inject_hyperparams(lambda learning_rate: make(learning_rate))(0.1)),
            train(optax.apply_if_finite(make(0.1), 2)),
            train(optax.MultiSteps(make(0.1), 1)),
            train(optax.masked(make(0.1), {"w": True, "frozen": False}), pair)["w"],
            train(optax.multi_transform({"w": make(0.1), "frozen": optax.set_to_zero()}, {k: k for k in pair}), pair)[
                "w"
            ],
            train(make(0.1), {"w": START, "absent": None})["w"],
            jax.vmap(lambda rate: train(make(rate)))(jnp.array([0.1, 0.2]))[0],
        ]
    )()
    assert np.abs(wrapped[0] - START).max() > 0.01
    assert_close(wrapped, [wrapped[0]] * len(wrapped), 1e-6)


@each
def test_bfloat16_and_donation(make, float32):
    tx, params = optax.apply_if_finite(make(0.1), 2), jnp.asarray(START, jnp.bfloat16)
    pair, donating = (params, tx.init(params)), jax.jit(lambda *pair: step(tx, *pair), donate_argnums=(0, 1))
    for _ in range(3):
        pair = donating(*pair)
    assert pair[0].dtype == jnp.bfloat16
    assert_close(pair[0].astype("float32"), train(make(0.1)), 0.03)


@each
def test_missing_params(make):
    tx = make(0.1)
    with pytest.raises(ValueError, match="not passing `params`"):
        tx.update(START, tx.init(START))
