"""A subclass with `conjugate` gets a gap, and it is a true bound."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import losses, prox, sets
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
