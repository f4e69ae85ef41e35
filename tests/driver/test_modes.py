"""JAX's checking modes, and what the cache of compiled solves holds on to."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import linops, losses, models, prox, sets, theory, tuning
from tests.support.function_list import FUNCTIONS
from tests.support.solver_list import SOLVERS
from tests.support.stored import OPTIMISERS, START
from tests.support.tools import (
    assert_close,
    mostly_thorough,
    no_compilation,
    over,
    regression,
    strictly,
    sum_of_abilities,
)

pytestmark = pytest.mark.usefixtures("float32")
A, Y = regression()
CLASSES = np.arange(30) % 3


def second_derivatives(fn):
    return jax.vmap(jax.jacfwd(jax.grad(fn)))


# The modes are lifted for all alike, but JAX calls a derivative's rule afterwards. These have such rules.
WITH_RULES = "GroupL1", "Nuclear", "PSD", "Logistic", "NegativeEntropy", "WithGradient", "L2Ball", "TV1D"
FAMILIES = "FISTA", "WorkingSet", "InteriorPoint", "Broyden"


@over(FUNCTIONS, lambda entry: entry.name in WITH_RULES, by_default=lambda entry: entry.name == "GroupL1")
def test_a_function_and_its_derivatives(entry):
    def everything(t):
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):  # the list's own arithmetic
            f = entry.make(t)
        return sum_of_abilities(f, t * jnp.ones(entry.shape), t)

    with strictly():
        assert jax.eval_shape(second_derivatives(everything), np.ones(2, "f")).shape == (2,)


@over(SOLVERS, lambda entry: entry.name in FAMILIES and not entry.variant, by_default=lambda entry: False)
def test_a_solver_and_its_derivatives(entry):
    def fit(t):
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            problem = entry.kind.vector(t)
        solver, key = entry.solver(), jax.random.key(0)
        solution = optjax.solve(problem, solver=solver, key=key)
        return jnp.sum(solution.x + solver.update(*jax.lax.stop_gradient((problem, solution.state))).x)

    with strictly(leaks=entry.name == "FISTA"):
        assert jax.eval_shape(jax.vmap(jax.grad(fit)), np.ones(2, "f")).shape == (2,)


@pytest.mark.parametrize("name", sorted(OPTIMISERS.keys() - {"project", "average_iterates"}))  # which use optax's sgd
def test_an_optimiser(name):
    def updates(params):
        tx = OPTIMISERS[name](0.125)
        return tx.update(params, tx.init(params), params, snapshot_grads=params, full_grads=params, batch_index=0)[0]

    params = jnp.asarray(START)
    with strictly(), jax.transfer_guard("disallow"):
        found = updates(params)
    np.testing.assert_array_equal(found, updates(params))


lasso = lambda lam: models.lasso(A, Y, lam)
predictions = lambda model: model.decision_function(optjax.solve(model), A)
CALLS = {
    "lasso": lambda: predictions(lasso(0.1)),
    "logistic": lambda: predictions(models.logistic_regression(A, CLASSES, prox.L1(0.1), sample_weight=CLASSES + 1)),
    "svm": lambda: predictions(models.svm(A, CLASSES, 0.1)),
    "kernel_svm": lambda: predictions(models.kernel_svm(A, CLASSES)),
    "offset": lambda: predictions(models.ridge(A, Y + 1e9, 0.1)),
    "completion": lambda: optjax.solve(models.matrix_completion(np.where(A > 1, np.nan, A), 0.01)).x,
    "denoising": lambda: optjax.solve(models.tv_denoising(Y, 0.5)).x,
    "program": lambda: optjax.solve(models.linear_program(Y[:8] ** 2, lower=0, eq=(np.ones((1, 8)), [1]))).x,
    "callable": lambda: optjax.minimize(lambda x: jnp.sum((x - 1) ** 2), np.zeros(2), sets.Simplex()).x,
    "path": lambda: tuning.path(lasso, [1.0, 0.1]).x,
    "cross_validate": lambda: (
        (result := tuning.cross_validate(lasso, [1.0, 0.1])).solution.x + (result.standard_error,)
    ),
    "tune": lambda: tuning.tune(lasso, lambda x: jnp.sum((x[0] - 1) ** 2), 0.1, steps=2).scores,
    "lars": lambda: tuning.lars(A, Y).at(0.1),
    "lambda_max": lambda: tuning.lambda_max(lasso(1.0)),
    "constants": lambda: theory.estimate_constants(losses.LeastSquares(A, Y)),
    "eigenvalues": lambda: linops.lanczos(linops.Dense(A.T @ A)),
    "operators": lambda: linops.Product(A, linops.Diagonal(Y[:8])) @ np.arange(8),
}


@pytest.mark.parametrize("name", mostly_thorough(CALLS, "lasso"))
def test_an_eager_call_gives_the_same_under_a_transfer_guard(name):
    with strictly(leaks=name in ("lasso", "callable", "lars")), jax.transfer_guard("disallow"):
        found = CALLS[name]()
    assert_close(found, CALLS[name](), 1e-5)


def test_a_users_callable_is_still_checked():
    loss = lambda x: jnp.sum((x - jnp.ones((2, 1))) ** 2)
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="numpy_rank_promotion"):
        optjax.minimize(loss, np.zeros(2))


def in_loops(fn):
    def step(total, _):
        branch = lambda total: jax.lax.cond(total >= 0, lambda: total + fn(), lambda: total)
        return branch(total), total

    return jax.lax.scan(step, 0.0, length=2)[0]


LOSSES = {
    "closure": lambda error: error,
    "jit": jax.jit,
    "nested": lambda error: jax.jit(lambda x: 2 * jax.jit(error)(x)),
    "loops": lambda error: lambda x: in_loops(lambda: jax.jit(error)(x)),
}


@pytest.mark.parametrize("name", mostly_thorough(LOSSES, "jit"))
def test_a_dropped_loss_frees_its_data(name):
    def fit(centre):
        data = jnp.asarray(np.full((2000, 3), centre, "f"))
        solution = optjax.minimize(LOSSES[name](lambda x: jnp.mean((x - data) ** 2) + 1), np.zeros(3))
        assert_close(solution.x, np.full(3, centre), 1e-3)
        return weakref.ref(data)

    first = fit(1.0)
    with no_compilation():
        second = fit(2.0)
    gc.collect()
    assert first() is None and second() is None
