"""A quadratic with negative curvature, from a start that leads straight to its saddle."""

import jax
import numpy as np
import pytest
import scipy.sparse

import optjax
from optjax import losses, models, sets, solvers
from tests.support.tools import assert_close, mostly_thorough

pytestmark = pytest.mark.usefixtures("float32")
ROW = [[1.0, 1, 0]], [1.0]


def quadratic(curvature):
    return losses.Quadratic(np.diag([1.0, 1, curvature]), [-1.0, -1, 0])


def sparse_program(curvature):
    """Its diagonal is positive, and the curvature is that along the difference of the last two entries."""
    coupling = np.sqrt(1 - curvature)
    Q = scipy.sparse.block_diag([scipy.sparse.eye(98), [[2, coupling], [coupling, 0.5]]], "csr")
    row = scipy.sparse.csr_array(np.arange(100)[None] < 2)
    return models.quadratic_program(Q, -1.0 * row.toarray()[0], lower=-4, upper=4, eq=(row, [1.0]))


on_a_ball = lambda curvature: optjax.Constrained(quadratic(curvature), sets.L2Ball(4.0), eq=ROW)
# Each has its solver, and the value at the stationary point.
CASES = {
    "ADMM": (on_a_ball, None, -0.75),
    "PrimalDual": (on_a_ball, solvers.PrimalDual(), -0.75),
    "KKT": (lambda curvature: optjax.Constrained(quadratic(curvature), eq=ROW), solvers.KKT(), -0.75),
    "as the second variable": (lambda curvature: optjax.Split(sets.L2Ball(4.0), quadratic(curvature)), None, -1),
    "FrankWolfe": (
        lambda curvature: optjax.Composite(quadratic(curvature), sets.L1Ball(2.0)),
        solvers.FrankWolfe(),
        -1,
    ),
    "sparse": (sparse_program, None, -0.75),
    "RestartedPDHG": (sparse_program, solvers.RestartedPDHG(), -0.75),
}


@pytest.mark.parametrize("name", mostly_thorough(CASES, "ADMM"))
def test_a_saddle_does_not_converge_and_a_minimum_in_its_place_does(name):
    make, solver, stationary = CASES[name]
    fit = jax.jit(lambda problem: optjax.solve(problem, solver=solver, max_steps=500))
    minimum, saddle = fit(make(0.1)), fit(make(-2.0 if name == "FrankWolfe" else -0.1))
    assert minimum.converged
    assert_close(minimum.value, stationary, 1e-4)
    assert saddle.gap == np.inf
    assert not saddle.converged or saddle.value < stationary - 0.1


@pytest.mark.thorough
def test_a_closed_frank_wolfe_gap_does_not_pass_the_saddle_of_a_callable():
    def fit(curvature):
        f = lambda x: (x[0] - 0.5) ** 2 + curvature * x[1] ** 2 + 1
        return optjax.minimize(f, np.zeros(2), sets.L1Ball(2.0), solver=solvers.FrankWolfe(), max_steps=500)

    minimum, saddle = map(jax.jit(fit), (1.0, -1.0))
    assert minimum.converged
    assert_close(minimum.value, 1, 1e-6)
    assert not saddle.converged and saddle.gap == np.inf
