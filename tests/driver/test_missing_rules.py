"""Functions with a reverse rule only, and projections with no derivative, solve. Only derivatives ask for more."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import optjax
from optjax import losses, prox, sets, solvers
from optjax.core.differences import difference
from tests.support.tools import assert_close, mostly_thorough, regression

TARGET = (1.5, 2.0, 3.0)


def on_host(fn, x):
    return jax.pure_callback(fn, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@jax.custom_vjp
def exp(x):
    return on_host(np.exp, x)


exp.defvjp(lambda x: (exp(x),) * 2, lambda value, cotangent: (value * cotangent,))
misfit = lambda x, target=TARGET: exp(x) - jnp.array(target)
loss = lambda x, target=TARGET: jnp.sum(misfit(x, target) ** 2)

PROBLEMS = {
    "smooth": (optjax.Composite(loss), None),
    "box": (optjax.Composite(loss, sets.Box(-1, 2)), None),
    "penalty": (optjax.Composite(loss, prox.L1(1e-5)), None),
    "fit": (optjax.Composite(losses.Residuals(misfit)), None),
    "root": (optjax.Root(misfit), None),
    "constrained": (optjax.Constrained(lambda x: loss(x) + x.sum(), eq=(np.ones((1, 3)), [np.log(9)])), None),
    "Newton": (optjax.Composite(loss), solvers.Newton()),
    "ConjugateGradient": (optjax.Composite(loss), solvers.ConjugateGradient()),
}


@pytest.mark.parametrize("name", mostly_thorough(PROBLEMS, "box", "root"))
def test_a_reverse_rule_is_enough(name, float32):
    problem, solver = PROBLEMS[name]
    solution = optjax.solve(problem, jnp.zeros(3), solver=solver)
    assert solution.converged
    assert_close(solution.x, np.log(TARGET), 1e-3)


@pytest.mark.thorough
def test_shooting_with_odeint_has_a_reverse_derivative():
    end = lambda rate, start: odeint(lambda y, _, k: -k * y, start, jnp.array([0.0, 1]), rate)[-1] - 1
    rate, slope = jax.value_and_grad(lambda start: optjax.solve(optjax.Root(lambda k: end(k, start)), 0.0).x)(2.0)
    assert_close([rate, slope], [np.log(2), 1 / 2], 1e-5)


def test_the_derivative_of_a_minimum_asks_for_more():
    with pytest.raises(TypeError, match="cannot be differentiated.*custom_vjp.*custom_jvp"):
        jax.eval_shape(jax.grad(lambda t: optjax.minimize(lambda x: loss(x, t), jnp.zeros(3)).x[0]), jnp.array(TARGET))


def test_a_difference_suits_entries_of_any_size(float32):
    for x in 1e-6, 1e-2, 1e5:
        at = jnp.array([x, 1.0])
        assert_close(difference(jnp.log, at, jnp.log(at), jnp.array([3.0, 0])), [3 / x, 0], 2e-3)


def by_bisection(loop):
    def project(x):
        def halve(ends):
            is_low = jax.nn.relu(x - ends.mean()).sum() > 1
            return jnp.where(jnp.array([is_low, ~is_low]), ends.mean(), ends)

        return jax.nn.relu(x - loop(halve, jnp.array([x.min() - 1, x.max()]))[0])

    return project


def by_sorting(x):
    levels = (np.cumsum(np.sort(x)[::-1]) - 1) / np.arange(1, len(x) + 1, dtype=x.dtype)
    return np.maximum(np.asarray(x) - levels.max(), 0)


PROJECTIONS = {
    "while": by_bisection(lambda halve, ends: jax.lax.while_loop(lambda e: e[1] - e[0] > 1e-6, halve, ends)),
    "fori": by_bisection(lambda halve, ends: jax.lax.fori_loop(0, 40, lambda _, e: halve(e), ends)),
    "callback": lambda x: on_host(by_sorting, x),
}


def on_simplex(g, t):
    A, y = regression()
    return optjax.minimize(losses.LeastSquares(A, t * y.copy()), None, g)  # a failed trace keeps y's precision


@pytest.mark.parametrize("name", mostly_thorough(PROJECTIONS, "while"))
def test_a_projection_needs_no_derivative(name, float32):
    solution = on_simplex(sets.Custom(PROJECTIONS[name]), 0.3)
    assert solution.converged
    assert_close(solution.x, on_simplex(sets.Simplex(), 0.3).x, 1e-3)


@pytest.mark.parametrize("name", ["while", "callback"])
def test_the_derivative_needs_that_of_the_projection(name):
    with pytest.raises(TypeError, match="cannot be differentiated.*projection"):
        jax.eval_shape(jax.grad(lambda t: on_simplex(sets.Custom(PROJECTIONS[name]), t).x[0]), 0.3)


@pytest.mark.thorough
def test_a_loop_whose_derivative_is_wrong_gives_nan_and_one_that_is_right_does_not():
    slope = lambda g: jax.grad(lambda t: on_simplex(g, t).x[0])(0.1)
    assert np.isnan(slope(sets.Custom(PROJECTIONS["fori"])))
    assert_close(slope(sets.Custom(sets.Simplex().project)), slope(sets.Simplex()), 1e-6)
