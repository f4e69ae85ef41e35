"""Real training loops, and checkpoints."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optjax import optim, prox
from tests.support.tools import dataset, flax_nnx, run_python

IMAGES, LABELS = dataset("digits")
IMAGES, HELD_OUT = (IMAGES / 16).astype("float32"), np.arange(len(LABELS)) % 5 == 0


def batches():
    for indices in np.random.default_rng(0).choice(np.flatnonzero(~HELD_OUT), (1500, 128)):
        yield IMAGES[indices], LABELS[indices]


def cross_entropy(logits, labels):
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def assert_accurate_and_sparse(predict, params):
    assert np.mean(predict(IMAGES[HELD_OUT]).argmax(1) == LABELS[HELD_OUT]) >= 0.95
    assert np.mean(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)]) == 0) >= 0.7


def test_flax_nnx(float32):
    nnx = flax_nnx()
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(64, 48, rngs=rngs), nnx.relu, nnx.Linear(48, 10, rngs=rngs))
    optimizer = nnx.Optimizer(model, optim.prox_adam(1e-2, prox.L1(1.2e-3)), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer, images, labels):
        optimizer.update(model, nnx.grad(lambda model: cross_entropy(model(images), labels))(model))

    for batch in batches():
        step(model, optimizer, *batch)
    assert_accurate_and_sparse(model, nnx.state(model, nnx.Param))


def test_equinox(float32):
    import equinox as eqx

    model, tx = eqx.nn.MLP(64, 10, 48, 1, key=jax.random.key(0)), optim.prox_adam(1e-2, prox.L1(1.2e-3))

    @eqx.filter_jit
    def step(model, state, images, labels):
        grads = eqx.filter_grad(lambda model: cross_entropy(jax.vmap(model)(images), labels))(model)
        updates, state = tx.update(grads, state, eqx.filter(model, eqx.is_array))
        return eqx.apply_updates(model, updates), state

    state = tx.init(eqx.filter(model, eqx.is_array))
    for images, labels in batches():
        model, state = step(model, state, jnp.asarray(images), jnp.asarray(labels))
    assert_accurate_and_sparse(jax.vmap(model), eqx.filter(model, eqx.is_array))


CHECKPOINT = """
import sys, jax, numpy as np, optax, optjax, orbax.checkpoint as ocp
from optjax import losses, optim, prox, solvers

rng = np.random.default_rng(0)
problem = optjax.Composite(losses.Logistic(rng.normal(size=(50, 6)), rng.random(50) < 0.5), prox.L1(0.01))
tx, methods = optim.prox_adam(0.1, problem.g), [solvers.SAGA()]

@jax.jit
def step(x, state):
    updates, state = tx.update(jax.grad(problem.f)(x), state, x)
    return optax.apply_updates(x, updates), state

def advance(saved, steps):
    pair = saved["optimiser"]
    for _ in range(steps):
        pair = step(*pair)
    go_on = lambda solver, state: optjax.solve(problem, solver=solver, state=state, tol=0, max_steps=steps).state
    return {"optimiser": pair, "solvers": list(map(go_on, methods, saved["solvers"]))}

x0 = jax.numpy.zeros(6)
start = {"optimiser": (x0, tx.init(x0)), "solvers": [s.init(problem, key=jax.random.key(0)) for s in methods]}
with ocp.StandardCheckpointer() as checkpointer:
    if sys.argv[1] == "save":
        checkpointer.save(sys.argv[2], advance(start, 3))
        end = advance(start, 7)
    else:
        end = advance(checkpointer.restore(sys.argv[2], start), 4)
print([np.asarray(leaf).tobytes().hex() for leaf in jax.tree.leaves(end)])
"""


@pytest.mark.thorough
def test_states_restored_in_a_new_process_go_on_to_the_same_bits(tmp_path):
    root = pathlib.Path(__file__).parents[2]
    unbroken, resumed = (
        run_python("-c", CHECKPOINT, mode, str(tmp_path / "saved"), cwd=root) for mode in ("save", "load")
    )
    assert len(unbroken) > 1000 and unbroken == resumed
