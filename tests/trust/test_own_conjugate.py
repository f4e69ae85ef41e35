"""A subclass with `conjugate` gets a gap, and it is a true bound."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import optjax
from optjax import losses, prox, sets
from tests.support.own_pieces import Groups, OwnL1
from tests.support.tools import assert_solved, cvx_minimum, promise, regression

A, Y = regression()


def own(built_in, conjugate):
    class Own(optjax.Function):
        smooth, separable = False, built_in.separable

        def __call__(self, x):
            return built_in(x)

        def prox(self, x, step=1.0):
            return built_in.prox(x, step)

        def conjugate(self):
            return conjugate

    return Own()


class OnlyAValue(optjax.Function):
    def __call__(self, v):
        return jnp.where(jnp.abs(v).max() <= 0.1, 0.0, jnp.inf)


PENALTIES = {
    "box": (lambda: own(prox.L1(0.1), sets.Box(-0.1, 0.1)), lambda x: 0.1 * cp.norm1(x)),
    "ball": (lambda: own(prox.L2(0.3), sets.L2Ball(0.3)), lambda x: 0.3 * cp.norm(x)),
    "finite": (lambda: own(prox.SquaredL2(0.5), prox.SquaredL2(2.0)), lambda x: 0.25 * cp.sum_squares(x)),
    "no prox": (lambda: own(prox.L1(0.1), OnlyAValue()), lambda x: 0.1 * cp.norm1(x)),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_the_gap_is_finite_and_true_at_every_step(name, float32):
    (build, penalty), x = PENALTIES[name], cp.Variable(8)
    optimum = cvx_minimum(cp.sum_squares(A @ x - Y) / 60 + penalty(x))
    solution = optjax.minimize(losses.LeastSquares(A, Y), None, build(), history=True, max_steps=200)
    assert_solved(solution, optimum, "float32")
    assert solution.gap <= 1.01 * promise("float32") * optimum
    history = solution.history
    assert np.isfinite(history.gap).all() and (history.value - optimum <= history.gap).all()


@pytest.mark.parametrize("penalty", ["groups", "entries", "SortedL1"])
@pytest.mark.thorough
def test_a_force_that_the_prox_rounds_away_is_not_taken_for_none(penalty, float32):
    """Far out along the null space, `x - prox(x)` is 0 although the penalty pulls."""
    A, y = regression(20, 60)
    far = 1e5 * scipy.linalg.null_space(A) @ np.cos(np.arange(40))
    g = {"groups": Groups(1e-3), "entries": OwnL1(1e-3), "SortedL1": optjax.prox.SortedL1(np.full(60, 1e-3))}
    fit = lambda x0: optjax.minimize(optjax.losses.LeastSquares(A, y), x0, g[penalty], max_steps=300)
    solution = jax.jit(fit)(far)
    assert not solution.converged or solution.value < 1


def test_an_own_quadratic_loss_has_a_gap_with_unpenalised_entries(float32):
    A, y = regression(20, 60)
    weights, x = np.where(np.arange(60) < 3, 0, 0.2), cp.Variable(60)
    optimum = cvx_minimum(cp.sum_squares(A @ x - y) / 40 + weights @ cp.abs(x))
    solution = optjax.minimize(losses.LinearModel(A, y, lambda z, y: (z - y) ** 2 / 2), None, prox.L1(weights))
    assert_solved(solution, optimum, "float32")
    assert solution.value - optimum <= solution.gap <= promise("float32") * optimum
