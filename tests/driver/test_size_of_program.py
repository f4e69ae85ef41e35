"""A first call takes as long as its program has kernels, so their count and that of a user's function are tested."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import optjax
from bench.traced.problems import SMALL
from optjax import losses, prox, sets, solvers
from optjax.backends import platform
from tests.support.tools import assert_close, mostly_thorough, regression

pytestmark = pytest.mark.usefixtures("float32")
marked = jax.lax.erf  # which optjax never calls, and whose derivative does not


def copies_in(solve, x0):
    """In the lowered program, with each function counted wherever it is called."""
    functions = jax.jit(solve).lower(x0).as_text().split("func.func ")[1:]
    bodies = {re.search(r"@([\w.]+)", text)[1]: text for text in functions}

    def count(name):
        return bodies[name].count("chlo.erf ") + sum(map(count, re.findall(r"\bcall @([\w.]+)", bodies[name])))

    return count("main")


PROBLEMS = {
    "a callable": optjax.Composite(lambda x: jnp.sum((marked(x) - 0.5) ** 2)),
    "a curve fit": optjax.Composite(losses.Residuals(lambda x: marked(x) - 0.5)),
    "a robust fit": optjax.Composite(losses.Residuals(lambda x: marked(x) - 0.5, "cauchy")),
    "a fit within bounds": optjax.Composite(losses.Residuals(lambda x: marked(x) - 0.5), sets.Box(0, 2)),
    "a fixed point": optjax.FixedPoint(lambda x: marked(x) / 2),
}


@pytest.mark.parametrize("size", [2, 60])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_default_solve_holds_four_copies_of_the_function_and_two_with_no_certificate(name, size):
    assert copies_in(lambda x0: optjax.solve(PROBLEMS[name], x0), jnp.ones(size)) == 4
    assert copies_in(lambda x0: optjax.solve(PROBLEMS[name], x0, tol=0, max_steps=5), jnp.ones(size)) == 2


# Lower a count when a change allows it.
MOST_COPIES = {
    "ProjectedNewton": (PROBLEMS["a callable"]._replace(g=sets.Box(0, 2)), 2, 6),
    "LBFGSB": (PROBLEMS["a callable"]._replace(g=sets.Box(0, 2)), 100, 5),
    "PANOC": (PROBLEMS["a callable"]._replace(g=prox.L1(0.1)), 2, 6),
    "Newton": (optjax.Root(lambda x: marked(x) - 0.5), 2, 7),
}


@pytest.mark.parametrize("method", MOST_COPIES)
def test_the_copies_of_the_function_in_the_other_defaults(method):
    problem, size, most = MOST_COPIES[method]
    solve = lambda x0: optjax.solve(problem, x0)
    assert jax.eval_shape(solve, jnp.ones(size)).method == method
    assert copies_in(solve, jnp.ones(size)) <= most


def long_valley(x, floor):
    """Rosenbrock's function, written out term by term."""
    return sum(10 * (x[i + 1] - x[i] ** 2) ** 2 + (floor - x[i]) ** 2 for i in range(len(x) - 1))


def test_a_long_function_has_the_same_solution_and_derivative_with_its_copies_kept_apart():
    fit = lambda floor: optjax.minimize(lambda x: long_valley(x, floor), jnp.zeros(7)).x.sum()
    sweep = jax.jit(jax.vmap(jax.value_and_grad(fit)))
    floors = jnp.array([0.5, 0.75])
    on_cpu, branches = sweep(floors), sweep.lower(floors).as_text().count("stablehlo.case")
    with platform.assumed("gpu"):
        assert sweep.lower(floors).as_text().count("stablehlo.case") < branches

    exact = lambda floor: scipy.optimize.minimize(long_valley, np.zeros(7), (floor,), jac="cs", tol=1e-12).x.sum()
    assert_close(on_cpu[0], [exact(0.5), exact(0.75)], 1e-3)
    assert_close(on_cpu[1], [(exact(floor + 1e-4) - exact(floor - 1e-4)) / 2e-4 for floor in (0.5, 0.75)], 1e-3)


def test_with_a_tol_of_zero_the_stopping_test_is_never_made():
    class Untestable(optjax.Composite):
        def stopping_test(self, start):
            raise AssertionError

    solution = optjax.solve(
        Untestable(lambda x: jnp.sum((x - 1) ** 2)), np.zeros(2), solver=solvers.FISTA(), tol=0, max_steps=30
    )
    assert solution.status == optjax.Status.MAX_STEPS and solution.residual == solution.gap == np.inf
    assert_close(solution.x, np.ones(2), 1e-4)


# Lower a ceiling when a change allows it.
MOST_KERNELS = dict(zip(SMALL, [310, 410, 310, 170, 750], strict=True))


@pytest.mark.parametrize("name", mostly_thorough(SMALL, "fixed point, 60 entries"))
def test_the_kernels_of_a_default_solve(name):
    case = SMALL[name]()
    # With the suite's own options, operations that stand alone would not show as fusions.
    options = {"xla_cpu_use_fusion_emitters": True} if jax.__version__.startswith("0.10.") else None
    compiled = jax.jit(case.solves["optjax"], compiler_options=options).lower(0.0, *case.data).compile()
    assert 100 < compiled.as_text().count(" fusion(") <= MOST_KERNELS[name]


def test_the_loop_does_not_grow_with_the_leaves_of_x():
    def equations(leaves):
        fit = lambda x0: optjax.minimize(lambda x: jnp.sum(jnp.cosh(jnp.concatenate(x) - 1)), x0).x
        return jax.jit(fit).lower([jnp.zeros(60 // leaves)] * leaves).as_text().count("stablehlo.select")

    assert equations(30) - equations(2) <= 2 * 28


def test_assuming_another_platform_leaves_a_cpus_remedies_out():
    A, y = regression(200, 60)
    fit = jax.jit(lambda A: optjax.minimize(losses.LeastSquares(A, y), None, prox.L1(0.1)))
    on_cpu = fit(A), fit.lower(A).as_text()
    with platform.assumed("gpu"):
        elsewhere = fit(A), fit.lower(A).as_text()
    # Only coordinate descent writes single entries of x in a loop.
    assert on_cpu[1].count("dynamic_update_slice") > elsewhere[1].count("dynamic_update_slice")
    assert on_cpu[0].converged and elsewhere[0].converged
    assert_close(elsewhere[0].x, on_cpu[0].x, 1e-3)
