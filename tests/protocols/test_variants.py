"""A subclass that rewrites a formula of a built-in piece is solved as it is written."""

import pickle

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import linops, losses, prox, sets, solvers
from tests.support.tools import assert_close, assert_solved, cvx_minimum, mostly_thorough, regression

A, Y = regression()
WEIGHTS = np.linspace(0.2, 3, 8)
SQUARES = lambda: losses.LeastSquares(A, Y)


class Weighted(prox.L1):
    def __call__(self, x):
        return super().__call__(WEIGHTS * x)

    def prox(self, x, step=1.0):
        return super().prox(x, step * WEIGHTS)


class OtherKernel(prox.L1):
    def prox(self, x, step=1.0):
        return jnp.sign(x) * jnp.maximum(jnp.abs(x) - step * self.lam, 0)


class WithRidge(losses.LeastSquares):
    def __call__(self, x):
        return super().__call__(x) + jnp.sum(x**2) / 2


class Shifted(sets.Box):
    def project(self, x):
        return super().project(x - 1) + 1


class Centred(linops.Dense):
    def apply(self, x):
        return super().apply(x - x.mean(axis=0))


x = cp.Variable(8)
fit, weighted = cp.sum_squares(A @ x - Y) / (2 * len(Y)), 0.1 * WEIGHTS @ cp.abs(x)
# The terms, and the same objective and constraints for CVXPY.
CASES = {
    "penalty": (lambda: (SQUARES(), Weighted(0.1)), fit + weighted, []),
    "in a sum": (
        lambda: (SQUARES(), 2 * Weighted(0.05) + prox.SquaredL2(0.2)),
        fit + weighted + 0.1 * cp.sum_squares(x),
        [],
    ),
    "loss": (lambda: (WithRidge(A, Y), prox.L1(0.1)), fit + cp.sum_squares(x) / 2 + 0.1 * cp.norm1(x), []),
    "loss as g": (lambda: (prox.L1(0.1), WithRidge(A, Y)), fit + cp.sum_squares(x) / 2 + 0.1 * cp.norm1(x), []),
    "set": (lambda: (SQUARES(), Shifted(-1, 1) + sets.Box(-1, 1)), fit, [x >= 0, x <= 1]),
    "operator": (
        lambda: (losses.LeastSquares(Centred(A), Y), prox.L1(0.1)),
        cp.sum_squares(A @ (x - cp.mean(x)) - Y) / (2 * len(Y)) + 0.1 * cp.norm1(x),
        [],
    ),
}


@pytest.mark.parametrize("name", mostly_thorough(list(CASES), "in a sum"))
def test_it_matches_cvxpy(name, float32):
    terms, objective, constraints = CASES[name]
    assert_solved(optjax.solve(optjax.Composite(*terms())), cvx_minimum(objective, constraints), "float32")


def test_it_offers_only_what_is_true_of_it():
    f, g = (problem := optjax.Composite(WithRidge(A, Y), Weighted(0.1))).f, problem.g
    assert not isinstance(f, optjax.LinearComposite | optjax.Proximable) and not g.has_conjugate
    assert isinstance(g, optjax.Separable) and optjax.Composite(f, OtherKernel(0.1)).g.has_conjugate
    assert f.A.shape == A.shape and pickle.loads(pickle.dumps(g)).lam == 0.1 and repr(g) == "Weighted(lam=0.1)"
    assert_close(prox.Distance(Shifted(-1, 1)).prox(-jnp.ones(1), 5.0), [0], 1e-12)
    assert not prox.Distance(Shifted(-1, 1)).has_conjugate
    assert_close(Centred(A).adjoint(Y), (A - A.mean(axis=1, keepdims=True)).T @ Y, 1e-12)
    assert_close(Centred(A).column_at(0), A[:, 0] - A.mean(axis=1), 1e-12)


@pytest.mark.thorough
def test_a_set_keeps_its_oracle():
    class Logged(sets.L1Ball):
        def project(self, x):
            return super().project(x)

    solution = optjax.minimize(SQUARES(), None, Logged(0.5), solver=solvers.FrankWolfe(), tol=1e-3)
    assert solution.converged and solution.value <= cvx_minimum(fit, [cp.norm1(x) <= 0.5]) * (1 + 1e-3)
