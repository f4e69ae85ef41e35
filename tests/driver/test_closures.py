"""What users' classes, schedules and callables read from outside, and the effects that they have."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optjax
from optjax import linops, losses, models, prox, solvers, tuning
from tests.support.tools import assert_close, no_compilation, quietly, regression

pytestmark = pytest.mark.usefixtures("float32")
A, Y = (array.astype("f") for array in regression())


def few_steps(f, x0=0.0, g=None, solver=None, **options):
    return optjax.minimize(f, x0, g, solver=solver or solvers.ProximalGradient(0.5), tol=0, max_steps=1, **options)


def test_a_loss_of_ones_own_has_a_derivative_in_what_it_closes_over():
    def fit(target, offset):
        class Distance(optjax.Function):
            offset: float

            def __call__(self, x):
                return (x - target**2 - self.offset) ** 2

        return few_steps(Distance(offset)).x

    assert_close(jax.grad(jax.jit(fit), (0, 1))(3.0, 1.0), (6, 1), 1e-6)
    assert_close(jax.vmap(jax.grad(fit), (0, None))(jnp.array([1.0, 2]), 1.0), [2, 4], 1e-6)


def by_penalty(weight, **options):
    class Ridge(optjax.Function):
        def __call__(self, x):
            return weight * x**2 / 2

        def prox(self, x, step=1.0):
            return x / (1 + step * weight)

    return few_steps(lambda x: (x - 1) ** 2, g=Ridge(), **options).x


def by_operator(factor, **options):
    class Scaling(linops.LinearOperator):
        shape = 1, 1

        def apply(self, x):
            return factor * x

    return few_steps(losses.LeastSquares(Scaling(), [1.0]), jnp.zeros(1), **options).x[0]


@pytest.mark.parametrize("fit", [by_penalty, by_operator])
def test_a_derivative_in_any_other_hidden_value_is_refused(fit):
    for transformed in jax.grad(fit), jax.jacfwd(fit), jax.grad(jax.jit(fit)), jax.jit(jax.grad(fit)):
        with pytest.raises(TypeError, match="your own class reads from outside.*annotated field"):
            jax.eval_shape(transformed, 1.0)


@pytest.mark.thorough
def test_a_hidden_value_may_be_batched_unrolled_or_held_fixed():
    assert_close(jax.vmap(by_penalty)(jnp.array([2.0, 6])), [1 / 2, 1 / 4], 1e-6)
    assert_close(jax.grad(lambda weight: by_penalty(weight, diff="unroll"))(2.0), -1 / 8, 1e-6)
    assert_close(jax.grad(lambda t: t * by_penalty(jax.lax.stop_gradient(t)))(2.0), 1 / 2, 1e-6)


def own_solver(rate):
    class Descent(solvers.ProximalGradient):
        def update(self, problem, state):
            x = state.x - rate[0] * jax.grad(problem.f)(state.x)
            return super().update(problem, state)._replace(x=x, value=problem.value(x))

    return Descent(0.1)


def own_rule(rate):
    class Constant(solvers.steps.StepRule):
        def size_at(self, state, count):
            return rate[0]

    return solvers.ProximalGradient(Constant())


def searching(rate):
    schedule = optax.scale_by_learning_rate(lambda count: rate[0])
    return solvers.Optax(optax.chain(schedule, optax.scale_by_backtracking_linesearch(5)))


@pytest.mark.parametrize("make", [own_solver, own_rule, searching])
def test_a_variable_that_a_solver_reads_is_current(make):
    rate = [0.01]
    solver = make(rate)
    first = lambda: few_steps(lambda x: (x - 1) ** 2, solver=solver).state.x
    assert_close(first(), 0.02, 1e-6)
    with no_compilation():
        first()
    rate[0] = 0.25
    assert_close(first(), 0.5, 1e-6)


@pytest.mark.thorough
def test_and_so_it_is_along_a_path():
    rate = [0.01]
    options = {"solver": own_solver(rate), "tol": 0, "max_steps": 1}
    first = lambda: tuning.path(lambda t: optjax.Composite(lambda x: (x - t) ** 2), [1.0], 0.0, **options).x
    first()
    rate[0] = 0.25
    assert_close(first(), 0.5, 1e-6)


def test_a_ref_is_read_as_it_is_at_each_call_and_never_written():
    target, calls = jax.new_ref(jnp.arange(3.0)), jax.new_ref(0)

    def loss(x):
        calls[...] += 1
        return jnp.sum((x - target[...]) ** 2)

    fit = lambda: optjax.minimize(loss, jnp.zeros(3)).x
    jitted, doubled = jax.jit(fit), 2 * jnp.arange(3.0)
    assert_close([fit(), jitted()], [np.arange(3)] * 2, 1e-5)
    target[...] = doubled
    assert_close([fit(), jitted()], [doubled] * 2, 1e-5)
    assert calls[...] == 0


def test_a_callback_compiles_once_and_reaches_the_list_of_this_call():
    def logging_to(seen):
        def loss(x):
            jax.debug.callback(lambda value, label: seen.append(label), x, "label")
            return (x - 1) ** 2

        return loss

    first, second = [], []
    loss = logging_to(first)
    few_steps(loss)
    with no_compilation():
        few_steps(loss)
    few_steps(logging_to(second))
    jax.effects_barrier()
    assert len(first) == 2 * len(second) > 0


def test_the_traps_for_nan_and_inf_spare_a_solve_that_succeeds():
    fit = lambda lam: optjax.solve(models.ridge(A, Y, lam)).x[0][0]
    shrink = prox.Custom(lambda x, step: x / (1 + step))
    with jax.debug_nans(True), jax.debug_infs(True):
        assert jax.vmap(jax.grad(fit))(jnp.ones(2))[0] < 0
        assert_close(few_steps(lambda x: (x - 1) ** 2, g=shrink).x, 2 / 3, 1e-6)


SAMPLERS = {
    "gamma": lambda key: jax.random.gamma(key, 1.0, (20,)),
    "beta": lambda key: jax.random.beta(key, 1.0, 2.0, (20,)),
    "dirichlet": lambda key: 20 * jax.random.dirichlet(key, jnp.ones(20)),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", SAMPLERS)
def test_draws_are_not_made_again_in_float64(name, rng):
    years, key = np.arange(2000, 2020, dtype="f"), jax.random.key(0)
    heights = (1e4 + 3 * np.arange(20) + rng.standard_normal(20)).astype("f")
    with quietly():
        solution = optjax.minimize(
            lambda x: jnp.sum(SAMPLERS[name](key) * (x[0] + x[1] * years - heights) ** 2), jnp.zeros(2)
        )
    roots = np.sqrt(np.asarray(SAMPLERS[name](key), float))
    design, target = roots[:, None] * np.column_stack([np.ones(20), years]), roots * heights
    reached = np.sum((design @ np.asarray(solution.x, float) - target) ** 2)
    assert_close(solution.value, reached, 1e-2)
    assert reached <= (1 + (1e-4 if solution.converged else 0.1)) * np.linalg.lstsq(design, target)[1][0]
