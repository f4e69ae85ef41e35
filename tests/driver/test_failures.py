"""What a solve returns when it has no answer, or no derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import Status, losses, models, prox, sets, solvers, tuning
from tests.support.tools import assert_close, mostly_thorough, quietly, regression

pytestmark = pytest.mark.usefixtures("float32")
A, Y = (array.astype("f") for array in regression())


def program(shared, total):
    rows = jnp.ones((1, 2)), total[None]
    return optjax.solve(models.quadratic_program(jnp.eye(2), jnp.array([shared, 0]), lower=0, upper=1, eq=rows))


def lasso(shared, entry, **options):
    return optjax.minimize(losses.LeastSquares(jnp.asarray(A).at[3, 2].set(entry), Y), g=prox.L1(shared), **options)


def split(shared, entry):
    f = losses.LeastSquares(jnp.asarray(A).at[3, 2].set(entry), Y)
    return optjax.solve(optjax.Split(f, prox.L1(shared)))


def bowl(shared, curvature):
    return optjax.minimize(lambda x: jnp.sum(curvature * x**2 - shared * x), jnp.ones(2))


# Each is a solve of a shared number and the lane's own, then a good and a bad one of those, and the failure.
CASES = {
    "infeasible": (program, 1.0, 3.0, Status.INFEASIBLE),
    "NaN in the data": (lasso, 1.0, np.nan, Status.NON_FINITE),
    "unrolled": (lambda *args: lasso(*args, diff="unroll", max_steps=64), 1.0, np.nan, Status.NON_FINITE),
    "a second variable": (split, 1.0, np.nan, Status.NON_FINITE),
    "unbounded": (bowl, 1.0, -1.0, Status.DIVERGED),
    "no root": (lambda s, c: optjax.solve(optjax.Root(lambda x: x**2 + s * c), 1.0), -9.0, 9.0, Status.NO_ROOT),
    "NaN from the function": (
        lambda s, c: optjax.solve(optjax.Root(lambda x: x - s * jnp.sqrt(c)), 1.0),
        4.0,
        -4.0,
        Status.NON_FINITE,
    ),
}


def answer_of(solution):
    return jnp.concatenate(
        [leaf.ravel() for leaf in jax.tree.leaves((solution.x, solution.value, solution.dual, solution.z))]
    )


@pytest.mark.parametrize("name", mostly_thorough(CASES, "infeasible", "NaN from the function"))
def test_a_lane_with_no_answer_is_nan_and_harms_no_other(name):
    fit, good, bad, failure = CASES[name]

    @jax.jit
    def everything(shared, lanes, weights):
        def answers(shared):
            solutions = jax.vmap(fit, (None, 0))(shared, lanes)
            return jax.vmap(answer_of)(solutions), solutions

        found, push, solutions = jax.linearize(answers, shared, has_aux=True)
        (pulled,) = jax.linear_transpose(push, shared)(weights[:, None] * jnp.ones_like(found))
        return found, push(1.0), pulled, solutions

    lanes, first = jnp.array([bad, good]), jnp.array([1.0, 0])
    found, slopes, masked, solutions = everything(0.2, lanes, 1 - first)
    assert solutions.status[0] == failure and solutions.converged[1] and solutions.gap[0] == np.inf
    assert np.isnan(found[0]).all() and np.isnan(slopes[0]).all()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solutions.state.x))

    ahead, behind = (everything(0.2 + step, lanes, first)[0][1] for step in (0.01, -0.01))
    assert_close(slopes[1], (ahead - behind) / 0.02, 2e-2)
    assert masked == everything(0.2, jnp.array([good, good]), 1 - first)[2] != 0
    assert np.isnan(everything(0.2, lanes, first)[2])
    assert everything(0.2, jnp.array([bad, bad]), 0 * first)[2] == 0
    assert np.isnan(everything(0.2, jnp.array([bad, bad]), first)[2])


def test_masks_hold_in_nested_sweeps_in_loops_and_to_second_order():
    def kept(shared, own):
        solution = optjax.solve(optjax.Root(lambda x: x - shared**2 * jnp.sqrt(own)), 1.0)
        return jnp.where(solution.converged, solution.x, 0)

    table = jnp.array([[-1.0, -1], [4, -1], [1, 9]])
    nested = lambda shared: jax.vmap(jax.vmap(kept, (None, 0)), (None, 0))(shared, table).sum()
    looped = lambda shared: jax.lax.map(lambda own: kept(shared, own), table.ravel()).sum()
    assert_close(jax.jit(jax.value_and_grad(jax.grad(nested)))(0.5), (6, 12), 1e-5)
    assert_close(jax.jit(jax.grad(looped))(0.5), 6, 1e-5)


def test_an_eager_solve_with_no_answer_is_nan():
    with pytest.warns(optjax.ConvergenceWarning, match="infeasible"):
        solution = program(0.2, jnp.array(3.0))
    assert np.isnan(answer_of(solution)).all() and np.isfinite(solution.state.x).all()


def test_a_solve_that_ends_early_has_a_derivative_only_if_it_was_told_to_or_is_near():
    def fit(target, step, **budget):
        loss = lambda x: jnp.sum((x - target) ** 2) / 2 + 1
        solution = optjax.minimize(loss, jnp.zeros(1), solver=solvers.ProximalGradient(step), **budget)
        return solution.x[0], solution

    slope = jax.jit(jax.grad(fit, has_aux=True))
    far, near = slope(1.0, 1e-5), slope(1.0, 3e-4)
    for _, solution in far, near:
        assert solution.status == Status.MAX_STEPS
    assert_close([far[1].x, near[1].x], 1 - np.exp([-0.2, -6]), 1e-3)
    assert np.isnan(far[0]) and np.isclose(near[0], 1)
    assert np.isclose(slope(1.0, 1e-5, max_steps=3)[0], 1) and np.isclose(slope(1.0, 1e-5, tol=0.0)[0], 1)


@pytest.mark.thorough
def test_a_stall_at_a_kink_has_no_derivative_and_one_at_the_last_digit_has():
    def fit(tilt, kink, tol):
        f = lambda x: (x[0] - tilt) ** 2 + x[1] ** 2 + kink * jnp.abs(x[1] - 0.1) + 1
        solution = optjax.minimize(f, jnp.array([1.0, 2]), tol=tol)
        return solution.x[0], solution

    slope = jax.jit(jax.grad(fit, has_aux=True))
    at_kink, at_floor = slope(0.3, 3.0, 1e-4), slope(0.3, 0.0, 1e-30)
    assert at_kink[1].status == Status.STALLED and np.isfinite(at_kink[1].x).all() and np.isnan(at_kink[0])
    assert at_floor[1].status == Status.STALLED and np.isclose(at_floor[0], 1)


@pytest.mark.thorough
def test_a_path_goes_on_after_a_value_with_no_answer():
    capped = lambda total: optjax.Constrained(
        losses.LeastSquares(A, Y), sets.Box(0, 1), eq=(np.ones((1, 8)), total[None])
    )
    with quietly():
        path = tuning.path(capped, [1.0, 9, 2])
    assert path.converged.tolist() == [True, False, True]
    assert np.isnan(path.x[1]).all() and np.isfinite(path.x[2]).all()
