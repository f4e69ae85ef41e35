"""Networks as `x0`, and optax's wrappers as solvers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import optjax
from optjax import losses, prox, solvers
from tests.support.tools import assert_close, flax_nnx, mostly_thorough, no_compilation, regression

pytestmark = pytest.mark.usefixtures("float32")
A, Y = (array.astype("f") for array in regression())


def least_error(features):
    design = np.column_stack([features, np.ones(30)])
    return np.mean((design @ np.linalg.lstsq(design, Y)[0] - Y) ** 2)


@pytest.mark.parametrize("mode", mostly_thorough(["train", "eval"], "train"))
def test_an_nnx_model_keeps_its_keys_and_statistics(mode):
    nnx = flax_nnx()

    class Network(nnx.Module):
        def __init__(self, rngs):
            self.norm = nnx.BatchNorm(8, use_running_average=True, use_scale=False, use_bias=False, rngs=rngs)
            self.dropout, self.linear = nnx.Dropout(0.3, rngs=rngs), nnx.Linear(8, 1, rngs=rngs)

        def features(self, A):
            return self.dropout(self.norm(A))

    model, loss = Network(nnx.Rngs(0)), lambda model: jnp.mean((model.linear(model.features(A))[:, 0] - Y) ** 2)
    model.dropout.deterministic = mode == "eval"
    kernel, best = np.array(model.linear.kernel[...]), least_error(nnx.clone(model).features(A))
    solution = optjax.minimize(loss, model)
    assert solution.converged and (solution.x.norm.var[...] == 1).all()
    assert_close([solution.value, loss(nnx.clone(solution.x))], [best, best], 1e-4)
    assert (model.linear.kernel[...] == kernel).all() and model.dropout.rngs.count[...] == 0
    with no_compilation():
        assert optjax.minimize(loss, solution.x).converged


@pytest.mark.thorough
def test_functions_flags_and_keys_are_held_for_any_problem():
    network = eqx.nn.Sequential([eqx.nn.Lambda(jnp.tanh), eqx.nn.Linear(8, "scalar", key=jax.random.key(0))])
    fit = optjax.minimize(losses.Residuals(lambda network: jax.vmap(network)(A) - Y), network)
    assert_close(fit.value / 15, least_error(np.tanh(A)), 1e-4)
    x0, noise = {"z": 0.0, "key": jax.random.key(1)}, jax.random.normal(jax.random.key(1))
    settled = optjax.solve(optjax.FixedPoint(lambda x: x | {"z": x["z"] / 2 + jax.random.normal(x["key"])}), x0).x
    assert_close(settled["z"], 2 * noise, 1e-4)
    shrunk = jax.jit(lambda x0: optjax.minimize(lambda x: (x["z"] - 3) ** 2 / 2, x0, prox.L1(1.0)).x)(x0)
    assert_close(shrunk["z"], 2, 1e-4)
    assert shrunk["key"] == x0["key"] == settled["key"]


def few_steps(loss, x0, g=None, **options):
    return optjax.minimize(loss, x0, g, solver=solvers.ProximalGradient(0.05), tol=0, max_steps=2, **options)


def test_only_the_params_of_an_nnx_model_are_unknowns():
    nnx = flax_nnx()

    class Mask(nnx.Variable):
        pass

    class Network(nnx.Module):
        def __init__(self):
            self.weight, self.adapter = nnx.Param(jnp.ones(3)), nnx.LoRAParam(jnp.ones(3))
            self.mask, self.cache, self.table = Mask(jnp.ones(3)), nnx.Cache(jnp.ones(3)), jnp.ones(3)

    loss = lambda model: sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(model))
    fitted = few_steps(loss, Network()).x
    assert_close([fitted.weight[...], fitted.adapter[...]], np.full(6, 0.81), 1e-6)
    assert all((part[...] == 1).all() for part in (fitted.mask, fitted.cache, fitted.table))


def misfit(x):
    return jnp.mean((x["network"](A[:8], key=jax.random.key(1)) - x["level"]) ** 2)


class Misfit(optjax.Function):
    def __call__(self, x):
        return misfit(x)


@pytest.mark.parametrize("loss", [misfit, Misfit()], ids=["a callable", "one's own class"])
def test_only_the_floating_arrays_of_an_equinox_model_are_unknowns(loss):
    layers = [
        eqx.nn.Conv1d(8, 2, 1, key=jax.random.key(0)),
        eqx.nn.Dropout(0.25),
        eqx.nn.MaxPool1d(2),
        eqx.nn.AvgPool1d(2),
    ]
    x = x0 = {"network": eqx.nn.Sequential(layers), "level": jnp.ones(())}
    for _ in range(2):
        slopes = eqx.filter_grad(misfit)(x)
        arrays = eqx.filter(eqx.apply_updates(x, jax.tree.map(lambda slope: -0.05 * slope, slopes)), eqx.is_array)
        x = eqx.combine(prox.L1(0.1).prox(arrays, 0.05), x)
    fitted = few_steps(loss, x0 | {"level": 1.0}, prox.L1(0.1)).x
    assert_close(eqx.filter(fitted, eqx.is_array), eqx.filter(x, eqx.is_array), 1e-5)
    assert eqx.tree_equal(*(eqx.filter(model, eqx.is_array, inverse=True) for model in (fitted, x0)))


class Line(eqx.Module):
    slope: float
    offset: float


def test_an_equinox_module_of_plain_numbers_alone_is_solved_for_them():
    fitted = few_steps(lambda line: line.slope**2 + line.offset**2, Line(1.0, 2)).x
    assert_close(fitted, Line(0.81, 1.62), 1e-6)


def test_a_state_that_counted_a_plain_number_as_an_unknown_goes_on_without_it():
    loss, x0 = lambda line: line.slope**2 + line.offset**2, Line(jnp.ones(()), 2.0)
    old = few_steps(loss, Line(jnp.ones(()), jnp.ones(()))).state
    assert_close(few_steps(loss, x0, state=old).x, Line(0.81**2, 2.0), 1e-6)


def test_a_checkpoint_of_such_a_state_opens_with_the_number_as_an_array(tmp_path):
    loss, x0 = lambda line: (line.slope - 3) ** 2 + line.offset**2, Line(jnp.ones(()), 2.0)
    widened = jax.tree.map(jnp.asarray, x0)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", optjax.minimize(loss, widened, tol=0, max_steps=1).state)
        checkpointer.wait_until_finished()
        state = checkpointer.restore(tmp_path / "state", solvers.LBFGS().init(optjax.Composite(loss), widened))
    assert_close(optjax.minimize(loss, x0, state=state).x, Line(3.0, 2.0), 1e-4)


def test_a_state_without_its_models_other_leaves_resumes_only_with_the_model():
    # Without its offset this model is another, and no less valid.
    loss, x0 = lambda line: (line.slope + (line.offset or 0)) ** 2, Line(jnp.ones(()), 2.0)
    state = jax.jit(lambda: few_steps(loss, x0).state)()
    with pytest.raises(ValueError, match="only the unknowns.*pass the model as x0"):
        few_steps(loss, None, state=state)
    assert_close(few_steps(loss, x0, state=state).x, Line(3 * 0.81**2 - 2, 2.0), 1e-6)


def test_init_refuses_a_model_whose_other_leaves_it_would_optimise():
    problem = optjax.Composite(lambda line: line.slope**2 + line.offset**2)
    with pytest.raises(TypeError, match=r"x0\.offset is no unknown.*eqx.partition"):
        solvers.FISTA().init(problem, Line(jnp.ones(()), 2.0))


def two_searches(**options):
    return optax.partition({"a": optax.lbfgs(), "b": optax.lbfgs()}, {"a": "a", "b": "b"}, **options)


BOTH = {"a": True, "b": True}
WRAPPED = {
    "MultiSteps": lambda: optax.MultiSteps(optax.sgd(0.2), 3),
    "masked": lambda: optax.masked(optax.lbfgs(), BOTH),
    "partly masked": lambda: optax.chain(
        optax.masked(optax.lbfgs(), {"a": True, "b": False}), optax.masked(optax.sgd(0.2), {"a": False, "b": True})
    ),
    "partition": lambda: two_searches(mask_compatible_extra_args=True),
    "apply_if_finite": lambda: optax.apply_if_finite(optax.masked(optax.polyak_sgd(0.4), BOTH), 1),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", mostly_thorough(WRAPPED, "MultiSteps", "partly masked"))
def test_wrapped_optimisers_as_solvers(name):
    loss = lambda x: jnp.sum((x["a"] - jnp.arange(3)) ** 2) + (x["b"] - x["a"][1] / 2 - 1) ** 2
    solution = optjax.minimize(loss, {"a": np.ones(3), "b": 0.0}, solver=solvers.Optax(WRAPPED[name]()))
    assert solution.converged
    assert_close(solution.x, {"a": np.arange(3), "b": 1.5}, 2e-3)


def test_two_line_searches_need_a_gradient_each():
    with pytest.raises(ValueError, match="mask_compatible_extra_args"):
        optjax.minimize(lambda x: x["a"] * x["b"], {"a": 1.0, "b": 1.0}, solver=solvers.Optax(two_searches()))
