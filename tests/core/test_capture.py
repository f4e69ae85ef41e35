"""What a callable captures is current at every call, and is an argument of the compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optjax
from optjax import losses, solvers
from optjax.core.tracing.capture import capture
from optjax.problems.base import captured
from tests.support import own_pieces as own
from tests.support.tools import assert_close, no_compilation


def argmin(f):
    return optjax.minimize(f, np.zeros(3)).x


@pytest.mark.parametrize("hold", [float, int, np.float64, lambda t: np.full(3, t), lambda t: jnp.full(3, t)])
def test_a_changed_variable_gives_the_new_answer_without_compiling(hold):
    def f(x):
        return jnp.sum((x - target) ** 2) + 1

    target = hold(1.0)
    assert_close(argmin(f), np.ones(3), 1e-5)
    target = hold(2.0)
    with no_compilation():
        x = argmin(f)
    assert_close(x, np.full(3, 2), 1e-5)


TABLE = np.arange(12.0).reshape(4, 3)
BY_INTEGER = {
    "a row": lambda k: jnp.asarray(TABLE)[k],
    "a window": lambda k: jnp.asarray(TABLE).ravel()[k : k + 3],
    "a label": lambda k: jnp.where(jnp.arange(3) == k, 1, k),
    "a seed": lambda k: jax.random.normal(jax.random.key(k), (3,)),
}


@pytest.mark.parametrize("name", BY_INTEGER)
def test_an_integer_that_is_only_data_is_no_part_of_the_program(name):
    make = BY_INTEGER[name]
    traced = [captured(optjax.Composite(lambda x, k=k: x @ make(k)), None, jnp.ones(3))[0][0] for k in range(3)]
    assert len({jax.tree.structure(problem) for problem in traced}) == 1
    assert_close([problem.f(jnp.arange(3.0)) for problem in traced], [make(k) @ np.arange(3) for k in range(3)], 1e-12)


def test_an_array_changed_in_place(dtype):
    target = np.ones(3)
    f = lambda x: jnp.sum((x - target) ** 2) + 1
    argmin(f)
    target[:] = 5
    assert_close(argmin(f), target, 1e-3)


@pytest.mark.thorough
def test_a_changed_branch_or_exponent():
    def f(x):
        return jnp.sum((x + 1 if flip else x - 1) ** 2 + (x * x + 1) ** power)

    flip, power = False, 0.0
    assert_close(argmin(f), np.ones(3), 1e-5)
    flip = True
    assert_close(argmin(f), -np.ones(3), 1e-5)
    power = 1.0
    assert_close(argmin(f), -np.ones(3) / 2, 1e-5)


def test_equal_lambdas_with_control_flow_and_custom_rules_share_their_code():
    def make(shift):
        def f(x):
            total = jax.lax.scan(lambda total, entry: (total + (entry - shift) ** 2, None), 0.0, x)[0]
            return total + jnp.sum(jax.nn.softplus(x) * jax.nn.relu(-shift)) + 1

        return f

    first, second = make(jnp.array(1.0)), make(jnp.array(3.0))
    argmin(first)
    with no_compilation():
        x = argmin(second)
    assert_close(x, np.full(3, 3), 1e-5)


def test_a_variable_read_only_by_a_custom_gradient():
    @jax.custom_vjp
    def f(x):
        return jnp.sum(x**2)

    f.defvjp(lambda x: (f(x), x), lambda x, cotangent: (cotangent * slope * x,))
    for slope in (2.0, 1.0):
        solution = optjax.minimize(f, np.ones(3), solver=solvers.ProximalGradient(0.25), tol=0, max_steps=1)
        assert_close(solution.x, np.full(3, 1 - slope / 4), 1e-12)


def test_a_variable_read_by_a_users_class():
    class Distance(optjax.Function):
        def __call__(self, x):
            return jnp.sum((x - target) ** 2) + 1

    for target in (1.0, 2.0):
        assert_close(argmin(Distance()), np.full(3, target), 1e-5)


def test_schedules_are_captured_too():
    f = losses.LeastSquares(np.eye(2), [2.0, 2.0])
    first_step = lambda rate: (
        optjax.minimize(f, solver=solvers.FISTA(optax.linear_schedule(rate, 0.1, 10)), tol=0, max_steps=1).x
    )
    first_step(0.5)
    with no_compilation():
        x = first_step(0.25)
    assert_close(x, [0.25, 0.25], 1e-7)


def test_captured_arrays_become_leaves():
    big = np.ones((50, 3))
    problem, _ = capture(optjax.Composite(lambda x: jnp.sum(big @ x)), lambda p: p.f(jnp.zeros(3)))
    assert [leaf.shape for leaf in jax.tree.leaves(problem)] == [big.shape]
    assert not jax.make_jaxpr(lambda p: p.f(jnp.zeros(3)))(problem).consts


@pytest.mark.parametrize("piece", ["prox in a split sum", "conjugate of a sample loss"])
def test_every_method_that_reads_an_outside_value_is_in_the_key(piece):
    outside = [1.0]

    class Penalty(own.Kinked):
        def prox(self, x, step=1.0):
            return x * outside[0]

    class Loss(own.HalfSquare):
        def conjugate(self, dual, y):
            return dual * outside[0]

    f = optjax.losses.LinearModel(np.eye(2), np.ones(2), Loss(1.0) if "loss" in piece else None)
    problem = optjax.Composite(f, None if "loss" in piece else Penalty(1.0) + optjax.prox.Linf())
    before = captured(problem, None, jnp.ones(2))[1]
    outside[0] = 2.0
    assert captured(problem, None, jnp.ones(2))[1] != before
